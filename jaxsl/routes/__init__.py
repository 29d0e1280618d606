"""Wiring, per kind of claim: pick the guesses, call the proof, add advice.

No proof depends on this folder.
"""
