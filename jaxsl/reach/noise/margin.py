"""How far noise can carry a state from its noise-free path, over a whole pattern.

Let e be the gap between the two paths, λ a one-sided Lipschitz bound of either sign, and G ≥ ‖g‖_F. For every θ,
cosh(θ·e^{−λt}‖e‖)·exp(−½θ²G²∫e^{−2λs}ds) is a supermartingale for as long as those bounds hold. By Ville's inequality,

    sup over s ≤ t of e^{−λs}‖e(s)‖ < G·sqrt(2·ln(2/q)·∫₀ᵗe^{−2λs}ds),  but for the probability q.            (1)
"""

from typing import NamedTuple

import numpy as np

from jaxsl.model.probabilities import spendable
from jaxsl.model.problem import Problem
from jaxsl.numerics import pads
from jaxsl.numerics.arithmetic import up
from jaxsl.numerics.arrays import Array
from jaxsl.numerics.matrices import phi
from jaxsl.numerics.norm import Norm
from jaxsl.reach import lipschitz
from jaxsl.reach.dynamics import Dynamics, require_traced

ENDLESS = 1e30
"""Stands for a margin without a bound. It is wider than any set, in the norms that are used."""


class Margin(NamedTuple):
    """But for the goal's risk, the noisy path of a pattern stays within `radius` of the noise-free one."""

    problem: Problem
    norm: Norm
    radius: float
    rigorous: bool


def margin_of(problem: Problem, drift: Dynamics, diffusion: Dynamics, norm: Norm) -> Margin:
    """From constants that are proved on the safe set for all modes. So it holds while both paths are in that set."""
    assert problem.goal.steps is not None and problem.goal.risk is not None and problem.system.uncertain is None
    require_traced(problem, dynamics=drift, noise=diffusion)
    steps, risk = problem.goal.steps, spendable(problem.goal.risk)

    def largest(dynamics: Dynamics, constant: str) -> float:
        return max(lipschitz.bound(dynamics, mode, problem.safe, constant, norm).bound for mode in range(drift.modes))

    size = largest(diffusion, "speed")
    if problem.discrete:
        radius = of_map(largest(drift, "lipschitz"), size, steps, risk)
    else:
        radius = float(of_flow(largest(drift, "osl"), size, up(steps * problem.period), rarity(risk)))
    bounded = radius < ENDLESS and not drift.seams
    return Margin(problem, norm, radius if bounded else ENDLESS, drift.rigorous and diffusion.rigorous)


def rarity(risk: float, events: float = 1) -> float:
    """ln(2/q), where that many events of probability q add up to the risk."""
    return float(np.log(2 * events) - np.log(risk))


def of_flow(osl: Array, size: Array, duration: float, rarity: float) -> np.ndarray:
    """‖e‖ stays below this for the duration, but for the probability 2·exp(−rarity). NaN promises nothing."""
    return np.fmin(_by_growth(osl, size, duration, rarity), _by_contraction(osl, size, duration, rarity))


def _by_growth(osl: Array, size: Array, duration: float, rarity: float) -> np.ndarray:
    """ρ = G·sqrt((e^{2λT} − 1)/(2λ) · 2·ln(2/q)), from (1) with λ ≥ 0."""
    return up(size * np.sqrt(_variance(np.maximum(osl, 0), duration) * 2 * rarity), pads.FORMULA)


def _by_contraction(osl: Array, size: Array, duration: float, rarity: float) -> np.ndarray:
    """ρ = G·e^{|λ|Δ}·sqrt((1 − e^{−2|λ|T})/(2|λ|) · 2·ln(2N/q)) for λ < 0, and NaN otherwise.

    That is (1) up to the end of each of N windows of length Δ = T/N, with q/N, read within that window. Every whole
    N ≥ 1 is sound, and this one is near the best.
    """
    decay = np.where(osl < 0, -osl, np.nan)
    windows = np.ceil(2 * decay * duration * (rarity + np.log1p(2 * decay * duration * rarity))) + 1
    growth = np.exp(up(decay * duration / windows))
    return up(size * growth * np.sqrt(_variance(-decay, duration) * 2 * (rarity + np.log(windows))), pads.FORMULA)


def _variance(osl: Array, duration: float) -> np.ndarray:
    """∫₀ᵀe^{2λs}ds, at most."""
    return duration * phi(1, up(2 * osl * duration))


def of_map(gain: float, size: float, steps: int, risk: float) -> float:
    """ρ = G·sqrt((1 + L² + ... + L^{2(k−1)}) · 2·ln(2N/q)) for a map with the Lipschitz constant L ≤ `gain`.

    A normal step is the end of a Brownian problem, so (1) holds at the instants, with L in place of e^λ. For L ≥ 1 one
    use of it covers them all, and N = 1. For L < 1 it is used at each, and N = k. L may be raised to 1.
    """

    def radius(factor: float, uses: int) -> float:
        variance = up(np.sum(np.float64(factor) ** (2.0 * np.arange(steps))), pads.FORMULA + steps * pads.ROUNDING)
        return float(up(size * np.sqrt(variance * 2 * rarity(risk, uses)), pads.FORMULA))

    return min(radius(max(gain, 1.0), 1), radius(gain, steps))
