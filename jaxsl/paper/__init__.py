"""The method as Le Coënt and Fribourg state it, with the repairs that docs/theory/paper.md lists.

    Definition 1, PROC_k        values.py        the value function v_k
    Definitions 2, 3, Theorem 1 theorem.py       the error bound δ, Δ along a pattern, and its check
    Definitions 4, 5, Theorem 2 games.py         the game's value function, its check, and Section 4.2 as a whole
    Appendix                    tamed.py         tamed Euler paths, and Monte Carlo estimates of their moments
    Lemma 2, Theorem 3          mean_square.py   the mean-square bound
    Section 4.1 as a whole      stochastic.py

The values only rank patterns, Theorem 1 only takes cells away, and the two extensions never say `proved`.

No proof depends on this folder.
"""
