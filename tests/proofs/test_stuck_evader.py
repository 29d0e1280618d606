"""Both rules for a stuck evader: against plain sets, against exact play on a lattice, and as a user is told of them."""

import dataclasses
import functools
import itertools
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from random_games import good, having, hopeful, random_boxes

import jaxsl
from jaxsl import Box, Game, Goal, Player, System
from jaxsl.abstraction.grid import cells, tables, windows
from jaxsl.abstraction.grid.boxes import DOOMED, UNBOUNDED
from jaxsl.app.simulation.monitors import EvaderMonitor
from jaxsl.model.grid import Grid
from jaxsl.numerics.placement import placement_on
from jaxsl.numerics.precision import float64
from jaxsl.proofs.game import Board
from jaxsl.runtime.monitor import Monitor

PILLAR = ["evader.avoid=[{center=[0,0],radius=0.01}]", "start.pursuer.x=[-2,2]"]
RULES_AND_SIGHTS = list(itertools.product(["escapes", "loses"], [False, True]))


def grown(first, candidates, wins):
    """The sweep in which each pair of cells is won."""
    steps = dict.fromkeys(first, 0)
    while new := [pair for pair in candidates - steps.keys() if wins(*pair, steps.keys())]:
        steps |= dict.fromkeys(new, max(steps.values(), default=0) + 1)
    return steps


def solved_with_sets(chases, flights, safes, captured, loses, sees_move):
    """The steps of the won pairs of cells, and the pairs that may be won."""
    (ours, theirs), (maybe_ours, maybe_theirs) = ([having(safe, bit) for safe in safes] for bit in (1, 2))
    anywhere, refuge = range(len(flights)), theirs
    while loses and refuge != (kept := {e for e in refuge if any(good(b, refuge) for b in flights[e])}):
        refuge = kept

    def decided(table):
        return all(map(any, table)) if sees_move else any(map(all, zip(*table, strict=True)))

    def certain(p, e, won):
        def beats(a, b):
            if b[0] == DOOMED or e not in maybe_theirs:
                return good(a, ours)
            return good(a, ours) and b[0] != UNBOUNDED and set(itertools.product(a[1], b[1] & maybe_theirs)) <= won

        can_move = any(good(b, theirs) for b in flights[e])
        return (loses or can_move) and decided([[beats(a, b) for a in chases[p]] for b in flights[e]])

    def possible(p, e, won):
        legal = [b[1] for b in flights[e] if good(b, refuge)]
        ends = [{x for x in maybe_ours if any((x, y) in won for y in box)} for box in legal] + [maybe_ours]
        ends = ends if sees_move else [set.intersection(*ends)]
        return all(any(hopeful(a, own) for a in chases[p]) for own in ends)

    pairs, maybe = (
        set(itertools.product(own, anywhere if loses else other))
        for own, other in ((ours, theirs), (maybe_ours, maybe_theirs))
    )
    over = {pair for pair in maybe if captured[pair] & 2 or loses and pair[1] not in refuge}
    return grown({pair for pair in pairs if captured[pair] & 1}, pairs, certain), set(grown(over, maybe, possible))


@float64
def test_both_fixed_points_equal_plain_sets(monkeypatch):
    generator, shapes, jobs, moves = np.random.default_rng(3), ((4, 5), (3, 4)), [], []
    for shape, modes in zip(shapes, (4, 2), strict=True):
        boxes, listed = random_boxes(generator, shape, (False, True), modes, 2, odds=(0.7, 0.08, 0.2, 0.02))
        grid = Grid(Box([0, 0], shape), shape, (False, True))
        built = windows.build(boxes, grid, placement_on(None))
        dynamics, placement = SimpleNamespace(rigorous=True, modes=modes), placement_on(None)
        jobs.append(SimpleNamespace(grid=grid, built=built, monitor=Monitor(), dynamics=dynamics, placement=placement))
        moves.append(listed)
    monkeypatch.setattr(tables, "of_boxes", lambda job, *_, **__: tables.BoxTables(*job.built, job.safe, None))
    monkeypatch.setattr(cells, "captured", lambda *_: captured)
    game, sizes, slowest = SimpleNamespace(goal=Goal("capture", radius=1)), set(), 0
    for _ in range(12):
        for job in jobs:
            job.safe = generator.choice([0, 2, 3], job.grid.size, p=[0.1, 0.1, 0.8]).astype(np.uint8)
        captured = generator.choice([0, 2, 3], (20, 12), p=[0.75, 0.05, 0.2]).astype(np.uint8)
        board = Board(game, SimpleNamespace(size=240), jobs, placement_on(None))
        for rule, sees_move in RULES_AND_SIGHTS:
            found = board.solved(rule, sees_move=sees_move)
            steps, maybe = solved_with_sets(*moves, [job.safe for job in jobs], captured, rule == "loses", sees_move)
            assert {divmod(cell, 12): found.steps[cell] for cell in having(found.codes, 1)} == steps
            assert {divmod(cell, 12) for cell in having(found.codes, 2)} == maybe >= steps.keys()
            sizes, slowest = sizes | {(len(steps), len(maybe))}, max(slowest, *steps.values())
    assert len(sizes) > 36 and slowest > 3


def walker(speeds, discrete=False, **fields):
    dynamics = (lambda x, u: x + u / 4) if discrete else (lambda x, u: u * jnp.ones(1))
    return Player(system=System(dynamics, inputs=speeds), safe=Box([0], [4]), **fields)


def line_game(pursuer, evader, start=None, time="continuous", **goal):
    goal = Goal("capture", **{"radius": 0.3, "stuck_evader": "loses"} | goal)
    return Game(pursuer=pursuer, evader=evader, period=0.25, goal=goal, start=start, time=time, cells=80)


@pytest.mark.parametrize(("rule", "sees_move"), RULES_AND_SIGHTS)
@pytest.mark.parametrize("time", ["continuous", "sampled", "discrete"])
def test_no_exact_play_on_a_lattice_contradicts_a_cell(time, rule, sees_move):
    """Lengths are in 64ths. Between its two walls the evader is stuck, unless it may jump over one."""
    chases, flights, pushes, walls, radius, steps = (-20, 4, 20), (-12, 12), (-1, 1), (204.5, 216.5), 19.5, 6
    discrete = time == "discrete"
    evader = walker(
        [flight / 16 for flight in flights],
        discrete,
        disturbance=1 / 64 if discrete else 1 / 16,
        avoid=[Box([walls[0] / 64], [walls[1] / 64]), Box([222.5 / 64], [230.5 / 64])],
    )
    goal = {"stuck_evader": rule, "pursuer_sees_move": sees_move, "steps": steps, "radius": radius / 64}
    goal |= {"safety": "sampled"} if time == "sampled" else {}
    pursuer = walker([chase / 16 for chase in chases], discrete)
    result = jaxsl.synthesize(line_game(pursuer, evader, time="discrete" if discrete else "continuous", **goal))

    def legal(e, move):
        path = range(min(e, e + move), max(e, e + move) + 1) if time == "continuous" else (e, e + move)
        return all(0 <= x <= 256 and not walls[0] <= x <= walls[1] and not 222.5 <= x <= 230.5 for x in path)

    p, e = np.indices((257, 257))
    states = np.stack([p, e], -1) / 64
    values, caught = result.controller.value(states), np.abs(p - e) <= radius
    allowed = {move: np.array([legal(x, move) for x in range(257)]) for move in (0, -13, -11, 11, 13)}

    def after(table, chase, move):
        return table[np.clip(p + chase, 0, 256), np.clip(e + move, 0, 256)]

    going = np.isfinite(values) & (values > 0)
    assert caught[values == 0].all() and going.sum() > 2000 and values[going].max() <= steps
    for mode, flight in enumerate(flights):
        chase = np.array(chases)[result.controller.plan(states, evader_mode=mode)[..., 0]]
        assert np.all((p + chase >= 0) & (p + chase <= 256) | ~going)
        for move in flight + np.array(pushes):
            assert np.all((after(values, chase, move) < values) | ~going | ~allowed[move])
    can_move = np.any([allowed[flight - 1] & allowed[flight + 1] for flight in flights], 0)
    assert (rule == "loses") == bool(np.any(going & ~can_move))

    # An impossible cell is lost even if the disturbance helps the pursuer.
    won = caught | (rule == "loses") & ~allowed[0]
    for _ in range(steps):
        answers = np.array(
            [
                [
                    (p + chase >= 0)
                    & (p + chase <= 256)
                    & np.any([after(won, chase, flight + push) | ~allowed[flight + push] for push in pushes], 0)
                    for chase in chases
                ]
                for flight in flights
            ]
        )
        won |= answers.any(1).all(0) if sees_move else answers.all(0).any(0)
    impossible = result.impossible_parts[result.controller.grid.locate(states)]
    assert impossible.sum() > 5000 and not np.any(impossible & won & allowed[0])


@functools.cache
def runaway(rule):
    """The evader can only run into the wall, long before the pursuer can be near."""
    region = Box([0.5, 2], [0.6, 2.5])
    game = line_game(walker([-0.3, 0.0, 0.3]), walker([0.9, 1.0]), region, stuck_evader=rule)
    return game, jaxsl.synthesize(game)


def test_a_start_with_no_legal_play_is_reported_and_is_no_capture():
    game, result = runaway("loses")
    assert result.verdict == "proved" and "has no legal play from 100% of the start cells" in result.advice[0]
    assert result.details["no_play_cells"] > 0 and any("has lost without" in line for line in result.assumptions)
    mode, _, done = result.controller.step([0.55, 3.99])
    assert mode >= 0 and not done and result.controller.value([0.55, 3.99]) == 1
    for evader in ("optimal", "random", lambda states, legal: np.zeros(len(states), int)):
        summary = jaxsl.simulate(result.controller, game, evader=evader).summary()
        assert [summary[key] for key in ("violations", "unserved", "captured", "forfeited")] == [0, 0, 0, 100]
        assert 7 <= summary["latest_forfeit"] <= 9


def test_the_default_rule_names_a_start_with_no_legal_play():
    _, result = runaway("escapes")
    advice = " ".join(result.advice)
    assert result.verdict == "unknown" and "no legal play from 100%" in advice and '"loses"' in advice


def test_a_late_forfeit_is_a_broken_promise():
    game, result = runaway("loses")
    slower = dataclasses.replace(game, evader=walker([0.1, 0.2]))
    assert jaxsl.simulate(result.controller, slower).missed.all()


def test_only_an_evader_that_can_last_refutes_the_claim():
    """In three periods the first is neither caught nor out, but it has no way to stay in its set."""
    game = dataclasses.replace(runaway("loses")[0], goal=Goal("capture", 3, radius=0.3, stuck_evader="loses"))
    result = jaxsl.synthesize(game)
    assert result.verdict == "unknown" and "are not won, although the evader has no legal play" in " ".join(
        result.advice
    )
    assert jaxsl.synthesize(dataclasses.replace(game, evader=walker([-0.9, 1.0]))).verdict == "refuted"


@pytest.mark.heavy
def test_a_pillar_is_blamed_on_the_rule_and_won_under_the_other():
    strict = jaxsl.synthesize(jaxsl.load_problem("tag-chase", PILLAR))
    advice = " ".join(strict.advice)
    assert strict.verdict == "unknown" and 'stuck_evader = "loses"' in advice and "cells =" not in advice
    result = jaxsl.synthesize(jaxsl.load_problem("tag-chase", [*PILLAR, "goal.stuck_evader=loses"]))
    assert result.verdict == "proved" and result.proved.all() and "may have no legal play" in result.advice[0]
    summary = jaxsl.simulate(result.controller, runs=200, evader="random").summary()
    assert summary["violations"] == 0 and summary["captured"] + summary["forfeited"] == 200


def test_refinement_stops_where_the_rule_is_the_obstacle():
    evader = walker([-0.3, 0.3], avoid=[Box([2], [2.01])])
    game = line_game(walker([-1.0, 0.0, 1.0]), evader, Box([0, 0], [4, 4]), stuck_evader="escapes")
    result = jaxsl.synthesize(dataclasses.replace(game, cells=None), time_limit=600)
    assert result.verdict == "unknown" and '"loses"' in result.advice[-1] and result.proved.size <= 65536


def test_a_condition_that_a_coarse_cell_cannot_settle_is_no_trap():
    evader = walker([-0.3, 0.3], avoid=[Box([0], [4], where=[lambda x: x[0] * (4 - x[0]) - 4.03])])  # It is empty.
    game = line_game(walker([-1.0, 0.0, 1.0]), evader, Box([0.5, 1], [0.6, 3]), stuck_evader="escapes")
    assert jaxsl.synthesize(dataclasses.replace(game, cells=None), time_limit=600).verdict == "proved"


@pytest.mark.parametrize("wall", [Box([2], [2.01]), Box([0], [4], where=[lambda x: 0.005 - abs(x[0] - 2.005)])])
def test_a_simulated_evader_hops_no_thin_wall(wall):
    game = line_game(walker([0.0]), walker([2.0], avoid=[wall]))
    referee, starts = (
        EvaderMonitor(game.plants[1], game.goal, game.plants[1].grid([800])),
        np.linspace(1, 3, 301)[:, None],
    )
    legal = referee.allows(starts, starts[:, None] + np.linspace(0, 0.5, 17)[1:, None])
    crossing, clear = (starts[:, 0] > 1.501) & (starts[:, 0] < 2), (starts[:, 0] < 1.499) | (starts[:, 0] > 2.011)
    assert not legal[crossing].any() and legal[clear].all()


def test_a_won_set_that_stops_growing_is_reported():
    result = jaxsl.synthesize(jaxsl.load_problem("tag-chase"), cells=24)
    assert result.verdict == "proved" and "stopped growing after 1 period, at 4.01%" in result.advice[0]
    assert "Try cells" in result.advice[-1] and "stuck_evader" not in " ".join(result.advice)


def test_the_rule_is_checked():
    for kind, rule, message in [("capture", "lose", "'loses'"), ("stay", "loses", "means nothing")]:
        with pytest.raises(jaxsl.InputError, match=message):
            Goal(kind, radius=1 if kind == "capture" else None, stuck_evader=rule)
