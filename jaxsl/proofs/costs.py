"""Upper bounds on a goal's cost: for a period from each cell, and for a pattern along its tube."""

from collections.abc import Sequence

import numpy as np

from jaxsl.abstraction.grid import cells
from jaxsl.abstraction.grid.balls import Balls, narrow_up
from jaxsl.abstraction.grid.budgets import cell_of
from jaxsl.abstraction.grid.chunks import CHUNK_CELLS, over_cells
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.numerics import pads
from jaxsl.numerics.arithmetic import Interval, up
from jaxsl.numerics.arrays import Array
from jaxsl.numerics.norm import Norm
from jaxsl.reach import dynamics, maps
from jaxsl.reach.dynamics import Quantity
from jaxsl.reach.geometry import Axes
from jaxsl.runtime.monitor import Monitor


def traced(problem: Problem) -> Quantity:
    """The cost of each mode. A periodic state is read in its safe range."""
    axes = np.flatnonzero(problem.wraps).tolist()
    costs = map(problem.cost, range(problem.system.modes))
    wrapped = [lambda x, cost=cost: cost(problem.wrapped(x, axes)) for cost in costs]
    return dynamics.of_functions(wrapped, problem.dimension, problem.safe).value


def of_cells(problem: Problem, cost: Quantity, grid: Grid, monitor: Monitor) -> np.ndarray:
    """Shape (modes, cells): a positive float32 above the cost of every state that the cell serves."""

    def of_mode(own: Quantity) -> np.ndarray:
        def bound(lo: Axes, hi: Axes) -> Array:
            return narrow_up(_largest(own, list(map(Interval, *cells.served(problem, grid, lo, hi)))))

        monitor.check()
        return over_cells(grid, bound, np.float32)

    return np.stack([of_mode(cost.of_mode(mode)) for mode in range(problem.system.modes)])


def of_patterns(
    problem: Problem, cost: Quantity, grid: Grid, norm: Norm, table: Balls, patterns: np.ndarray, radius: float
) -> np.ndarray:
    """Per cell, a float32 above the sum of each period's largest cost on its ball. Infinite with no pattern.

    `table` is on the host, and `patterns` are −1 where they are not certified from `radius`.
    """
    values, proved = np.full(grid.size, np.inf, np.float32), np.flatnonzero(patterns[0] >= 0)
    limits = maps.limits_of(problem)
    for first in range(0, len(proved), CHUNK_CELLS):
        starts = here = proved[first : first + CHUNK_CELLS]
        total, radii = np.zeros(len(starts)), np.full(len(starts), radius)
        for modes in patterns[:, starts]:
            centers, reach = grid.centers(here).T, up(norm.extents[:, None] * radii + 2 * grid.rounding[:, None])
            for mode in np.unique(modes).tolist():
                own = np.flatnonzero(modes == mode)
                box = maps.around(list(centers[:, own]), list(centers[:, own]), list(reach[:, own]), limits)
                total[own] = up(total[own] + _largest(cost.of_mode(mode), box))
            radii = up(table.gain[modes, here] * radii + table.slack[modes, here], pads.STEP)
            here = cell_of(table.next[modes, here])
        values[starts] = narrow_up(total)
    return values


def _largest(cost: Quantity, boxes: Sequence[Interval]) -> np.ndarray:
    """For one mode. It is never negative, and is infinite where the cost may be undefined."""
    most = cost.enclose(boxes).hi[0]
    return np.where(most < 1e37, np.maximum(most, 0), np.inf)
