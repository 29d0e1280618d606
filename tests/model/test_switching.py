"""Switching rules and the goal `settle`, as Python states them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsl


def system(inputs):
    return jaxsl.System(lambda x, u: jnp.sum(u) - x, inputs)


def problem(goal=None, inputs=(0, 1, 2), **more):
    more = {"target": jaxsl.Box([0], [1])} | more
    goal = goal or jaxsl.Goal("recur", 3)
    return jaxsl.Problem(system=system(inputs), period=1, safe=jaxsl.Box([-1], [3]), goal=goal, **more)


@pytest.mark.parametrize("switches", [2, 6])
def test_tables_are_what_the_rules_say_pair_by_pair(switches):
    rules = [
        lambda step, u: u.sum() <= step,
        lambda u, last: jnp.abs(u - last).sum() <= 1,
        lambda last, u, bound=1: not (u[0] == bound and last[1] == 1),
    ]
    rows = list(itertools.product([0, 1], repeat=switches))
    switching = jaxsl.Switching(rules=rules)
    first, following = switching.allowed(system(rows), 1)
    assert switching.reads_last and switching.reads_step
    assert first.tolist() == [sum(u) <= 1 for u in rows]
    assert following.tolist() == [
        [sum(u) <= 1 and sum(map(int.__ne__, u, last)) <= 1 and (u[0], last[1]) != (1, 1) for u in rows]
        for last in rows
    ]


@pytest.mark.parametrize("modes", [3, 40])
def test_a_compiled_rule_is_read_as_it_is_now(modes):
    reach = 0
    near = jax.jit(lambda u, last: jnp.abs(u - last) <= reach)
    switching = jaxsl.Switching(rules=[near])
    assert switching.allowed(system(range(modes)), 0)[1].sum() == modes
    reach = 1
    assert switching.allowed(system(range(modes)), 0)[1].sum() == 3 * modes - 2


def test_without_inputs_a_rule_gets_the_numbers_of_the_modes():
    modes = jaxsl.System([lambda x: x] * 3)
    first, following = jaxsl.Switching(rules=[lambda u, last: u == [1, 2, 0][last]]).allowed(modes, 0)
    assert first.all() and np.argwhere(following).tolist() == [[0, 1], [1, 2], [2, 0]]


@pytest.mark.parametrize(
    ("rule", "options", "message"),
    [
        (lambda u: u > 2, {}, "No mode meets the switching rules\\."),
        (lambda u, step: u > step, {}, "at step 2"),
        (lambda u, last: u > last, {}, "step 0 of a repeat"),
        (lambda u, last: u > last + 2, {"goal": jaxsl.Goal("settle")}, "second period"),
        (lambda step: step > -1, {"goal": jaxsl.Goal("settle")}, "no patterns"),
        (lambda u: u - 1, {}, "true or false"),
        (lambda mode: True, {}, "u, last or step"),
        (lambda u, last: u[2] >= last[0], {"inputs": np.ones((40, 2))}, "IndexError"),
        (lambda u, last: bool(u >= last), {"inputs": range(2000)}, "4,000,000 pairs"),
    ],
)
def test_bad_rules_are_refused(rule, options, message):
    with pytest.raises(jaxsl.InputError, match=message):
        problem(switching=jaxsl.Switching(rules=[rule]), **options)


def test_a_rule_that_lasts_one_pattern_is_enough_for_reach():
    assert problem(jaxsl.Goal("reach", 3), switching=jaxsl.Switching(rules=[lambda u, last: u > last])).switching


def test_switching_that_limits_nothing_is_dropped():
    assert problem(switching=jaxsl.Switching()).switching is None
    assert problem(switching=jaxsl.Switching(dwell=2)).switching.dwell == 2


def test_settle_needs_a_target_which_may_be_conditions_alone():
    settled = problem(jaxsl.Goal("settle"), target=None, where=[lambda x: 1 - x[0] ** 2])
    assert settled.within_safe(settled.target).widths.tolist() == [4]
    with pytest.raises(jaxsl.InputError, match="needs a target"):
        problem(jaxsl.Goal("settle"), target=None)
    with pytest.raises(jaxsl.InputError, match="steps means nothing"):
        jaxsl.Goal("settle", 3)
