"""What a controller must remember: formulas and switching rules as automata.

A proof depends on this folder.
"""
