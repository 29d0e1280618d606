"""What a controller must remember: switching rules as automata.

A proof depends on this folder.
"""
