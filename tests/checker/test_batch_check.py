"""Entries that pass at once, on made-up tables, against the exact extremes of an affine flow from SciPy."""

import io
import types

import numpy as np
import pytest
from handmade import edited
from scipy.linalg import expm

import jaxsl
from jaxsl import Box, Goal, Problem, System
from jaxsl.checker import batch_check, run
from jaxsl.checker.claim import Claim

CELLS, LOW, HIGH = (37, 29), np.array([-1.0, 2.0]), np.array([1.3, 2.7])
MATRIX, PUSH, INPUTS = np.array([[-0.6, 9.0], [-0.9, -0.3]]), np.array([0.1, 0.02]), [-1.0, 1.0]
GAIN, OFFSET, PERIOD = np.array([1.0, 0.2]), -MATRIX @ [0.1, 2.3], 0.5


def passing(controller, **tables):
    edited(controller, **tables)._write(file := io.BytesIO())
    file.seek(0)
    with run._precise():
        return batch_check.passed(Claim(*run.read(file)))


def extremes(mode, centers, radii, discrete):
    """The least and the greatest of each state, of shape (times, cells, 2)."""
    steps, offset = (1, np.zeros(2)) if discrete else (400, np.zeros(2))
    flow = expm(np.block([[MATRIX, np.eye(2)], [np.zeros((2, 4))]]) * PERIOD / 400)[:2]
    step, integral = (np.eye(2) + 0.1 * MATRIX, 0.1 * np.eye(2)) if discrete else np.hsplit(flow, 2)
    power, pushed, found = np.eye(2), np.zeros(2), []
    for _ in range(steps + 1):
        found.append([centers @ power.T + offset + side * (np.abs(power) @ radii + pushed) for side in (-1, 1)])
        offset, pushed = (
            offset + power @ integral @ (OFFSET + GAIN * INPUTS[mode]),
            pushed + np.abs(power @ integral) @ PUSH,
        )
        power = step @ power
    return np.swapaxes(found, 0, 1)


@pytest.mark.parametrize("kind", ["stay", "eventually"])
@pytest.mark.parametrize(
    ("time", "error", "substeps"),
    [("continuous", 0, None), ("continuous", 0.01, None), ("continuous", 0, 1), ("continuous", 0, 2)]
    + [("sampled", 0, None), ("discrete", 0, None), ("discrete", 0.01, None)],
)
def test_what_passes_keeps_its_promise_and_little_else_does(time, error, substeps, kind, monkeypatch):
    """On few `substeps`, paths bulge out of the safe set between the ends of one."""
    monkeypatch.setattr(batch_check, "_SUBSTEPS", (substeps,) if substeps else batch_check._SUBSTEPS)
    discrete, generator = time == "discrete", np.random.default_rng(0)

    def rate(x, u):
        return MATRIX @ x + OFFSET + GAIN * u

    problem = Problem(
        system=System((lambda x, u: x + 0.1 * rate(x, u)) if discrete else rate, INPUTS),
        safe=Box(LOW, HIGH),
        target=None if kind == "stay" else Box([-0.21, 2.2], [0.33, 2.41]),  # It moves some edges of the grid.
        disturbance=PUSH * (0.1 if discrete else 1),
        measurement=error,
        goal=Goal(kind, safety="sampled" if time == "sampled" else "continuous"),
        **{"time": "discrete"} if discrete else {"period": PERIOD},
    )
    controller = jaxsl.synthesize(problem, cells=CELLS).controller
    grid, size = controller.grid, controller.grid.size
    served, modes = generator.random(size) < 0.98, generator.integers(2, size=size)
    values = np.where(served, generator.choice([1, 2, 3], size, p=[0.9, 0.05, 0.05]), np.inf).astype(np.float32)
    tables = {"allowed": served & np.ones((2, 1), bool)} if kind == "stay" else {"values": values}
    passed = passing(controller, patterns=np.where(served, modes, -1)[None].astype(np.int8), **tables)

    (low, high), kept = grid.corners(np.arange(size)), np.zeros((2, size), bool)
    for mode, widths in [(mode, widths) for mode in (0, 1) for widths in np.unique((high - low).round(12), axis=0)]:
        cells = np.flatnonzero(((high - low).round(12) == widths).all(1) & served)
        least, most = extremes(mode, (low + high)[cells] / 2, widths / 2 + error, discrete)
        safe = ((least >= LOW - 1e-9) & (most <= HIGH + 1e-9)).all(2)
        safe = safe.all(0) if time == "continuous" else safe[0] & safe[-1]
        first, last = least[-1] - error, most[-1] + error
        meets = ((first[:, None] < high) & (last[:, None] >= low)).all(2)
        bad = ~served if kind == "stay" else values > values[cells, None] - 1
        kept[mode, cells] = safe & (first >= LOW).all(1) & (last <= HIGH).all(1) & ~(meets & bad).any(1)
    kept = kept if kind == "stay" else kept[modes, np.arange(size)][None]
    assert not np.any(passed & ~kept) and (substeps or passed.sum() > 0.5 * kept.sum() > 2)


def test_a_ball_that_rises_at_first_and_then_falls_through_the_floor_does_not_pass(monkeypatch):
    monkeypatch.setattr(batch_check, "_SUBSTEPS", (1,))
    system = System.linear([[0, 1], [0, 0]], [[0], [1]], inputs=[-10])
    problem = Problem(system=system, period=0.5, safe=Box([0, -6], [8, 2]), goal=Goal("stay"))
    controller = jaxsl.synthesize(problem, cells=CELLS).controller
    size = controller.grid.size
    passed = passing(controller, patterns=np.zeros((1, size), np.int8), allowed=np.ones((1, size), bool))[0]
    height, speed = controller.grid.corners(np.arange(size))[0].T
    assert passed.any() and np.all((height + 0.5 * speed - 1.25)[passed] >= 0)


def test_the_largest_rank_of_a_span_is_never_understated():
    generator = np.random.default_rng(0)
    ranks, (first, lengths) = generator.random((9, 7)), generator.integers(-4, 10, (2, 2, 2000))
    windows = batch_check._Windows(
        ranks, types.SimpleNamespace(lower=np.zeros((2, 3), int), upper=np.full((2, 3), 2**31))
    )
    last = first + np.abs(lengths)
    spans = zip(first.T.clip(0), (last.T + 1).clip(0), strict=True)
    exact = [ranks[tuple(map(slice, low, high))].max(initial=-np.inf) for low, high in spans]
    found = windows.largest(first, last)
    assert np.all(found >= exact) and np.mean(found == exact) > 0.1
