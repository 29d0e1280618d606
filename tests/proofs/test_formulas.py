"""Formulas from end to end, on a walker that moves by −0.9, 0 or 0.9 in a period."""

import copy
import dataclasses
import itertools

import numpy as np
import pytest

import jaxsl
from jaxsl import Box, Goal, Problem, System

WALKER = System(lambda x, u: u + 0 * x, [-0.9, 0.0, 0.9])
REGIONS = {"left": Box([0.5], [2.5]), "right": Box([7], [9.5]), "middle": Box(where=[lambda x: 1 - (x[0] - 5) ** 2])}


def mission(formula, regions=REGIONS, system=WALKER, **fields):
    goal = Goal("formula", formula=formula, safety="sampled")
    return Problem(system=system, period=1, safe=Box([0], [10]), regions=regions, goal=goal, cells=50, **fields)


@pytest.mark.parametrize(
    ("formula", "visits"),
    [
        ("G F left & G F right", {"left": 3, "right": 3}),
        ("F(right & F(left & X left))", {"right": 1, "left": 1}),
        ("G F middle & G(middle -> F left)", {"middle": 3, "left": 3}),
        ("F left & F G right", {"left": 1, "right": 1}),
    ],
)
def test_missions_are_proved_and_carried_out(formula, visits):
    problem = mission(formula, start=Box([3], [4]), measurement=0.05, disturbance=0.05)
    result = jaxsl.synthesize(problem)
    runs = jaxsl.simulate(result.controller, problem, runs=30)
    assert result.verdict == "proved" and runs.promises_kept and not runs.unserved.any()
    assert all(runs.visits[name].min() >= count for name, count in visits.items())
    assert "F G" not in formula or np.all(runs.states[:, -50:] >= 7)
    with pytest.raises(jaxsl.InputError, match="`step`"):
        result.controller.plan([3.5])


def test_a_wall_that_no_step_can_clear_refutes():
    result = jaxsl.synthesize(mission("G F right & G !middle", start=Box([1], [2])))
    assert result.verdict == "refuted" and result.proved[35:45].all() and not result.proved[:30].any()


def test_the_safe_set_binds_only_until_the_formula_is_true():
    drifter = System(lambda x, u: u + 0 * x, [0.7, 0.8, 0.9])
    claims = {"F right": "proved", "F right & G !left": "refuted", "F left | G !left": "proved"}
    for formula, verdict in claims.items():
        assert jaxsl.synthesize(mission(formula, system=drifter, start=Box([3], [4]))).verdict == verdict


def test_a_region_thinner_than_a_cell_is_neither_missed_nor_counted():
    thin = {"thin": Box([5.05], [5.1])}
    for formula in ("G !thin", "F thin"):
        result = jaxsl.synthesize(mission(formula, thin, start=Box([5.01], [5.15])))
        assert result.verdict == "unknown" and "No whole cell is in 'thin'" in " ".join(result.advice)


def test_an_error_of_measurement_blurs_the_edges_of_a_region():
    """A state measured at 6.75 may be in the region, and one measured at 7.25 may be outside it."""
    for formula, measured in (("!right", 6.75), ("right", 7.25)):
        sharp, blurred = (jaxsl.synthesize(mission(formula, measurement=e)).controller for e in (0, 0.3))
        assert sharp.step([measured])[2] and blurred.step([measured])[::2] == (-1, False)


@pytest.mark.parametrize("formula", ["G !middle", "F left", "F(right & X X !right)", "right U left"])
def test_simulate_notices_when_the_formula_is_another(formula):
    problem = mission("F right", start=Box([3], [4]))
    controller = jaxsl.synthesize(problem).controller
    other = dataclasses.replace(problem, goal=dataclasses.replace(problem.goal, formula=formula))
    assert jaxsl.simulate(controller, other, runs=5).missed.all()


def test_the_plot_names_the_regions():
    figure = jaxsl.plot(jaxsl.synthesize(mission("G F left & G F middle")))
    assert {text.get_text() for text in figure.axes[0].texts} == set(REGIONS)
    assert "regions" in {text.get_text() for text in figure.legends[0].get_texts()}


def test_after_a_round_the_controller_heads_for_the_next_region_at_once():
    """The lowest mode goes right, and it would serve too."""
    regions = {"left": jaxsl.Box([1], [2]), "right": jaxsl.Box([6], [7])}
    for inputs, formula in itertools.product([[0.3, -0.3], [-0.3, 0.3]], ["GF left & GF right", "GF right & GF left"]):
        system, goal = jaxsl.System(lambda x, u: x + u, inputs), jaxsl.Goal("formula", formula=formula)
        problem = jaxsl.Problem(system=system, time="discrete", safe=jaxsl.Box([0], [8]), regions=regions, goal=goal)
        controller, x, memory, path = jaxsl.synthesize(problem, cells=256).controller, np.array([4.05]), None, []
        for _ in range(100):
            mode, memory, _ = controller.step(x, memory)
            path.append((x := x + inputs[int(mode)])[0])
        assert 1.7 < min(path) < 2 and 6 < max(path) < 6.3


def test_the_regions_of_a_problem_cannot_be_changed_behind_its_text():
    problem = jaxsl.load_problem("patrol")
    name = next(iter(problem.regions))
    with pytest.raises(TypeError):
        problem.regions[name] = problem.safe
    assert dataclasses.replace(problem, regions={**problem.regions, name: problem.safe}).source is None
    assert list(copy.deepcopy(problem.regions)) == list(problem.regions)
