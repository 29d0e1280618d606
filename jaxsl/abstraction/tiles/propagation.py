"""The least fixed point of rules of the form "this fires once so many of those have", in time linear in the rules."""

import numpy as np


def fired(sources: np.ndarray, targets: np.ndarray, needs: np.ndarray) -> np.ndarray:
    """Which vertices fire. One fires once `needs` of the edges into it come from vertices that have."""
    targets = targets[np.argsort(sources, kind="stable")]
    counts = np.bincount(sources, minlength=len(needs))
    firsts, needs = np.cumsum(counts) - counts, needs.astype(np.int64)
    result = needs <= 0
    new = np.flatnonzero(result)
    while new.size:
        lengths = counts[new]
        reached = targets[np.repeat(firsts[new] - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())]
        np.subtract.at(needs, reached, 1)
        new = np.unique(reached[(needs[reached] <= 0) & ~result[reached]])
        result[new] = True
    return result
