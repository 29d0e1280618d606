"""Figures. Matplotlib is imported only when one is drawn.

No proof depends on this folder.
"""
