"""States that only count time lose no cell from period to period."""

import dataclasses
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import jaxsl
from jaxsl.abstraction.grid import clocks
from jaxsl.design.grids.clock_grids import fitted
from jaxsl.model.files.problem_file import parse_problem
from jaxsl.model.source import Source
from jaxsl.numerics.precision import float64
from jaxsl.reach.dynamics import dynamics_of

FAULTS = Path(__file__).parents[1] / "faults"
PLANT = """
states = ["x", "t"]
inputs.u = [-1, 1]
safe.x = [-2, 2]
"""


def problem_of(*lines):
    return parse_problem(Source(PLANT + "\n".join(lines)), "clock")


def timed(time, x, t, span, start, steps):
    goal = f'goal = {{ kind = "stay", steps = {steps} }}\nstart = {{ x = [-0.5, 0.5], t = [{start}, {start}] }}'
    return problem_of(time, f'dynamics = {{ x = "{x}", t = "{t}" }}', f"safe.t = {span}", goal)


def test_a_ramp_is_followed_to_the_end_of_its_clock(tmp_path):
    jaxsl.synthesize(jaxsl.load_problem(FAULTS / "clock.toml")).controller.save(tmp_path / "c.npz")
    controller = jaxsl.load_controller(tmp_path / "c.npz")
    assert controller.verdict == "proved" and jaxsl.simulate(controller, runs=20).promises_kept


@pytest.mark.parametrize(
    ("time", "x", "t", "span", "start"),
    [
        ("period = 0.1", "3*u + sin(x)", "1", [0, 6.13], 0),
        ("period = 0.3", "u", "-0.7", [100, 112.9], 112.9),
        ('time = "discrete"', "x/2 + u/2 + sin(t)/9", "t + 0.1", [-1, 5.13], -1),
    ],
    ids=["flow", "countdown", "map"],
)
def test_a_clock_is_proved_up_to_its_last_period_and_no_further(time, x, t, span, start):
    controller = jaxsl.synthesize(timed(time, x, t, span, start, 60), cells=(8, 245)).controller
    assert controller.verdict == "proved" and jaxsl.verify(controller, workers=1).verdict == "verified"
    assert jaxsl.synthesize(timed(time, x, t, span, start, 63), cells=(8, 245)).verdict == "refuted"


@pytest.mark.parametrize("time", ["period = 1", 'time = "discrete"'])
def test_a_phase_arrives_on_time(time):
    x, t = ("u + 0.01*t", "0.1") if "period" in time else ("x/2 + u/2 + 0.01*t", "t + 0.1")
    sets = "safe.t = [0, 6.283]\nstart = { x = [0, 0], t = [3, 3] }\ntarget.t = [2, 2.5]"
    goal = 'periodic = ["t"]\ngoal = { kind = "eventually", steps = 56 }'  # It takes 53.
    result = jaxsl.synthesize(problem_of(time, f'dynamics = {{ x = "{x}", t = "{t}" }}', sets, goal), cells=(16, 251))
    assert result.verdict == "proved" and jaxsl.verify(result.controller, workers=1).verdict == "verified"


@pytest.mark.parametrize("t", ["t + (x > 5)", "t + floor(x)", "t + 1 + u/9", "1.001*t + 1", "t + 1 + x/999", "1"])
def test_what_only_looks_like_a_clock_gets_equal_cells(t):
    problem = timed('time = "discrete"', "u", t, [0, 20], 0, 5)
    assert jaxsl.synthesize(problem, cells=(2, 80)).controller.grid.uneven is None


@pytest.mark.parametrize("rate", [0.7, -0.7])
@pytest.mark.parametrize("more", ["", 'periodic = ["t"]', "measurement.t = 1e-4\ndisturbance.t = 1e-4"])
def test_landings_hold_the_exact_images_and_half_of_them_are_one_cell(rate, more):
    dynamics = f'dynamics = {{ x = "u", t = "{rate}" }}'
    problem = problem_of("period = 0.1", dynamics, 'safe.t = [-1, 2.3]\ngoal.kind = "stay"', more)
    traced = float64(dynamics_of)(problem)
    grid = float64(fitted)(problem, traced, (32, 64), recount=True)
    first, last = float64(clocks.landings)(problem, traced, grid)[1].astype(int).tolist()
    edges, count = list(map(Fraction, grid.edges[1])), grid.cells[1]
    error = 2 * Fraction(problem.measurement[1] + grid.wrap_error[1]) + Fraction(problem.disturbance[1]) * Fraction(0.1)

    def edge(index):
        if problem.periodic:
            return edges[index % count] + index // count * (edges[-1] - edges[0])
        return -np.inf if index < 0 else np.inf if index > count else edges[index]

    for cell in range(count):
        low, high = (end + Fraction(rate) * Fraction(0.1) for end in edges[cell : cell + 2])
        assert edge(first[cell]) <= low - error and high + error < edge(last[cell] + 1)
    assert grid.size <= 32 * 64 and np.mean(np.equal(first, last)) > 0.45


@pytest.mark.parametrize(
    ("step", "sensor", "push"),
    [(1.9375 - 1e-12, 0, 0), (2.1, 0.1, 0), (2.1, 0, 0.2)],
    ids=["rounding", "sensor", "disturbance"],
)
def test_landings_hold_on_edges_that_were_not_fitted_to_the_errors(step, sensor, push):
    """In each case, that error alone takes the first cell's image over the edge at 1.9375."""
    lines = f'dynamics = {{ x = "u", t = "t + {step!r}" }}\nmeasurement.t = {sensor}\ndisturbance.t = {push}'
    problem = problem_of('time = "discrete"', lines, 'safe.t = [1000000, 1000004]\ngoal.kind = "stay"')
    edges = 1e6 + np.array([0, 1, 1.9375, 3, 4])
    grid = dataclasses.replace(problem.grid((1, 4)), uneven=np.concatenate([[-2, 2], edges]))
    first = float64(clocks.landings)(problem, float64(dynamics_of)(problem), grid)[1][0, 0]
    lowest = Fraction(edges[0]) + Fraction(step) - 2 * Fraction(sensor) - Fraction(push)
    assert first == 1 and Fraction(edges[1]) <= lowest < Fraction(edges[2])
