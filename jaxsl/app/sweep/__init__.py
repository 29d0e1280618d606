"""Many runs of one problem, over values for its keys."""
