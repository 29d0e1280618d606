"""`stay` and `eventually`: the fixed points against plain sets, and the benchmarks in closed loop."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxsl
from jaxsl import Box, Goal, Problem, System
from jaxsl.grid import windows
from jaxsl.grid.boxes import DOOMED, SAFE, UNBOUNDED, Boxes
from jaxsl.grid.placement import placement_on
from jaxsl.model.grid import Grid
from jaxsl.precision import float64
from jaxsl.recursions import feedback


def random_boxes(generator, cells, periodic, modes, widest):
    """Tables of random boxes, and the same as lists of (fate, set of cells) per cell."""
    size = int(np.prod(cells))
    widths = np.minimum(generator.integers(1, widest + 1, (modes, size, len(cells))), cells)
    widths = np.where(generator.random((modes, size, 1)) < 0.6, 1, widths)
    corners = generator.integers(0, np.where(periodic, cells, np.array(cells) - widths + 1))
    fates = generator.choice(4, (modes, size), p=[0.75, 0.05, 0.19, 0.01]).astype(np.int8)

    def members(corner, width):
        sides = [range(a, a + b) for a, b in zip(corner, width, strict=True)]
        return {int(np.ravel_multi_index(index, cells, mode="wrap")) for index in itertools.product(*sides)}

    moves = [[(fates[a, x], members(corners[a, x], widths[a, x])) for a in range(modes)] for x in range(size)]
    flat = [np.ravel_multi_index(np.moveaxis(array, -1, 0), cells).astype(np.int32) for array in (corners, widths - 1)]
    return Boxes(*flat, fates), moves


def good(move, won):
    return move[0] == SAFE and move[1] <= won


def hopeful(move, won):
    return move[0] == UNBOUNDED or move[0] != DOOMED and bool(move[1] & won)


def having(codes, bit):
    return set(np.flatnonzero(np.asarray(codes) & bit).tolist())


@pytest.mark.parametrize(
    ("cells", "periodic", "modes", "widest"),
    [((60,), (True,), 2, 13), ((9, 11), (False, False), 3, 7), ((5, 4, 6), (False, True, True), 11, 4)],
)
@float64
def test_fixed_points_equal_plain_sets(cells, periodic, modes, widest):
    for seed in range(3):
        generator = np.random.default_rng(seed)
        boxes, moves = random_boxes(generator, cells, periodic, modes, widest)
        layout, table = windows.build(boxes, Grid(Box([0] * len(cells), cells), cells, periodic), placement_on(None))
        safe = generator.choice([0, 2, 3], len(moves), p=[0.1, 0.05, 0.85]).astype(np.uint8)
        target = generator.choice([0, 2, 3], len(moves), p=[0.8, 0.05, 0.15]).astype(np.uint8)
        kept, allowed, _ = feedback.stay(layout, table, safe)
        reached = {limit: feedback.eventually(layout, table, safe, target, np.int32(limit)) for limit in (2, 999)}
        for bit, works in ((2, hopeful), (1, good)):
            won = having(safe, bit)
            for _ in moves:
                won = {x for x in won if any(works(move, won) for move in moves[x])}
            assert having(kept, bit) == won
            layers = [having(safe & target, bit)]
            for _ in moves:
                layers.append(
                    layers[-1] | {x for x in having(safe, bit) if any(works(m, layers[-1]) for m in moves[x])}
                )
            assert (having(reached[2].codes, bit), having(reached[999].codes, bit)) == (layers[2], layers[-1])
        assert np.asarray(allowed).T.tolist() == [
            [x in won and good(m, won) for m in row] for x, row in enumerate(moves)
        ]
        steps, chosen = np.asarray(reached[999].steps), feedback.mode_of(np.asarray(reached[999].ranks), modes)
        assert layers[-1] > layers[0]
        for x in layers[-1] - layers[0]:
            assert x in layers[steps[x]] - layers[steps[x] - 1] and good(moves[x][chosen[x]], layers[steps[x] - 1])


@float64
def test_widening_too_many_shapes_stays_on_the_safe_side():
    generator, cells = np.random.default_rng(0), (30, 30)
    boxes, moves = random_boxes(generator, cells, (False, True), 4, 24)
    assert len(np.unique(boxes.extent)) > windows.LANES * windows.MOST_WORDS
    layout, table = windows.build(boxes, Grid(Box([0, 0], cells), cells, (False, True)), placement_on(None))
    for shares in ([0.01, 0.99], [0.99, 0.01]):
        codes = generator.choice([0, 3], 900, p=shares).astype(np.uint8)
        answers, won = (
            np.asarray(feedback.read(feedback.pool(layout, table, jnp.asarray(codes)), table.entries)),
            having(codes, 1),
        )
        exact = np.array([[good(move, won) + 2 * hopeful(move, won) for move in row] for row in moves]).T
        assert np.all(answers & 1 <= exact & 1) and np.all(answers & 2 >= exact & 2) and np.mean(answers == exact) > 0.9


def test_dcdc_matches_scots_and_stays_safe(dcdc):
    assert dcdc.verdict == "proved" and dcdc.proved.mean() >= 0.9267 and dcdc.impossible.any()
    assert jaxsl.simulate(dcdc.controller, runs=1000).summary()["violations"] == 0


def test_the_shield_works_under_jit_and_vmap(dcdc):
    controller, generator = dcdc.controller, np.random.default_rng(0)
    states = generator.uniform([1.1, 5.4], [1.6, 5.9], (2000, 2)).astype(np.float32)
    wanted, safe = generator.integers(-1, 3, 2000), controller.safe_modes(states)
    chosen = np.asarray(jax.jit(jax.vmap(controller.shield))(states, wanted))
    np.testing.assert_array_equal(chosen, controller.shield(states, wanted))
    np.testing.assert_array_equal(chosen >= 0, safe.any(1))
    rows = np.flatnonzero(chosen >= 0)
    assert safe[rows, chosen[rows]].all() and np.all((chosen == wanted)[(wanted == 1) & safe[:, 1]])


def test_vehicle_matches_scots_and_arrives():
    result = jaxsl.synthesize(jaxsl.load_problem("vehicle"))
    summary = jaxsl.simulate(result.controller, runs=200).summary()
    assert result.proved.sum() >= 48_158 and (summary["violations"], summary["unserved"]) == (0, 0)


def test_swing_up_is_proved_and_crosses_the_seam():
    result = jaxsl.synthesize(jaxsl.load_problem("swing-up"))
    starts = oracles.points_in_cells(result.problem, result.proved, 500, np.random.default_rng(0))
    runs = jaxsl.simulate(result.controller, starts=starts)
    assert result.verdict == "proved" and not runs.violated.any() and not runs.unserved.any()
    assert np.any(np.abs(np.diff(runs.states[..., 0])) > 6)
    np.testing.assert_array_equal(
        result.controller.plan(starts[1::2] + [6 * np.pi, 0]), result.controller.plan(starts[1::2])
    )


def line(**changes):
    system = System(lambda x, u: u * jnp.ones(1), inputs=[-1.0, 0.7])
    return Problem(**{"system": system, "period": 0.1, "safe": Box([0], [10]), "goal": Goal("eventually")} | changes)


def test_where_conditions_cut_the_target():
    result = jaxsl.synthesize(line(target=Box([2], [8]), where=[lambda x: jnp.sin(x[0]) - 0.9]), cells=1000)
    states = np.linspace(0, 10, 5001)
    arrived = states[result.controller.value(states[:, None]) == 0]
    assert arrived.min() >= 2 and arrived.max() <= 8 and np.sin(arrived).min() >= 0.9 and len(arrived) > 250


def test_steps_are_the_fewest_and_their_limit_refutes():
    sets = {"target": Box([1], [2]), "start": Box([7.03], [7.07])}
    assert jaxsl.synthesize(line(**sets), cells=10_000).controller.value([7.05]) in (51, 52)
    assert jaxsl.synthesize(line(**sets, goal=Goal("eventually", 53)), cells=10_000).verdict == "proved"
    refuted = jaxsl.synthesize(line(**sets, goal=Goal("eventually", 49)), cells=10_000)
    assert refuted.verdict == "refuted" and 7.03 <= refuted.witness[0] <= 7.07


def test_a_short_step_is_named_in_the_advice():
    result = jaxsl.synthesize(line(target=Box([1], [2]), start=Box([7], [8])), cells=20)
    assert result.verdict == "unknown" and "too short to be sure of leaving its cell" in " ".join(result.advice)


def test_with_no_start_set_a_hopeless_problem_is_refuted():
    result = jaxsl.synthesize(line(system=System([lambda x: jnp.ones(1)]), goal=Goal("stay")), cells=1000)
    assert result.verdict == "refuted" and result.impossible.all()
