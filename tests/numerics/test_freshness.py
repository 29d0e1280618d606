"""What JAX remembers, or how it is set, must not change the model that is proved."""

import contextlib
import dataclasses
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsl
from jaxsl.numerics import precision

UNIT = jaxsl.Box([-1], [1])


def staying(field, **more):
    return jaxsl.Problem(system=jaxsl.System([field]), safe=UNIT, period=0.1, goal=jaxsl.Goal("stay"), cells=16, **more)


def served(problem):
    return int(jaxsl.synthesize(problem).proved.sum())


def in_loop(f):
    def body(_, y):
        return f(y)

    return lambda x: lax.fori_loop(0, 1, body, x)


def in_scan(f):
    def body(y, _):
        return f(y), None

    return lambda x: lax.scan(body, x, length=1)[0]


def in_custom_jvp(f):
    wrapped = jax.custom_jvp(jax.jit(f))
    wrapped.defjvp(lambda x, t: (wrapped(*x), t[0]))
    return wrapped


WRAPPERS = {
    "jit": jax.jit,
    "inlined jit": lambda f: jax.jit(f, inline=True),
    "cond": lambda f: lambda x: lax.cond(x[0] > 5, f, f, x),
    "switch": lambda f: lambda x: lax.switch(1, [f, f], x),
    "fori_loop": in_loop,
    "scan": in_scan,
    "checkpoint": jax.checkpoint,
    "custom_jvp": in_custom_jvp,
    "jit of a mode": lambda f: jax.jit(jaxsl.System([f]).field(0)),
    "nested": lambda f: jax.jit(in_scan(jax.checkpoint(f))),
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_bound_reads_a_variable_again(name):
    gain = [-1.0]
    field = WRAPPERS[name](lambda x: gain[0] * x)
    first = jaxsl.bound(field, UNIT).bound
    gain[0] = 1.0
    assert (first, jaxsl.bound(field, UNIT).bound) == pytest.approx((-1, 1))


def test_a_changed_gain_changes_the_proof_and_the_simulation():
    gain = [-1.0]
    field = WRAPPERS["cond"](lambda x: gain[0] * x)
    problem = staying(field)
    result = jaxsl.synthesize(problem)
    assert result.proved.all() and not jaxsl.simulate(result.controller, problem, starts=[0.9]).violated.any()
    gain[0] = 1.0
    assert served(staying(field)) == served(problem) == 0
    assert jaxsl.simulate(result.controller, problem, starts=[0.9]).violated.all()


def test_estimates_read_a_variable_again_in_a_while_loop():
    gain = [-1.0]

    def body(carry):
        return carry[0] + 1, gain[0] * carry[1]

    def field(x):
        return lax.while_loop(lambda carry: carry[0] < 1, body, (0, x))[1] + 2

    point = jaxsl.Box([1], [1])
    first = jaxsl.estimate(lambda x: field(lax.stop_gradient(x)), point, "speed").value
    gain[0] = 1.0
    assert (first, jaxsl.estimate(lambda x: field(lax.stop_gradient(x)), point, "speed").value) == pytest.approx((1, 3))


def test_noise_is_read_again():
    size = [0.0]
    system = jaxsl.System([lambda x: 0 * x], noise=jax.jit(lambda x: size[0] * jnp.ones((1, 1))))

    def spread():
        return jaxsl.sample_paths(system, [0.0], 1, steps=2, samples=8, key=jax.random.key(0))[0].std()

    assert spread() == 0
    size[0] = 1.0
    assert spread() > 0.1


def test_a_condition_is_read_again():
    level = [-2.0]
    condition = jax.jit(lambda x: x[0] - level[0])
    problem = dataclasses.replace(staying(lambda x: -x), goal=jaxsl.Goal("eventually"), target=UNIT, where=[condition])
    assert served(problem) == 16
    level[0] = 2.0
    assert served(dataclasses.replace(problem)) == 0


@pytest.mark.parametrize("dtype", [int, float])
def test_an_array_that_jax_remembers_is_read_again(dtype):
    matrix = np.array([[-1]], dtype)

    def field(x):
        return matrix @ x

    compiled = jax.jit(field)
    compiled(np.ones(1))
    matrix[0, 0] = 1
    assert jaxsl.bound(field, UNIT).bound == pytest.approx(1)
    assert served(staying(field)) == 0


def test_a_remembered_index_is_read_again():
    order = np.array([0, 1])

    def field(x):
        return -x[order]

    compiled = jax.jit(field)
    compiled(jnp.ones(2))
    order[:] = [1, 0]
    assert jaxsl.bound(field, jaxsl.Box([0, 0], [1, 1])).bound == pytest.approx(1)


@pytest.mark.parametrize("safe", [jaxsl.Box([-1.1], [1.1]), jaxsl.Ball([0.1], 1.1)], ids=["box", "ball"])
def test_float32_code_may_use_every_array_that_we_expose(safe):
    system = jaxsl.System(lambda x, u: u - x, inputs=[-0.1, 0.1])
    problem = dataclasses.replace(staying(lambda x: x, measurement=1e-3, disturbance=1e-3), system=system, safe=safe)
    kept = []

    def use(*owners):
        arrays = [value for owner in owners for value in vars(owner).values() if isinstance(value, np.ndarray)]
        kept.append(jax.jit(lambda x: x + sum(jnp.sum(x * array) for array in arrays)))
        assert kept[-1](1.0).dtype == jnp.float32

    use(problem, safe, system)
    controller = jaxsl.synthesize(problem).controller
    use(controller, controller.grid, problem, safe, system)
    assert controller.verdict == "proved" and not jaxsl.simulate(controller, problem, runs=2).violated.any()


def test_the_users_float32_code_is_left_as_it_was():
    gains, traces = np.array([-0.1]), []

    @jax.jit
    def field(x):
        traces.append(x.dtype)
        return gains * x

    jaxsl.bound(field, UNIT)
    assert (jnp.ones(1) * gains).dtype == field(jnp.ones(1)).dtype == jnp.float32
    jaxsl.bound(field, UNIT)
    field(jnp.ones(1))
    assert traces.count(jnp.float32) == 1


def test_the_users_settings_do_not_reach_into_a_call():
    def run():
        problem = staying(lambda x: jnp.where(x > -2, -x, jnp.sqrt(-2 - x)) * np.ones(1, int))
        controller = jaxsl.synthesize(problem).controller
        return controller.verdict, jaxsl.simulate(controller, problem, runs=2).violated.any()

    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.transfer_guard("disallow"),
        jax.disable_jit(True),
        jax.set_mesh(jax.make_mesh((1,), ("rows",))),
    ):
        assert run() == ("proved", False)
        assert jax.config.jax_debug_nans and jax.config.jax_numpy_rank_promotion == "raise"


def test_a_system_of_picklable_functions_is_picklable():
    system = pickle.loads(pickle.dumps(jaxsl.System([np.negative])))
    assert system.field(0)(np.ones(1)) == -1


@pytest.mark.parametrize("key", ["measurement", "disturbance"])
def test_absurd_magnitudes_are_refused(key):
    with pytest.raises(jaxsl.InputError, match=key):
        staying(lambda x: -x, **{key: 1e200})


@pytest.mark.parametrize(
    ("owner", "name", "broken", "cause"),
    [
        (precision, "_TRACE_KEY", contextlib.nullcontext, "changed variable again"),
        (precision.weakref, "getweakrefs", lambda _: [], "changed array again"),
        (precision.gc, "get_referrers", lambda _: [], "changed array again"),
        (precision, "_copy_type", lambda: [][0], "IndexError"),
    ],
)
def test_a_jax_on_which_a_model_would_go_stale_is_refused(monkeypatch, owner, name, broken, cause):
    monkeypatch.setattr(precision, "_COPIES", precision._Copies())
    monkeypatch.setattr(owner, name, broken)
    precision._require_freshness.cache_clear()
    for _ in range(2):
        with pytest.raises(jaxsl.InputError, match=cause):
            staying(lambda x: -x)


SIMPLIFIED = """
import jax, jaxsl, numpy as np
gain = np.array([-1.0])
field = jax.jit(lambda x: gain * x)
field(np.ones(1))
gain[0] = 0.1
print(jaxsl.bound(field, jaxsl.Box([-1], [1])).bound)
"""


def test_an_array_is_read_again_with_simplified_constants(environment):
    flag = {"JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "1"}
    done = subprocess.run([sys.executable, "-c", SIMPLIFIED], env=environment | flag, capture_output=True, text=True)
    assert float(done.stdout or "nan") == pytest.approx(0.1, rel=1e-9), done.stderr


CHECK = """
import os, jax, jaxsl
jax.devices()
if {hidden}:
    jax.jit(abs)(1.0)
    del os.environ["XLA_FLAGS"]
jaxsl.synthesize(jaxsl.load_problem("two-tank"), cells=4)
"""


@pytest.mark.parametrize(
    ("flag", "hidden"), [("--xla_cpu_enable_fast_math=true", True), ("--xla_cpu_enable_fast_min_max", False)]
)
def test_fast_math_is_refused_by_what_it_does_and_by_its_flag(flag, hidden, environment):
    command = [sys.executable, "-c", CHECK.format(hidden=hidden)]
    done = subprocess.run(command, env=environment | {"XLA_FLAGS": flag}, capture_output=True, text=True)
    assert "InputError" in done.stderr and "fast-math" in done.stderr
