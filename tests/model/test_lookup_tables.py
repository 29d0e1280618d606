"""Ranges, [definitions], [linear] and [switching] mean what their spelled-out forms do."""

import math
import re
from fractions import Fraction
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsl

DYNAMICS = '[dynamics]\nx1 = "x2"\nx2 = "u - x1"'
SETTLE = '"settle"\n[target]\nwhere = '


def assert_same_proof(short, spelled, **options):
    first, second = jaxsl.synthesize(short, **options), jaxsl.synthesize(spelled, **options)
    assert first.verdict == second.verdict == "proved"
    states = np.random.default_rng(0).uniform(short.safe.low, short.safe.high, (1000, 2))
    modes = first.controller.plan(states)
    assert len(np.unique(modes)) > 1 and np.array_equal(modes, second.controller.plan(states))
    assert np.array_equal(first.proved, second.proved) and np.array_equal(first.impossible, second.impossible)


def test_the_tutorial_with_definitions_and_ranges_gives_the_same_cells(load):
    tutorial = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text("utf-8")
    spelled = re.search(r"```toml\n(# boiler.toml.*?)```", tutorial, re.DOTALL)[1]
    short = spelled.replace("= [0, 1]", "= { from = 0, to = 1, count = 2 }")
    short = short.replace("inflow*pump", "feed").replace("(temperature - cold)", "excess")
    short += '[definitions]\nfeed = "inflow*pump"\nexcess = "temperature - cold"\n'
    assert (short.count("count"), short.count("feed"), short.count("excess")) == (2, 3, 3)
    assert_same_proof(load(short), load(spelled))


def test_a_linear_table_gives_the_same_cells(spring):
    common = ("[0, 1]", "[-1, 0, 1]", "[goal]", "[start]\nx1 = [-0.3, 0.3]\nx2 = [-0.3, 0.3]\n[goal]")
    short = spring(DYNAMICS, '[linear]\nA = [[0, 1], [-1, "-m/4"]]\nB = [[0], [2]]\nc = [0, 0.1]', *common)
    assert_same_proof(short, spring("u - x1", "-x1 - 0.5*x2 + 2*u + 0.1", *common), cells=60)


@pytest.mark.parametrize(("states", "inputs"), [(1, 0), (1, 2), (3, 1), (3, 2)])
def test_a_linear_table_is_the_matrix_product(states, inputs, load, rates):
    generator = np.random.default_rng(states + inputs)
    a, b, c, x = (generator.integers(-2, 3, shape) for shape in ((states, states), (states, inputs), states, states))
    lines = [f"states = {[f'x{i}' for i in range(states)]}", "period = 1", 'goal.kind = "stay"']
    lines += [f"safe.x{i} = [0, 1]" for i in range(states)] + [f"inputs.u{i} = [0, {i + 2}]" for i in range(inputs)]
    lines += [
        f"linear.{key} = {part.squeeze().tolist()}" for key, part in zip("ABc", (a, b, c), strict=True) if part.size
    ]
    assert rates(load("\n".join(lines)), x)[0].tolist() == (a @ x + b @ (np.arange(inputs) + 2) + c).tolist()


def test_a_range_holds_the_decimals_that_it_names():
    values = jaxsl.load_problem("pole").system.inputs[:, 0].tolist()
    assert values == [float(f"{5 * i}e-2") for i in range(-200, 201)]
    assert jaxsl.load_problem("engine").system.inputs[5 * 31 + 7].tolist() == [0, 0.57]


def test_definitions_serve_sets_too(spring):
    definitions = '[definitions]\nhalf = "1/m"\nenergy = "x1^2 + x2^2"\ninside = "energy <= half"\n[dynamics]'
    problem = spring("[dynamics]", definitions, '"stay"', SETTLE + '["inside", "-half <= x1 <= x2"]\nx2 = [0, "half"]')
    assert [float(margin(np.array([0.25, 0.5]))) for margin in problem.where] == [0.1875, 0.75, 0.25]
    assert problem.target.high.tolist() == [math.inf, 0.5]


def test_each_player_has_definitions_of_its_own():
    game = jaxsl.load_problem("tag-chase", ["pursuer.definitions.k=2", "evader.definitions.k=3", "evader.dynamics.x=k"])
    assert game.evader.system.field(0)(np.zeros(2))[0] == 3


def test_a_symmetric_range_is_a_bound_and_infinity_has_many_spellings(spring):
    sets = "[disturbance]\nx2 = [-0.1, 0.1]\n[measurement]\nx1 = [-.01, .01]\n[[avoid]]\nx1 = [.5, Inf]\n"
    problem = spring("[goal]", sets + 'x2 = ["-Inf", np.inf]\n[goal]')
    assert (problem.disturbance.tolist(), problem.measurement.tolist()) == ([0, 0.1], [0.01, 0])
    assert (problem.avoid[0].low.tolist(), problem.avoid[0].high.tolist()) == ([0.5, -math.inf], [math.inf] * 2)


TENTH = Fraction(1, 10)
RULES = {
    "abs(u - last(u)) <= 0.1": lambda u, last: abs(u - last) <= TENTH,
    "abs(u - last(u)) == 0.1": lambda u, last: abs(u - last) == TENTH,
    "abs(u - last(u)) < 0.1": lambda u, last: u == last,
    "abs(u - last(u)) < 0.1000000001": lambda u, last: abs(u - last) <= TENTH,
    "u + last(u) - 0.3 != 0": lambda u, last: u + last != 3 * TENTH,
    "-0.2 <= (u - last(u))/0.1/10 < 0.3": lambda u, last: -2 * TENTH <= u - last < 3 * TENTH,
    "(u - last(u))^2 >= 0.04": lambda u, last: abs(u - last) >= 2 * TENTH,
    "mod(u - last(u), 0.3) == 0": lambda u, last: (u - last) % (3 * TENTH) == 0,
    "floor(u/0.1) > 10*last(u) - 1": lambda u, last: u >= last,
    "sign(u - last(u) - 0.1) == 0 or not last(u) < 1": lambda u, last: u - last == TENTH or last == 1,
    "last(u) == 0 or u/last(u) <= 3": lambda u, last: last == 0 or u / last <= 3,
    "if(u > 0, triple, 0) <= last(triple) + 0.3": lambda u, last: max(u, 0) <= last + TENTH,
}


@pytest.mark.parametrize("rule", RULES)
def test_a_rule_means_what_it_does_in_exact_decimals(rule, spring):
    tables = f'[definitions]\ntriple = "3*u"\n[switching]\nrules = ["{rule}"]\n[goal]'
    problem = spring("[0, 1]", "{ from = -1, to = 1, count = 21 }", "[goal]", tables)
    first, following = problem.switching.allowed(problem.system, 0)
    exact = [TENTH * i for i in range(-10, 11)]
    assert first.all() and following.tolist() == [[RULES[rule](u, last) for u in exact] for last in exact]


def test_the_converter_climbs_its_staircase():
    problem = jaxsl.load_problem("multilevel")
    counts = [[int(table.sum()) for table in problem.switching.allowed(problem.system, step)] for step in range(16)]
    assert counts == [[math.comb(8, closed), 8 * math.comb(8, closed)] for closed in [*range(8), *range(8, 0, -1)]]


def test_rules_name_the_modes_of_a_system_without_inputs():
    problem = jaxsl.load_problem("boost", ["switching.dwell=3", "switching.rules=mode == open or last(mode) == open"])
    assert problem.switching.dwell == 3
    assert problem.switching.allowed(problem.system, 0)[1].tolist() == [[False, True], [True, True]]
    assert jaxsl.load_problem("boost", ["switching={dwell = 1, rules = []}"]).switching is None


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        (("[0, 1]", "{ from = 0, to = 1, count = 1 }"), "count of 2 or more"),
        (("[0, 1]", "{ from = 0, to = 1, count = 1e9 }"), "4,096"),
        (("[0, 1]", "{ from = 0, to = 1, step = 0.1 }"), "count includes both ends"),
        (("[goal]", '[definitions]\na = "b"\nb = "a"\n[goal]'), "'b' is not defined yet"),
        (("[goal]", '[definitions]\nm = "1"\n[goal]'), "already means"),
        (('"stay"', SETTLE + '"a >= 0"\n[definitions]\na = "u*x1"'), "'a' depends on the inputs"),
        (('"stay"', SETTLE + '"x1 > 0"'), "sets are closed"),
        (('"stay"', SETTLE + '"x1 >= 0 or x2 >= 0"'), r"max\(a, b\)"),
        (("[goal]", "[linear]\nA = 1\n[goal]"), "not both"),
        ((DYNAMICS, "[linear]\nA = [[0, 1], [-1, 0]]"), r"linear\.B' is missing"),
        ((DYNAMICS, "[linear]\nA = [[0, 1], [-1, 0,5]]\nB = [0, 1]"), "2 rows.*2 columns.*point"),
        ((DYNAMICS, "[linear]\nA = [[0, 1], [-1, 0]]\nB = [[0, 1]]"), "2 rows.*1 column"),
        ((DYNAMICS, "[linear]\nC = [1, 0]"), "outputs"),
        (("[goal]", '[switching]\nrules = ["x1 <= u"]\n[goal]'), "depends on the states"),
        (("[goal]", '[switching]\nrules = ["u - last(u)"]\n[goal]'), "no comparison"),
        (("[goal]", '[switching]\nrules = ["last(last(u)) == u"]\n[goal]'), "last takes an input"),
        (("[goal]", '[switching]\nrules = ["u > 1"]\n[goal]'), "No mode meets"),
        (("m = 2", 'step = 2\n[switching]\nrules = ["u <= step"]'), "Rename"),
        (("[goal]", "[switching]\ndwell = 0.5\n[goal]"), "counts periods"),
    ],
)
def test_mistakes_in_the_tables_are_named(edits, message, spring):
    with pytest.raises(jaxsl.InputError, match=message):
        spring(*edits)


def test_a_game_refuses_switching():
    with pytest.raises(jaxsl.InputError, match="not supported in games"):
        jaxsl.load_problem("tag-chase", ["pursuer.switching.dwell=2"])


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("not (sqrt(u - 0.15) > 0.3)", [0.2]),
        ("sqrt(u - 0.15) != 1", [0.2, 0.3]),
        ("if(sqrt(u - 0.15) > 0.3, 0, 1) == 1", [0.2]),
        ("u == 0 or not (sqrt(u - 0.15) > 0.3)", [0, 0.2]),
        ("not (u > 0 and sqrt(u - 0.15) > 0.3)", [0, 0.2]),
        ("u == 0 or not (sqrt(-1) > 0)", [0]),
        ("u + (0.3 - 0.1 - 0.2) >= 0", [0, 0.1, 0.2, 0.3]),
        ("u >= 100000.1 - 100000", [0.1, 0.2, 0.3]),
        ("u == floor(0.3/0.1)/10", [0.3]),
        ("u == if(0.1 + 0.2 == 0.3, 0.1, 0)", [0.1]),
        ("if(0.1 + 0.2 == 0.3, u, -u) >= 0.2 or u == 0", [0, 0.2, 0.3]),
        ("if(0.1 + 0.2 > 0.3, 1, u) >= 0.2", [0.2, 0.3]),
        ("if(0.3 - 0.1 - 0.2, u > 0.1, u <= 0.1)", [0, 0.1]),
        ("u == 0 or if(sqrt(-1) > 0, u, 2*u) > 0", [0]),
        ("u == 0 or not if(sqrt(-1), u < 0, u < 0)", [0]),
        ("if(m > 2, step + last(u), u) >= 0.2", [0.2, 0.3]),
        ("sqrt(u - 0.1 - 0.2) >= 0", [0.3]),
        ("u <= min(0.1, 1e20)", [0, 0.1]),
        ("clip(u, -1e20, 1e20) <= 0.1", [0, 0.1]),
    ],
)
def test_rules_with_undefined_or_constant_parts(spring, rule, expected):
    values = [0, 0.1, 0.2, 0.3]
    problem = spring("u = [0, 1]", f"u = {values}", "[goal]", f'[switching]\nrules = ["{rule}"]\n[goal]')
    assert problem.switching.allowed(problem.system)[0].tolist() == [value in expected for value in values]


def test_a_constant_choice_in_a_definition_has_slack_in_rules_alone(spring, rates):
    definitions = '[definitions]\non = "if(0.1 + 0.2 == 0.3, u == 1, u == 0)"\npush = "if(m > 2, sqrt(x1), u)"\n'
    rules = '[switching]\nrules = ["last(on) or last(push) < push"]\n[goal]'
    problem = spring("[goal]", definitions + rules, '"u - x1"', '"on + 2*push"')
    assert problem.switching.allowed(problem.system)[1].tolist() == [[False, True], [True, True]]
    assert rates(problem, [-1, 0])[0, 1] == 2


@pytest.mark.parametrize(
    ("table", "matrix"),
    [
        ('x2 = "m/10"\nx1 = 0.1', [[0.1, 0], [0, 0.2]]),
        ('x2 = "u*x1"', [[0], [0.5]]),
        ("x1 = 0\nx2 = 0.2", [[0], [0.2]]),
        ("x1 = [0.1]\nx2 = [0.2]", [[0.1], [0.2]]),
    ],
)
def test_one_number_per_state_is_independent_noise(spring, table, matrix):
    problem = spring('"stay"', f'"stay"\nsteps = 1\nrisk = 0.1\n[noise]\n{table}')
    with jax.enable_x64(True):
        assert problem.system.diffusion(1)(np.array([0.5, 0])).tolist() == matrix


def test_noise_that_looks_like_a_range_gets_a_warning(spring):
    noisy = '"stay"\nsteps = 1\nrisk = 0.1\n[noise]\nx1 = '
    with pytest.warns(UserWarning, match="not as a range"):
        spring('"stay"', noisy + "[-0.1, 0.1]")
    assert not spring('"stay"', noisy + "[0.1, -0.1]").warnings


def test_a_definition_shows_how_far_its_comparison_reaches(spring, rates):
    with pytest.raises(jaxsl.InputError, match="parentheses"):
        spring("[goal]", '[definitions]\na = "x1 + u == 1"\n[goal]')
    problem = spring("[goal]", '[definitions]\na = "(x1 + u == 1)"\n[goal]', '"u - x1"', '"a"')
    assert rates(problem, [0, 0], [1, 0])[:, 1].tolist() == [1, 0]
