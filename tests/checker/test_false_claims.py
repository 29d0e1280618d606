"""Whatever breaks a promise in a simulation of the test's own is never verified.

MUTANTS sets how many of each kind are made of each controller. Run with -s to see the counts.
"""

import collections
import dataclasses
import functools
import os

import closed_loop
import numpy as np
import oracles
import pytest
from handmade import edited

import jaxsl
from jaxsl.model.files.problem_file import parse_problem
from jaxsl.model.source import Source
from jaxsl.model.tiling import LEAF, Tiling
from jaxsl.reach.affine.exponential import propagator

TEXT = """
states = ["x", "y"]
period = 0.4
parameters.growth = 0.5
inputs.u = [-1, 0, 1]
dynamics = { x = "growth*x + 0.3*y + 0.6*u", y = "-2*y - 0.4*x" }
disturbance = { x = 0.03, y = 0.03 }
measurement = { x = 0.004 }
safe = { x = [-1.5, 1.5], y = [-1, 1] }
avoid = [{ x = [0.7, 0.9], y = [0.6, 0.7] }]
start = { x = [-0.6, 0.5], y = [-0.4, 0.4] }
"""
TARGET = "target = { x = [-0.5, 0.5], y = [-0.5, 0.5] }\n"
GOALS = {"stay": "", "eventually": "", "settle": "", "reach": "goal.steps = 3", "recur": "goal.steps = 4"}


def problem_for(kind, growth=0.5):
    text = f'{TEXT}{TARGET * (kind != "stay")}goal.kind = "{kind}"\n{GOALS[kind]}'
    return parse_problem(Source(text.replace("growth = 0.5", f"growth = {growth!r}")))


def flow_for(growth):
    matrix = np.array([[growth, 0.3], [-0.4, -2]])
    return oracles.runge_kutta_flow(lambda x, modes: x @ matrix.T + np.outer(0.6 * (modes - 1), [1, 0]), 0.4, 8)


@functools.cache
def solved(kind, tiled):
    options = (
        {"method": "tiles", "time_limit": 1000}
        if tiled
        else {"cells": [64, 24] if kind in ("reach", "recur") else [36, 12]}
    )
    return jaxsl.synthesize(problem_for(kind), **options).controller


def is_broken(controller, suspects, generator, growth=0.5):
    """From the suspect parts, or from the start set, if the verdict says that it is served."""
    problem, (low, high) = problem_for(controller.kind), controller.partition.corners(generator.choice(suspects, 96))
    shares = generator.choice([1e-9, 0.5, 1 - 1e-9], low.shape)
    states = low + shares * (high - low)
    states = states[
        controller.step(states)[2] | (controller.step(states)[0] >= 0) | oracles.contains(problem.start, states)
    ]
    try:
        closed_loop.run(problem, controller, flow_for(growth), states, 12, generator) if len(states) else None
    except AssertionError:
        return True
    return False


def changed(controller, part, **entries):
    tables = {key: np.array(getattr(controller, key)) for key in entries if getattr(controller, key) is not None}
    for key, table in tables.items():
        table[..., part] = entries[key]
    return edited(controller, **tables)


def mutants(controller, generator):
    """What was changed, the controller, the parts to start from, and the plant's true parameter."""
    served, partition = np.flatnonzero(controller.served), controller.partition
    part, other = generator.choice(served), generator.choice(np.flatnonzero(~controller.served))
    pattern = controller.patterns[:, part].copy()
    step = generator.integers(len(pattern))
    pattern[step] = (pattern[step] + generator.integers(1, 3)) % 3
    yield "a mode", changed(controller, part, patterns=pattern, allowed=np.arange(3) == pattern[0]), [part], 0.5
    if controller.kind in ("eventually", "settle"):
        late = generator.choice(served[controller.values[served] > 0])
        yield "a rank", changed(controller, late, values=generator.integers(controller.values[late])), [late], 0.5
    copied = {key: getattr(controller, key)[..., part] for key in ("patterns", "values")}
    yield "one more part", changed(controller, other, **copied, holds=1), [other], 0.5
    needed = partition.locate(generator.uniform([-0.6, -0.4], [0.5, 0.4]))
    yield "the start set", changed(controller, needed, patterns=-1, values=np.inf, allowed=False), [needed], 0.5
    growth = 0.5 + 10 ** generator.uniform(-1.5, 0.3)
    yield (
        "a parameter",
        dataclasses.replace(controller, source=problem_for(controller.kind, growth).source),
        served,
        growth,
    )
    if isinstance(partition, Tiling):
        leaf, below = partition.axis == LEAF, partition.child
        node = generator.choice([n for n in np.flatnonzero(~leaf) if leaf[below[n] : below[n] + 2].all()])
        tiles, cut = partition.child[below[node] : below[node] + 2], partition.cut.copy()
        low, high = (ends[:, partition.axis[node]] for ends in partition.corners(tiles))
        cut[node] = generator.uniform(low[0], high[1])
        yield "a face", edited(controller, partition=dataclasses.replace(partition, cut=cut)), tiles, 0.5


@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize("kind", GOALS)
def test_a_changed_controller_that_fails_is_never_verified(kind, tiled):
    rounds = int(os.environ.get("MUTANTS", 3))
    controller, generator, counts = solved(kind, tiled), np.random.default_rng(0), collections.Counter()
    assert controller.verdict == "proved" and jaxsl.verify(controller, workers=1)
    for _ in range(rounds):
        for what, mutant, suspects, growth in mutants(controller, generator):
            found, broken = jaxsl.verify(mutant, workers=1), is_broken(mutant, suspects, generator, growth)
            counts[what, "broken" if broken else "not seen broken", found.verdict] += 1
            assert not (broken and found), what
            assert found.verdict != "rejected" or found.entry is not None
    print(kind, "tiles" if tiled else "grid", dict(counts))
    assert (
        sum(count for (_, seen, verdict), count in counts.items() if (seen, verdict) == ("broken", "rejected"))
        >= rounds
    )


def test_the_state_that_is_named_really_fails():
    controller, problem = solved("reach", False), problem_for("reach")
    part = controller.partition.locate(np.array([0.72, 0.0]))
    found = jaxsl.verify(changed(controller, part, patterns=2), workers=1)
    assert (found.verdict, found.entry["number"]) == ("rejected", part)
    assert not oracles.succeeds(problem, flow_for(0.5), np.array([found.state]), np.array([[2, 2, 2]]))


FAULTS = {
    "the width of a cell": (
        "jaxsl.abstraction.grid.boxes.first_radii",
        lambda _, grid: grid.half_widths / 64,
        {"cells": 10},
        0,
    ),
    "the disturbance": (
        "jaxsl.reach.affine.exponential.propagator",
        lambda dynamics, time, disturbance, widths: propagator(dynamics, time, 0 * disturbance, widths),
        {"method": "tiles"},
        0.15,
    ),
}


@pytest.mark.parametrize("term", FAULTS)
def test_a_false_proof_from_an_engine_that_lacks_a_term_is_caught(term, monkeypatch):
    """The claim is false: no input holds x' = x + u + w beyond 0.95 − w."""
    place, faulty, options, disturbance = FAULTS[term]
    problem = jaxsl.Problem(
        system=jaxsl.System.linear([[1]], [[1]], inputs=[-0.95, 0, 0.95]),
        period=0.5,
        safe=jaxsl.Box([-1], [1]),
        start=jaxsl.Box([0], [0.99 - disturbance]),
        disturbance=disturbance,
        goal=jaxsl.Goal("stay", safety="sampled"),
    )
    monkeypatch.setattr(place, faulty)
    controller = jaxsl.synthesize(problem, time_limit=1000, **options).controller
    assert controller.verdict == "proved"
    found = jaxsl.verify(controller, workers=1)
    assert found.verdict == "rejected" and found.state is not None
