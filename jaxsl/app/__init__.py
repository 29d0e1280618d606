"""The public calls, and what is done with a result: reports, simulation, plots, sweeps and the command line.

No proof depends on this folder.
"""
