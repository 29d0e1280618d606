"""What expressions mean, against Python's own arithmetic."""

import math

import jax
import numpy as np
import pytest

import jaxsl

POINTS = [-0.75, -0.25, 0.0, 0.25, 0.3, 0.9]
MEANINGS = {
    "x1 > 0": lambda x: x > 0,
    "(x1 >= 0.25) - (x1 < 0) + 4*(x1 <= -0.25)": lambda x: (x >= 0.25) - (x < 0) + 4 * (x <= -0.25),
    "(x1 != 0) + (x1 ~= 0.25) + (x1 ≠ 0.3)": lambda x: (x != 0) + (x != 0.25) + (x != 0.3),
    "(-0.5 < x1 <= 0.25)": lambda x: -0.5 < x <= 0.25,
    "(0.3 >= x1 > -0.25 > -1)": lambda x: 0.3 >= x > -0.25,
    "(x1 < 0 or x1 > 0.2 and not x1 > 0.5)": lambda x: x < 0 or 0.2 < x <= 0.5,
    "(x1 > 0 && u == 1 || x1 < -0.5)": lambda x: x > 0 or x < -0.5,
    "if(x1 > 0, x1^2, if(u, -1, 5))": lambda x: x**2 if x > 0 else -1,
    "if(m > 3, 1, x1 > 0)": lambda x: x > 0,
    "sign(x1)": lambda x: (x > 0) - (x < 0),
    "clip(x1,-0.5,0.25)": lambda x: sorted([-0.5, x, 0.25])[1],
    "floor(3*x1) + 10*ceil(x1)": lambda x: math.floor(3 * x) + 10 * math.ceil(x),
    "mod(x1, 0.5) + mod(-7, 3)": lambda x: x % 0.5 + 2,
    "log10(x1 + 2) - log2(x1 + 3)": lambda x: math.log10(x + 2) - math.log2(x + 3),
    "asinh(x1) + acosh(x1 + 2)*atanh(x1)": lambda x: math.asinh(x) + math.acosh(x + 2) * math.atanh(x),
    "interp(x1, [-0.5, 0, m/4], [1, 0, 3])": lambda x: min(-2 * x, 1) if x < 0 else min(6 * x, 3),
    "np.sin(x1) + math.pi*jnp.arctan2(x1, np.e)": lambda x: math.sin(x) + math.pi * math.atan2(x, math.e),
    "x1.^2 .* 3 ./ m;": lambda x: 1.5 * x**2,
}


@pytest.mark.parametrize("text", MEANINGS)
def test_an_expression_means_the_same_of_a_state_and_of_a_number(text, spring, rates):
    expected = [float(MEANINGS[text](x)) for x in POINTS]
    assert rates(spring("u - x1", text), *([x, 0] for x in POINTS))[:, 1] == pytest.approx(expected, abs=1e-14)
    fixed = spring("u - x1", text.replace("x1", "at"), "m = 2", f"m = 2\nat = {POINTS[1]}")
    assert rates(fixed, [0, 0])[0, 1] == pytest.approx(expected[1], abs=1e-14)


def test_a_table_may_be_named_under_parameters(spring, rates):
    problem = spring("u - x1", "interp(x1, at, force)", "m = 2", 'm = 2\nat = [-1, 1]\nforce = [0, "2*m"]')
    assert rates(problem, [0.5, 0])[0, 1] == 3


@pytest.mark.parametrize("name", ["e", "t", "sign", "floor", "mod", "if", "or", "not", "last", "step", "Inf", "period"])
def test_a_name_of_the_file_keeps_its_meaning(name, spring, rates):
    problem = spring("m = 2", f"{name} = 0.1", "u - x1", f"{name}^2*x1 - {name}")
    assert rates(problem, [0.5, 0])[0, 1] == pytest.approx(-0.095)


def test_the_new_functions_can_be_proved_with(load):
    rate = (
        "interp(x, [-1, 0, 1], [1, 0, -2]) + 0.01*(log10(x + 2) + log2(x + 2) + asinh(x) + acosh(x + 3) + atanh(x/2) "
        "+ mod(x + 5, 10) + floor(x/9 + 0.5) + sign(x + 2) + (-2 < x < 2) + if(x > 0, x, 0) + clip(x, 0, 0.5))"
    )
    text = f'states = ["x"]\nperiod = 0.1\ndynamics.x = "{rate}"\n'
    text += 'safe.x = [-1, 1]\nstart.x = [-0.8, 0.8]\ngoal.kind = "stay"'
    assert jaxsl.synthesize(load(text), cells=50).verdict == "proved"


def test_a_definition_is_traced_once_however_often_it_is_used(spring, rates):
    doubling = "".join(f'd{i + 1} = "(d{i} + d{i})/2"\n' for i in range(200))
    problem = spring("[dynamics]", f'[definitions]\nd0 = "x1"\n{doubling}[dynamics]', "u - x1", "d200*d199")
    assert len(jax.make_jaxpr(problem.system.field(0))(np.zeros(2)).eqns) < 420
    assert rates(problem, [0.5, 0])[0, 1] == 0.25


def test_the_deepest_nesting_allowed_is_read(spring, rates):
    assert rates(spring("u - x1", "0 + 1*abs(" * 99 + "x1" + ")" * 99), [-0.5, 0])[0, 1] == 0.5
