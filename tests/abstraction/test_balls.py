"""What the table of balls holds where a flow has no bound."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxsl import Box, Goal, Problem, System
from jaxsl.abstraction.grid import balls
from jaxsl.abstraction.grid.budgets import budgets
from jaxsl.numerics.norm import Norm
from jaxsl.numerics.placement import placement_on
from jaxsl.numerics.precision import float64
from jaxsl.reach.dynamics import dynamics_of
from jaxsl.reach.flow import BallImage, Coverage, Flow, FlowProblem, Move


def in_place(_, gain, centers):
    return BallImage(centers, gain, *map(jnp.float64, (0, np.inf, np.inf, -1)))


@pytest.mark.parametrize(("gain", "promises"), [(2.0, True), (1e40, False), (np.nan, False)])
@pytest.mark.parametrize("exact", [False, True])
@float64
def test_a_gain_without_a_bound_proves_neither_success_nor_failure(exact, gain, promises):
    problem = Problem(system=System([lambda x: x]), period=1, safe=Box([0], [1]), goal=Goal("stay"))
    grid, moves = problem.grid(4), [Move(in_place, None, np.float64(gain))]
    flow = Flow(
        FlowProblem(problem, dynamics_of(problem), True, grid.rounding), lambda _: (moves, Coverage(1.0)), 1, exact
    )
    table = balls.build(flow, problem, grid, Norm.euclidean(1), placement_on(None), lambda _: None)
    for dual in (False, True):
        assert np.all((np.asarray(budgets(table, np.ones(4, np.float32), 1, dual=dual)[0]) > 0) == promises)
