"""How far noise can carry a state from its noise-free path."""

from typing import NamedTuple

import numpy as np

from jaxsl.intervals import pads
from jaxsl.intervals.arithmetic import up
from jaxsl.intervals.matrices import phi
from jaxsl.intervals.norm import Norm
from jaxsl.lipschitz import bounds
from jaxsl.model.problem import Problem
from jaxsl.model.sets import Region
from jaxsl.tracing.dynamics import Dynamics

ENDLESS = 1e30
"""Stands for a margin without a bound. It is wider than any set, in the norms that are used."""


class Margin(NamedTuple):
    """But for the goal's risk, the noisy path of a pattern stays within `radius` of the noise-free one."""

    norm: Norm
    radius: float
    rigorous: bool


def margin_of(problem: Problem, drift: Dynamics, diffusion: Dynamics, norm: Norm) -> Margin:
    assert problem.goal.steps is not None and problem.goal.risk is not None
    radius = deviation(drift, diffusion, problem.safe, norm, problem.goal.steps * problem.period, problem.goal.risk)
    return Margin(norm, min(radius, ENDLESS), drift.rigorous and diffusion.rigorous)


def deviation(drift: Dynamics, diffusion: Dynamics, safe: Region, norm: Norm, duration: float, risk: float) -> float:
    """ρ = G·sqrt((e^{2λT} − 1)/(2λ) · 2·ln(2/q)), with λ ≥ 0 and G ≥ ‖g‖_F proved on the safe set for all modes.

    With probability 1 − q, the noisy path stays within ρ of the noise-free one for as long as both are in that set.
    """
    modes = range(drift.modes)
    osl = max(0.0, *(bounds.bound(drift, mode, safe, "osl", norm).bound for mode in modes))
    size = max(bounds.bound(diffusion, mode, safe, "speed", norm).bound for mode in modes)
    variance = duration * phi(1, up(2 * osl * duration))
    radius = up(size * np.sqrt(variance * 2 * (np.log(2) - np.log(risk))), pads.FORMULA)
    return float(radius) if np.isfinite(radius) else np.inf
