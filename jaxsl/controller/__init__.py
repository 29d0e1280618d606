"""A controller is the description of a claim, a policy with its memory, and a certificate. Start with policy.py.

A proof depends on this folder.
"""
