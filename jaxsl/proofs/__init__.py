"""For each kind of claim, the steps from a plant to proved and impossible cells; and the verdict.

A proof depends on this folder.
"""
