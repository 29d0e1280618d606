"""The form that the sweeps take on a GPU, run on the CPU."""

import re

import jax
import numpy as np
from random_games import random_boxes

from jaxsl import Box
from jaxsl.abstraction.grid import fixed_points, windows
from jaxsl.model.grid import Grid
from jaxsl.numerics import loops
from jaxsl.numerics.placement import placement_on
from jaxsl.numerics.precision import float64


@float64
def test_several_sweeps_per_test_give_the_same_bits_and_branch_nowhere(monkeypatch):
    generator = np.random.default_rng(0)
    boxes, _ = random_boxes(generator, (60,), (True,), 2, 2)
    layout, table = windows.build(boxes, Grid(Box([0], [60]), (60,), (True,)), placement_on(None))
    safe, target = (generator.choice([0, 3], 60, p=[1 - share, share]).astype(np.uint8) for share in (0.9, 0.1))

    def solver():
        def solve(limit):
            reached = fixed_points.least.__wrapped__(layout, table, safe, target, limit)
            return reached, fixed_points.greatest.__wrapped__(layout, table, jax.numpy.asarray(safe), limit)

        return jax.jit(solve)

    monkeypatch.setattr(fixed_points, "pre", fixed_points.pre.__wrapped__)  # Or JAX would keep its first trace.
    limits, on_cpu = np.int32([1, 3, 4, 99]), solver()
    expected = jax.device_get([on_cpu(limit) for limit in limits])
    monkeypatch.setattr(loops, "on_cpu", lambda: False)
    monkeypatch.setattr(loops, "SWEEPS_PER_WAIT", 3)
    on_gpu = solver()
    np.testing.assert_equal(jax.device_get([on_gpu(limit) for limit in limits]), expected)
    program = str(on_gpu.trace(limits[0]).jaxpr)
    assert expected[-1][0].sweeps > 4
    assert re.findall(r"\b(?:while|cond)\[|length=\d+", program) == ["while[", "length=3"] * 2
