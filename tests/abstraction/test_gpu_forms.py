"""The kernels in the form that they take on a GPU. They are lowered for CUDA, and run on the CPU."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsl
from jaxsl import Box, Goal, Problem, System
from jaxsl.abstraction.grid import (
    abstractions,
    balls,
    boxes,
    convolution,
    fixed_points,
    fronts,
    means,
    value_iteration,
    windows,
)
from jaxsl.design.tiles import probe
from jaxsl.numerics import loops
from jaxsl.numerics.tracing import machine
from jaxsl.paper import games, tamed, theorem, values
from jaxsl.proofs import game, horizon
from jaxsl.reach.zonotopes import linearised

KERNELS = {
    balls: "kernel",
    boxes: "kernel",
    windows: "_occurring _entries",
    fixed_points: "greatest least greatest_for_steps against_adversary",
    value_iteration: "iterate",
    fronts: "greatest least _of_words",
    horizon: "budgets patterns",
    values: "values",
    theorem: "theorem_holds",
    game: "capture",
    games: "policies play",
    tamed: "sums paths",
    linearised: "kernel",
    probe: "_kernel",
    means: "_kernel _uses _entries",
    convolution: "expected pooled improved if_safe",
}
WAITS = dict.fromkeys(
    [
        "fixed_points.greatest",
        "fixed_points.greatest_for_steps",
        "fixed_points.least",
        "value_iteration.iterate",
        "fixed_points.against_adversary",
        "game.capture",
    ],
    1,
)
WAITS["tamed.sums"] = 2
"""The loops that a kernel may have whose length is not compiled in. Each is around many sweeps or steps."""
ON_GPU = jax.make_user_context(False)

LINE = {"period": 0.1, "safe": Box([-1], [1])}
DRIFTING = System(lambda x, u: 0.8 * x + u, [-0.5, 0.5])
ROUGH = System(lambda x, u, p: x * p + u - 0.1 * jnp.sign(x), [-1, 1], uncertain={"p": (0, 2)})
SHAKEN = System(lambda x, u: x + 0.1 * u, [-1, 1], noise=lambda x, u: jnp.array([[0.03]]))
TARGET = Box([-0.1], [0.1])


@pytest.fixture
def as_on_gpu(monkeypatch):
    """A function that turns the GPU's forms on. It gives the set of the kernels that are then checked and called."""
    seen = set()

    def spying(name, kernel):
        def spy(*arguments, **options):
            with ON_GPU(True):  # Or JAX would use the traces that it made for the CPU.
                if name not in seen and not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arguments)):
                    seen.add(name)
                    traced = kernel.trace(*arguments, **options)
                    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
                    program = str(traced.jaxpr)  # A choice between platforms is no branch once it is lowered.
                    waits = program.count("while["), program.count("cond[") - program.count("branches_platforms=")
                    assert waits == (WAITS.get(name, 0), 0) or name in ("fronts.least", "fronts.greatest"), name
                return kernel(*arguments, **options)

        return spy

    def turn_on():
        for module in (loops, machine):
            monkeypatch.setattr(module, "on_cpu", lambda: False)
        monkeypatch.setattr(loops, "SWEEPS_PER_WAIT", 3)
        for module, names in KERNELS.items():
            for name in names.split():
                label = f"{module.__name__.rpartition('.')[2]}.{name}"
                monkeypatch.setattr(module, name, spying(label, getattr(module, name)))
        return seen

    return turn_on


@pytest.mark.parametrize(
    ("problem", "kernels"),
    [
        (
            Problem(system=ROUGH, start=Box([0.8], [0.8]), goal=Goal("stay"), **LINE),
            "linearised.kernel boxes.kernel fixed_points.greatest fixed_points.against_adversary "
            "windows._occurring windows._entries",
        ),
        (
            Problem(
                system=System(lambda x, u: jnp.sin(x) + u, [-0.5, 0.5]), target=TARGET, goal=Goal("eventually"), **LINE
            ),
            "boxes.kernel fixed_points.least",
        ),
        (Problem(system=DRIFTING, goal=Goal("stay", 7), **LINE), "fixed_points.greatest_for_steps"),
        (
            Problem(system=DRIFTING, target=TARGET, goal=Goal("eventually", 7, cost=lambda x, u: x[0] ** 2), **LINE),
            "value_iteration.iterate",
        ),
        (
            Problem(system=SHAKEN, time="discrete", target=TARGET, goal=Goal("eventually", 8, risk=0.1), **LINE),
            "means._kernel means._uses means._entries convolution.expected convolution.pooled convolution.improved "
            "convolution.if_safe",
        ),
    ],
    ids=["adversary", "euler", "counted", "cost", "noise"],
)
def test_the_forms_of_a_gpu_seldom_wait_and_give_the_same_result(problem, kernels, as_on_gpu):
    expected = jaxsl.synthesize(problem, cells=64)
    seen = as_on_gpu()
    result = jaxsl.synthesize(problem, cells=64)
    assert seen >= set(kernels.split()) and result.proved.any() and not result.proved.all()
    assert result.summary() | {"seconds": 0} == expected.summary() | {"seconds": 0}
    for table in ("patterns", "values", "allowed", "risks"):
        np.testing.assert_array_equal(getattr(result.controller, table), getattr(expected.controller, table))


@pytest.mark.parametrize(
    ("name", "method", "kernels"),
    [
        ("pendulum", "budget", "balls.kernel horizon.budgets horizon.patterns values.values"),
        ("pendulum", "paper", "theorem.theorem_holds"),
        ("tag-chase", "budget", "game.capture"),
        ("tag-chase", "paper", "games.policies games.play"),
        ("noisy-oscillator", "paper", "tamed.sums"),
        ("dcdc-settle", "budget", "fronts.greatest fronts.least fronts._of_words"),
    ],
)
def test_the_other_kernels_of_a_grid_lower_for_cuda_and_seldom_wait(name, method, kernels, as_on_gpu, monkeypatch):
    monkeypatch.setattr(abstractions, "_LEAST_CELLS", 0)
    monkeypatch.setattr(abstractions, "_LEAST_BLOCKS", 0)
    seen, problem = as_on_gpu(), jaxsl.load_problem(name)
    if name == "pendulum":
        problem = dataclasses.replace(problem, goal=Goal("recur", 2))
    jaxsl.synthesize(problem, method=method, cells=6, substeps=8)
    assert seen >= set(kernels.split())


def test_tiles_and_sampled_paths_lower_for_cuda_and_seldom_wait(as_on_gpu):
    system, seen = System(lambda x, u: jnp.sin(x) + u, [-0.5, 0.5]), as_on_gpu()
    problem = Problem(system=system, start=Box([-0.3], [0.3]), goal=Goal("stay"), **LINE)
    assert jaxsl.synthesize(problem, method="tiles").verdict == "proved"
    jaxsl.sample_paths(
        jaxsl.load_problem("noisy-oscillator").system, [1, 1], 1.0, steps=2, samples=2, key=jax.random.key(0)
    )
    assert seen >= {"linearised.kernel", "probe._kernel", "tamed.paths"}


def test_a_gpu_is_handed_several_sweeps_before_the_first_is_read(monkeypatch):
    def handed_at_each_result():
        handed = []
        sweeps = loops.ahead(lambda x: handed.append(x) or x + 1, np.zeros(1), 20)
        return [(int(x[0]), len(handed)) for x in sweeps]

    assert handed_at_each_result() == [(n, n) for n in range(1, 21)]
    monkeypatch.setattr(loops, "on_cpu", lambda: False)
    assert handed_at_each_result() == [(n, 16 if n <= 16 else 20) for n in range(1, 21)]
