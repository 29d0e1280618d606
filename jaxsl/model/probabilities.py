"""Probabilities of success from bounds on the risk of failure, rounded the safe way."""

import numpy as np

_BELOW_ONE = 1 - 2.0**-53


def promised(risk: float) -> float:
    """1 − risk, as a user would compute it, but never 1."""
    return min(1 - risk, _BELOW_ONE)


def spendable(risk: float) -> float:
    """The largest risk of failure that a proof may use: at most `risk` and 1 − `promised(risk)`, which is exact."""
    return min(risk, 1 - promised(risk))


def complement_down(risks: np.ndarray) -> np.ndarray:
    """1 − risks, rounded down to float64. By Sterbenz's lemma one of the two subtractions is exact."""
    nearest = 1 - risks.astype(np.float64)
    return np.where(1 - nearest < risks, np.nextafter(nearest, 0), nearest)


def complement_up(risks: np.ndarray) -> np.ndarray:
    """1 − risks, rounded up to float64."""
    nearest = 1 - risks.astype(np.float64)
    return np.where(1 - nearest > risks, np.nextafter(nearest, 1), nearest)
