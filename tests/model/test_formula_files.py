"""Maps, conditions in sets, costs, regions and formulas, as files and Python state them."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxsl
from jaxsl import Ball, Box, Goal, InputError
from jaxsl.model.formula import parse

MISSION = '"formula"\nformula = "G F a"\n[regions]\na = { x1 = [0, 1] }\nb = { where = ["x1 + x2 <= 0"] }'
TARGET = '"eventually"\ncost = "u^2 + abs(x1)"\n[target]\nx1 = [0, 1]'


def test_discrete_time_has_a_period_of_one_and_sampled_safety(spring):
    problem = spring("period = 0.1", 'time = "discrete"')
    assert (problem.discrete, problem.period, problem.goal.continuous) == (True, 1, False)
    assert not spring().discrete


def test_every_set_takes_conditions(spring):
    extra = '[[avoid]]\nwhere = "x1^2 + x2^2 <= 0.25"\n[start]\ncenter = [0, 0]\nradius = 1\nwhere = ["x1 >= 0.5"]\n'
    problem = spring("[goal]", f'where = ["x1 + x2 <= 1"]\n{extra}[goal]')
    states = np.array([[0.1, 0.1], [0.6, 0], [0.9, 0.9]])
    inside = [(problem.margin(s)(states) >= 0).tolist() for s in (problem.safe, *problem.avoid, problem.start)]
    assert inside == [[True, True, False], [True, False, False], [False, True, False]]


def test_conditions_outlast_periodic_states_and_need_no_shape(spring):
    problem = dataclasses.replace(spring(), periodic=["x1"], avoid=[Box(where=[lambda x: x[0] >= 0.5])])
    assert (problem.margin(problem.avoid[0])(np.array([[2.6, 0], [2.4, 0]])) >= 0).tolist() == [True, False]


def test_a_problems_own_where_joins_the_targets_and_can_be_replaced(spring):
    target = Ball([0, 0], 1, where=[lambda x: x[0]])
    problem = dataclasses.replace(spring(), goal=Goal("eventually"), target=target, where=[lambda x: x[1]])
    changed = dataclasses.replace(problem, where=[lambda x: -x[1]])
    for variant, values in ((problem, [1, 2]), (dataclasses.replace(problem), [1, 2]), (changed, [1, -2])):
        assert [condition(np.array([1.0, 2.0])) for condition in variant.target.where] == values


def test_a_cost_reads_the_state_and_the_inputs_or_the_mode(spring):
    modes = "[modes.off]\nx1 = 0\nx2 = 0\n[modes.on]\nx1 = 1\nx2 = 0\n"
    field = '[inputs]\nu = [0, 1]\n\n[dynamics]\nx1 = "x2"\nx2 = "u - x1"'
    for problem in (spring('"stay"', TARGET), spring('"stay"', TARGET, "u^2", "(mode == on)", field, modes)):
        with jax.enable_x64(True):
            assert [problem.cost(mode)(np.array([-0.5, 0])) for mode in (0, 1)] == [0.5, 1.5]


@pytest.mark.parametrize(
    ("text", "bracketed"),
    [
        ("G F a & GF b", "G F a & G F b"),
        ("!a U b & a", "(!a U b) & a"),
        ("a | b && a -> b -> a", "(a | (b & a)) -> (b -> a)"),
        ("G a U b W X true", "G a U (b W X true)"),
    ],
)
def test_operators_bind_as_usual(text, bracketed):
    assert str(parse(text, "ab")) == bracketed


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("[]<>a && <>[ ]!b", "G F a & F G !b"),
        ("[](a-><>b)", "G(a -> F b)"),
        ("□◇a ∧ ◻\ufe0f¬b", "G F a & G !b"),
        ("¬a∧b∨a→○⊤", "!a & b | a -> X true"),
        ("not a and b or a", "!a & b | a"),
        ("NOT a AND True", "!a & true"),
        (r"~a /\ b \/ a => b", "!a & b | a -> b"),
        ("always eventually a and always (a implies next b)", "G F a & G(a -> X b)"),
        ("(eventually a) or not a until b", "F a | !a U b"),
    ],
)
def test_operators_may_be_spelt_as_in_other_tools(text, plain):
    assert parse(text, "ab") == parse(plain, "ab")


def test_a_region_keeps_a_name_that_is_also_an_operators():
    assert str(parse("F next & not or", ["next", "or"])) == "F next & !or"


def test_a_formula_in_other_signs_is_stored_verified_and_exported(tmp_path):
    fields = {"safe": Box([0], [10]), "regions": {"top": Box([7], [10]), "bay": Box([0], [3])}, "time": "discrete"}
    system = jaxsl.System(lambda x, u: x + u, inputs=[-1.0, 1.0])
    plain, other = (
        jaxsl.synthesize(jaxsl.Problem(system=system, goal=Goal("formula", formula=text), **fields), cells=40)
        for text in ("G F top & G F bay", r"□◇top /\ []<>bay")
    )
    other.controller.save(tmp_path / "c.npz")
    stored = jaxsl.load_controller(tmp_path / "c.npz")
    assert (stored.formula, stored.duties) == (r"□◇top /\ []<>bay", plain.controller.duties)
    assert np.array_equal(plain.proved, other.proved) and jaxsl.verify(stored, workers=1).verdict == "verified"
    stored.export(tmp_path / "c.c")
    assert r"top \057\134 []<>bay" in (tmp_path / "c.c").read_text("utf-8")


@pytest.mark.parametrize(
    ("old", "new", "hint"),
    [
        ("G F a", "never a", "Write G !"),
        ("G F a", "a + b", r"Write \|"),
        ("G F a", "a and or b", "has 'or' where a region"),
        ("G F a", "always a implies eventually b", "how far 'always' reaches"),
        ("G F a", "always not a or eventually b", "how far 'always' reaches"),
        ("G F a", "always not (a) or b", "how far 'always' reaches"),
        ("G F a", "eventually a and next b", "how far 'eventually' reaches"),
        ("G F a", "always not a or b", "how far 'always' reaches"),
        ("G F a", "eventually a and b", "how far 'eventually' reaches"),
        ("G F a", "eventually a and always b", "how far 'eventually' reaches"),
        ("G F a", "eventually a and eventually b", "how far 'eventually' reaches"),
        ("G F a", "always (not a) or (eventually b)", "how far 'always' reaches"),
        ("G F a", "always (not a) or eventually b", "how far 'always' reaches"),
        ("G F a", "always eventually a and eventually b", "how far 'eventually' reaches"),
        ("G F a", "a R b", r"b W \(a & b\)"),
        ("G F a", "GFa", "G F a, with spaces"),
        ("G F a", "F[0,3] a", "no time bounds"),
        ("G F a", "F x1 >= 1", "regions only"),
        ("G F a", "F aa", "one of: a, b"),
        ("G F a", "G (a", "ends where"),
        ("G F a", "!" * 100 + "a", "nested"),
        ("b = {", "G = {", "cannot be named"),
        ('formula = "G F a"', "", "needs goal.formula"),
        ("G F a", "", "needs goal.formula"),
        ('"formula"\nformula = "G F a"', '"stay"', "Regions mean nothing"),
        ("[regions]", "cost = 1\n[regions]", "goal.cost means nothing"),
        ("[regions]", "[target]\nx1 = [0, 1]\n[regions]", "takes no target"),
        ("period = 0.1", 'time = "descrete"', "'discrete'"),
        ("m = 2", 'time = "discrete"', "Move it above"),
    ],
)
def test_mistakes_are_named(spring, old, new, hint):
    with pytest.raises(InputError, match=hint):
        spring('"stay"', MISSION, old, new)


def test_what_would_be_read_in_another_order_or_not_at_all_is_refused(spring):
    field = '[inputs]\nu = [0, 1]\n\n[dynamics]\nx1 = "x2"\nx2 = "u - x1"'
    numbered = '[modes.1]\nx1 = 0\nx2 = 0\n[modes.2]\nx1 = 1\nx2 = 0\n[switching]\nrules = ["mode != 1"]'
    linear = "[inputs]\nu = [0]\nv = [1]\n[linear]\nA = [[0, 1], [0, 0]]\nB = [[1, 0], [0, 1]]"
    for edits, overrides, hint in [
        ((field, numbered), [], "count from 0"),
        ((field, linear), ["inputs={v=[1], u=[0]}"], "Keep that order"),
        ((), ["inputs.U=[3, 4]"], "nothing reads"),
        (("u - x1", "x1.^2.^3"), [], "chain of powers"),
    ]:
        with pytest.raises(InputError, match=hint):
            spring(*edits, overrides=overrides)
    assert spring("u - x1", "x1.^(2^3)", overrides=["inputs.w=[1, 2]", "dynamics.x1=w"]).system.modes == 4
