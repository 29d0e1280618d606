"""A second proof of a controller's claim, from its file alone. docs/how-to/verify.md is the guide to it.

It imports nothing else of jaxsl, and no JAX. Whatever is computed on real numbers is computed by Arb. Floats are only
compared, or serve as guesses, and integers are exact. Read it in this order:

    numbers      balls and spans, and the operations on them
    graphs       a function as a list of operations, and its derivatives
    sets         boxes of states, periodic axes, and whether a box lies in a set
    flow         where a box of states can be while a mode is applied
    slabs        lets many boxes share one flow
    walls        faces that no path can cross
    parts        the cells or tiles, and which of them a box meets
    claim        the file, as checked records
    entries      what one entry of the table promises, for each goal
    search       cuts an entry's box until that is proved
    batch_check  proves most entries of an affine plant on a grid at once
    tables       what the table promises as a whole: the start set, the steps and the switching rules
    games        the same for a pursuer
    run          all of these, and the verdict
    text         the equations and the claim, in words

These three cannot make `verified` false:

    witnesses    looks for a state that fails
    pool         runs the checks on all cores
    pace         estimates the time that is left

A proof depends on this folder.
"""
