"""Kernels cost in proportion to the graph, however its sub-expressions are shared. Cost is counted in operations."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax._src import compiler  # Nothing public shows the code of kernels that are compiled within a call.
from scipy.integrate import solve_ivp

import jaxsl
from jaxsl import Box, Goal, Problem, System
from jaxsl.abstraction.grid import boxes
from jaxsl.app.simulation.flow import mover
from jaxsl.numerics.arithmetic import Interval
from jaxsl.numerics.precision import float64
from jaxsl.reach import dynamics

FAULTS = Path(__file__).parents[1] / "faults"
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
        "field": {"time": "continuous", "period": 0.5, "system": System([lambda x: chain(x) - x])},
        "noise": {
            "system": System([halved], noise=lambda x: jnp.diag(0.02 + chain(x) / 1000)),
            "goal": Goal("stay", 2, risk=0.1),
        },
    }
    return Problem(**plain | changes[part]), {"method": "tiles"} if part == "tiles" else {"cells": 8}


def unshared(computation):
    """The operations of a computation of XLA's, if it finds each value anew for each use, as its fusions may."""
    sizes = {}
    for name, rest in re.findall(r"(%\S+) = (.*)", computation):
        sizes[name] = 1 + sum(sizes.get(arg, 0) for arg in set(re.findall(r"%[\w.-]+", rest)))
    return max(sizes.values())


def watch(monkeypatch, most):
    """Gives the length of each kernel once optimised. It fails before a kernel can hang: if it comes with over `most`
    operations, or gets a fusion that may repeat much.
    """
    plain, lengths = compiler.compile_or_get_cached, []

    def watched(backend, module, *arguments, **options):
        length = str(module).count(" = ")
        assert length <= most
        executable = plain(backend, module, *arguments, **options)
        text = executable.hlo_modules()[0].to_string()
        assert max(map(unshared, re.findall(r"^%fused.*?^}", text, re.M | re.S)), default=0) < 10**7
        lengths.append(text.count(" = "))
        return executable

    monkeypatch.setattr(compiler, "compile_or_get_cached", watched)
    return lengths


@pytest.mark.parametrize("part", ["boxes", "balls", "tiles", "where", "field", "noise"])
def test_a_deep_chain_makes_a_short_kernel(part, monkeypatch):
    problem, options = problem_with(part, 30)
    lengths = watch(monkeypatch, 6000)
    result = jaxsl.synthesize(problem, **options)
    assert result.controller.served.any()
    assert max(lengths) < 10_000


def test_the_tables_of_cart_pole_are_not_repeated_by_fusion(monkeypatch):
    boxes.kernel.clear_cache()
    lengths = watch(monkeypatch, 7000)
    jaxsl.synthesize(jaxsl.load_problem(FAULTS / "cart-pole.toml"), cells=4)
    assert max(lengths) < 10_000


def test_a_runge_kutta_step_is_proved_and_verified(monkeypatch):
    watch(monkeypatch, 7000)
    result = jaxsl.synthesize(jaxsl.load_problem(FAULTS / "runge-kutta-map.toml"))
    assert result.verdict == "proved" and jaxsl.verify(result.controller).verdict == "verified"


@pytest.mark.parametrize("time", ["discrete", "continuous"])
@float64
def test_a_deep_chain_is_simulated_without_repeats(time, monkeypatch):
    def chain(x, xp=jnp):
        return xp.stack(iterated(*x, 20)) - x

    system, safe, generator = System([chain]), Box([-1, -1], [1, 1]), np.random.default_rng(0)
    problem = Problem(system=system, time=time, period=1.0, safe=safe, goal=Goal("stay"))
    start, lengths = np.array([0.9, -0.4]), watch(monkeypatch, 5000)
    end = mover(problem, 1, generator)(start[None], np.zeros(1, int), np.zeros((1, 2)))[0, -1]
    path = solve_ivp(lambda _, x: chain(x, np), (0, 1), start, rtol=1e-10, atol=1e-12).y
    np.testing.assert_allclose(end, chain(start, np) if time == "discrete" else path[:, -1], rtol=1e-7)
    assert max(lengths) < 10_000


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
