"""Many runs of one problem, over values for its keys.

No proof depends on this folder.
"""
