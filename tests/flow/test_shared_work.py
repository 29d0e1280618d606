"""Kernels cost in proportion to the graph, however its sub-expressions are shared. Cost is counted in operations."""

from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax._src import compiler  # Nothing public shows the code of kernels that are compiled within a call.

import jaxsl
from jaxsl import Box, Goal, Problem, System
from jaxsl.grid import boxes
from jaxsl.intervals.arithmetic import Interval
from jaxsl.precision import float64
from jaxsl.simulation.maps import Map
from jaxsl.tracing import dynamics

FAULTS = Path(__file__).parents[1] / "faults"
LONGEST_FUSION = 2000
"""Past this, XLA's code may take exponential time."""
as_mpf = np.vectorize(mp.mpf, otypes=[object])


def iterated(a, b, times):
    for _ in range(times):
        a, b = 0.5 * a * (1 - b), 0.4 * b + 0.3 * a * a
    return a, b


def halved(x):
    return x / 2


def problem_with(part, times):
    """A small problem with a deep chain in one of its parts, and the options that take it to a certain kernel."""

    def chain(x):
        return jnp.stack(iterated(*x, times))

    plain = {"time": "discrete", "safe": Box([-1, -1], [1, 1]), "system": System([chain]), "goal": Goal("stay")}
    changes = {
        "boxes": {},
        "balls": {"goal": Goal("reach", 2), "target": Box([-0.5, -0.5], [0.5, 0.5])},
        "tiles": {"goal": Goal("eventually"), "target": Box([-0.5, -0.5], [0.5, 0.5])},
        "where": {
            "time": "continuous",
            "period": 0.1,
            "system": System([jnp.negative]),
            "safe": Box([-1, -1], [1, 1], where=[lambda x: 1 - chain(x)[0]]),
        },
        "noise": {
            "system": System([halved], noise=lambda x: jnp.diag(0.02 + chain(x) / 1000)),
            "goal": Goal("stay", 2, risk=0.1),
        },
    }
    return Problem(**plain | changes[part]), {"method": "tiles"} if part == "tiles" else {"cells": 8}


def watch(monkeypatch, most):
    """Gives the optimised code of each kernel. One that comes with over `most` operations fails before it can hang."""
    plain, texts = compiler.compile_or_get_cached, []

    def watched(backend, module, *arguments, **options):
        assert str(module).count(" = ") <= most
        executable = plain(backend, module, *arguments, **options)
        texts.append(executable.hlo_modules()[0].to_string())
        return executable

    monkeypatch.setattr(compiler, "compile_or_get_cached", watched)
    return texts


def longest_fusion(texts):
    parts = (part for text in texts for part in text.split("\n\n"))
    return max((part.count(" = ") for part in parts if part.startswith("%fused")), default=0)


@pytest.mark.parametrize("part", ["boxes", "balls", "tiles", "where", "noise"])
def test_a_deep_chain_makes_a_short_kernel(part, monkeypatch):
    problem, options = problem_with(part, 30)
    texts = watch(monkeypatch, 6000)
    result = jaxsl.synthesize(problem, **options)
    assert result.controller.served.any()
    assert max(text.count(" = ") for text in texts) < 10_000 and 0 < longest_fusion(texts) < LONGEST_FUSION


def test_the_tables_of_cart_pole_are_not_repeated_by_fusion(monkeypatch):
    boxes.kernel.clear_cache()
    texts = watch(monkeypatch, 7000)
    jaxsl.synthesize(jaxsl.load_problem(FAULTS / "cart-pole.toml"), cells=4)
    assert max(text.count(" = ") for text in texts) < 10_000 and 0 < longest_fusion(texts) < LONGEST_FUSION


def test_a_runge_kutta_step_is_proved_and_verified(monkeypatch):
    watch(monkeypatch, 7000)
    result = jaxsl.synthesize(jaxsl.load_problem(FAULTS / "runge-kutta-map.toml"))
    assert result.verdict == "proved" and jaxsl.verify(result.controller).verdict == "verified"


@float64
def test_a_long_function_is_simulated_in_short_fusions_and_agrees_with_mpmath(monkeypatch):
    def step(x):
        return jnp.stack(iterated(*x, 260)) + x

    problem = Problem(system=System([step]), time="discrete", safe=Box([-1, -1], [1, 1]), goal=Goal("stay"))
    states = np.random.default_rng(0).uniform(-1, 1, (5, 2))
    texts = watch(monkeypatch, 10_000)
    paths = Map(problem, 1, np.random.default_rng(0))(states, np.zeros(5, int), np.zeros((5, 2)))
    assert texts and longest_fusion(texts) < LONGEST_FUSION
    np.testing.assert_allclose(paths[:, -1], np.array(iterated(*as_mpf(states.T), 260), float).T + states)


@float64
def test_enclosures_in_blocks_hold_the_values_of_mpmath():
    """The points do not fill the last block, and each state comes along an axis of its own."""
    code, numbers = dynamics.of_functions([lambda x: jnp.stack(iterated(*x, 6))], 2).value.pieces[0]
    states = np.ix_(np.linspace(-1, 1, 37), np.linspace(-1, 0.9, 59))
    found = jax.device_get(jax.jit(code.enclose)([Interval(x, x) for x in states], list(numbers[:, 0])))
    with mp.workdps(60):
        exact = iterated(*map(as_mpf, states), 6)
        for (lo, hi), values in zip(found, exact, strict=True):
            assert np.all((lo <= values) & (values <= hi) & (hi - lo < 1e-11))
