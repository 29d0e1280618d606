"""Tubes around the Euler path. `local_bounds.EulerParameters` has the parameters of `tubes.Euler`.

Balls grow by a one-sided Lipschitz constant (Le Coënt and Fribourg), and boxes by a growth bound (Reissig, Weber and
Rungger).
"""
