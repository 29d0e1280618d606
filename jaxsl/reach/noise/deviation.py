"""How far a diffusion can carry a state from its noise-free path within one period, per mode and state.

Both paths begin at the same state, and have the same disturbance. Each period may pass its bound with the probability
risk/steps, so all of them keep to it but for the goal's risk.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsl.model.probabilities import spendable
from jaxsl.model.problem import Problem
from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics import matrices, pads
from jaxsl.numerics.arithmetic import Interval, point, up
from jaxsl.numerics.norm import Norm
from jaxsl.reach import geometry
from jaxsl.reach.dynamics import Dynamics, Quantity, require_traced
from jaxsl.reach.euler.growth import box_growth
from jaxsl.reach.noise import margin

_NUMBERS = 1 << 18
"""About how many numbers the enclosures of one quantity have."""


class Constants(NamedTuple):
    """Enclosures on blocks that cover the safe set, obstacles included, of shape (modes, blocks, n, ...)."""

    problem: Problem
    jacobian: Interval
    diffusion: Interval
    everywhere: bool
    """Whether they hold outside the safe set too, since they read periodic states only."""
    rigorous: bool


class Bound(NamedTuple):
    """But for the goal's risk, the noise keeps within `reach` of the noise-free path in every period."""

    problem: Problem
    constants: Constants
    reach: np.ndarray
    """Half-widths of shape (modes, n)."""

    @staticmethod
    def of(problem: Problem, constants: Constants, norms: Sequence[Norm], widths: np.ndarray) -> "Bound":
        """Per mode, the bound that is least relative to the `widths`, state by state or in one of the `norms`.

        Any norms and any widths are sound: a period uses one mode, and so one of these bounds.
        """
        assert constants.problem is problem
        candidates = np.array([by_state(problem, constants), *(in_norm(problem, constants, norm) for norm in norms)])
        reaches = np.where(candidates < margin.ENDLESS, candidates, margin.ENDLESS)
        return Bound(problem, constants, reaches[(reaches / widths).sum(-1).argmin(0), np.arange(reaches.shape[1])])


def constants_of(problem: Problem, drift: Dynamics, diffusion: Dynamics) -> Constants:
    assert problem.system.uncertain is None
    require_traced(problem, dynamics=drift, noise=diffusion)
    jacobian, rigorous = on_blocks(problem, drift.jacobian), drift.rigorous and diffusion.rigorous
    if drift.seams:
        jacobian = point(np.full_like(jacobian.lo, np.nan))
    everywhere = rigorous and all(problem.wraps[axis] for axis in (*drift.jacobian.axes, *diffusion.value.axes))
    return Constants(problem, jacobian, on_blocks(problem, diffusion.value), everywhere, rigorous)


def on_blocks(problem: Problem, quantity: Quantity) -> Interval:
    box, axes = problem.safe.bounds, quantity.axes
    blocks = np.clip(_NUMBERS / (len(quantity.per_mode) * np.prod(quantity.shape)), 1, 4096)
    counts = [int(blocks ** (1 / len(axes))) if axis in axes else 1 for axis in range(problem.dimension)]
    edges = [np.linspace(low, high, count + 1) for low, high, count in zip(box.low, box.high, counts, strict=True)]
    indices = np.indices(counts).reshape(len(counts), -1)
    lo, hi = (np.array([edge[index + side] for edge, index in zip(edges, indices, strict=True)]) for side in (0, 1))
    meets = ~(geometry.gap(geometry.outline_of(problem.safe), geometry.space_of(problem), list(lo), list(hi)) > 0)
    return quantity.enclose(list(map(Interval, lo[:, meets], hi[:, meets])))


def in_norm(problem: Problem, constants: Constants, norm: Norm) -> np.ndarray:
    """Half-widths of shape (modes, n) that hold the ball of `margin.of_flow`. NaN promises nothing."""
    osl = matrices.log_norm(norm.conjugate(constants.jacobian)).max(1)
    size = matrices.length(ia.magnitude(ia.matmul(point(norm.weights), constants.diffusion)), (-2, -1)).max(1)
    return up(margin.of_flow(osl, size, problem.period, _rarity(problem, 1))[:, None] * norm.extents)


def by_state(problem: Problem, constants: Constants) -> np.ndarray:
    """The same with no norm, so that units do not matter, and a state that the noise does not get to has no margin.

    The gap obeys de = J·e dt + g dW, with J a mean of Jacobians. Let du_i = J_ii·u_i dt + g_i dW. Each u_i is within
    the ρ_i of `margin.of_flow`. The rest y = e − u has no noise: |y|' ≤ M·|y| + (M less its diagonal)·ρ, where M is
    the Metzler matrix.
    """
    metzler, sizes = matrices.metzler(constants.jacobian).max(1), matrices.length(ia.magnitude(constants.diffusion))
    noisy = (ia.magnitude(constants.diffusion) != 0).any((1, 3))
    rarity = _rarity(problem, max(int(noisy.sum(1).max()), 1))
    own = margin.of_flow(np.diagonal(metzler, axis1=1, axis2=2), sizes.max(1), problem.period, rarity)
    coupling = np.where(np.eye(problem.dimension, dtype=bool), 0.0, metzler)
    rates = up((coupling @ own[..., None])[..., 0], pads.SUM)
    return up(own + box_growth(metzler, rates, problem.period, problem.safe.bounds.widths)[1])


def _rarity(problem: Problem, bounds_per_period: int) -> float:
    assert problem.goal.steps is not None and problem.goal.risk is not None
    return margin.rarity(spendable(problem.goal.risk), problem.goal.steps * bounds_per_period)
