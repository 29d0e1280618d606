"""Guesses for a goal with a cost: whether the cost makes sense, and which patterns are cheap."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.abstraction.grid.balls import Balls
from jaxsl.abstraction.grid.budgets import affordable, cell_of
from jaxsl.abstraction.grid.sweeps import over_modes, smaller
from jaxsl.design.survey import outside_obstacles
from jaxsl.errors import InputError
from jaxsl.model.problem import Problem
from jaxsl.model.sets import spread
from jaxsl.numerics.arithmetic import point
from jaxsl.numerics.arrays import Array, gather, to_host
from jaxsl.reach.branch_and_bound import maximise
from jaxsl.reach.dynamics import Quantity


def require_cost(problem: Problem, cost: Quantity) -> None:
    """Refuse a cost that is negative or undefined at a safe state. Whatever this misses, the promise is a bound."""
    found = maximise(lambda boxes: -cost.enclose(boxes).lo.min(0), problem.safe, cost.axes, max_boxes=4096, batch=128)
    points = np.vstack([spread(problem.safe, 1024), problem.safe.nearest(np.array([found.argmax, found.loosest]))])
    values = cost.at(points)
    bad = ~np.isfinite(values) | (cost.enclose(list(map(point, points.T))).hi < 0)
    for mode, sample in np.argwhere(bad & outside_obstacles(problem, points))[:1]:
        place = ", ".join(f"{name} = {x:.6g}" for name, x in zip(problem.states, points[sample], strict=True))
        raise InputError(
            f"goal.cost is {values[mode, sample]:.3g} at {place}, in mode {problem.system.mode_names[mode]!r}. "
            "It must be a number ≥ 0 all over the safe set. Change the cost, or shrink the safe set."
        )


def values_of(running: Array, radius: float, table: Balls, budgets: Array) -> tuple[Array, Array]:
    """The cost to go of the cells' centres, by modes that afford a tube of the usual width; as a `Choice` wants it."""
    samples = (to_host(column[:, :: running.shape[1] // 4096 | 1]) for column in (table.gain, table.slack))
    gains, slacks = np.broadcast_arrays(*samples)
    known, radii = slacks < 1e30, [radius]
    gain, slack = (float(np.quantile(column[known], 0.6)) if known.any() else 0.0 for column in (gains, slacks))
    for _ in range(len(budgets) - 1):
        radii.append(min(gain * radii[-1] + slack, 1e30))
    prices = to_host(running)
    penalty = min(len(budgets) * float(np.max(prices, where=prices < np.inf, initial=1e-30)), 1e30)
    return _values(table, running, budgets, np.array(radii[::-1], np.float32), np.float32(penalty))


@jax.jit
def _values(table: Balls, running: Array, budgets: Array, radii: Array, penalty: Array) -> tuple[Array, Array]:
    def backup(values: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
        budget, radius = level

        def option(a: Array) -> jax.Array:
            fits = radius <= affordable(budget, table.next[a], table.gain[a], table.slack[a], table.cap[a])
            return running[a] + gather(values, cell_of(table.next[a])) + jnp.where(fits, 0, penalty)

        return over_modes(option, smaller, len(running)), values

    return jax.lax.scan(backup, jnp.zeros_like(running[0]), (budgets, radii))
