"""The checker's enclosures hold the paths that SciPy finds, under hostile disturbances and parameters."""

import json
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxsl.checker import run
from jaxsl.checker.claim import plant_of
from jaxsl.checker.flow import UnboundedError, follow
from jaxsl.checker.slabs import follow_slab
from jaxsl.checker.walls import walled
from jaxsl.model.files.problem_file import parse_problem
from jaxsl.model.source import Source
from jaxsl.numerics.precision import float64
from jaxsl.proofs.statement import stated

FORM = """
states = ["x", "y"]
period = {period}
{top}
inputs.u = [-1, 1]
dynamics = {{ x = "{0}", y = "{1}" }}
safe = {{ x = [-3, 3], y = [-3, 3] }}
goal.kind = "stay"
"""


def plant_for(*rates, period=0.3, top=""):
    problem = parse_problem(Source(FORM.format(*rates, period=period, top=top)))
    said = json.loads(float64(stated)(problem).tobytes())
    return plant_of(said, said["plants"][0], [(-3.0, 3.0)] * 2)


def wrap(x):
    return (x + 3) % 6 - 3


PUSHED = "disturbance = { x = 0.05, y = 0.1 }"
CASES = {
    "curved": (("y", "-sin(x) + y*(1 - x^2) + u"), PUSHED, lambda x, y, u, p: [y, -np.sin(x) + y * (1 - x * x) + u]),
    "rotation": (("9*y", "-9*x + u"), PUSHED, lambda x, y, u, p: [9 * y, -9 * x + u]),
    "kinks": (("abs(y) - x", "min(x, u) - y"), "", lambda x, y, u, p: [abs(y) - x, min(x, u) - y]),
    "jump": (("y", "u - 0.3*sign(y)"), "", lambda x, y, u, p: [y, u - 0.3 * np.sign(y)]),
    "seam": (("4*u", "x - y"), 'periodic = ["x"]', lambda x, y, u, p: [4 * u, wrap(x) - y]),
    "uncertain": (("p*y", "u - p^2*x"), "uncertain.p = [0.5, 1]", lambda x, y, u, p: [p * y, u - p * p * x]),
}


@pytest.mark.parametrize("name", CASES)
def test_paths_stay_in_their_enclosures(name):
    rates, top, field = CASES[name]
    generator = np.random.default_rng(0)
    with run._precise():
        plant = plant_for(*rates, top=top)
        for substeps in (3, 4, 16):
            low, modes = generator.uniform(-0.5, 0.5, 2) + [2 * (name == "seam"), 0], [1, 1, 0, 1]
            box = list(zip(low.tolist(), (low + 10 ** generator.uniform(-3, -1)).tolist(), strict=True))
            periods, times = list(follow(plant, box, modes, substeps)), np.linspace(0, 0.3 / substeps, 7)
            for _ in range(4):
                state, sign = [generator.choice(span) for span in box], generator.choice([-1, 1], 3)
                for mode, step in (
                    (mode, step) for mode, period in zip(modes, periods, strict=True) for step in period
                ):
                    sign = sign * generator.choice([1, 1, 1, 1, -1], 3)
                    push, extra = sign[:2] * np.array(plant.disturbance)[:, 1], (2 * mode - 1, 0.75 + sign[2] / 4)
                    rate = lambda _, z, push=push, extra=extra: field(*z, *extra) + push  # noqa: E731
                    path = solve_ivp(rate, times[[0, -1]], state, "DOP853", times, rtol=1e-11, atol=1e-12).y
                    state, sweep, end = path[:, -1], np.array(step.sweep), np.array(step.end)
                    assert np.all((sweep[:, :1] - 1e-9 <= path) & (path <= sweep[:, 1:] + 1e-9))
                    assert np.all((end[:, 0] - 1e-9 <= state) & (state <= end[:, 1] + 1e-9))
        assert np.ptp(end, axis=1).max() < 1.5


@pytest.mark.parametrize("sharp", [False, True])
def test_the_rest_holds_a_curve_that_is_steep_only_at_the_rim(sharp):
    with run._precise():
        linear = plant_for("x^8", "0").field(0).linearised([(-1.0, 1.0625), (0.0, 0.0)], sharp=sharp)
        assert all(linear.rest[0, 0].contains(x**8 - linear.matrix[0] * x) for x in np.linspace(-1, 1, 9).tolist())


def test_a_box_is_read_off_its_slab_as_tightly_as_it_is_followed():
    box, generator = [(0.5, 0.6), (1.0, 1.05)], np.random.default_rng(0)
    with run._precise():
        plant = plant_for("-0.3*x + sin(2*y)", "u - y^2", period=0.9, top=PUSHED)
        shared, (own,) = follow_slab(plant.field(1), 1, box, 32), follow(plant, box, [1], 32)
    assert plant.field(1).shares and np.array(shared.end) == pytest.approx(np.array(own[-1].end), abs=1e-6)
    for _ in range(8):
        push, start = generator.choice([-1, 1], 2) * [0.05, 0.1], [generator.choice(span) for span in box]
        rate = lambda _, z, push=push: [-0.3 * z[0] + np.sin(2 * z[1]), 1 - z[1] ** 2] + push  # noqa: E731
        end = solve_ivp(rate, (0, 0.9), start, "DOP853", rtol=1e-10).y[:, -1]
        assert all(low <= x <= high for x, (low, high) in zip(end, shared.end, strict=True))


def test_an_affine_flow_is_exact_however_stiff_or_long():
    with run._precise():
        ((step,),) = follow(plant_for("0.5*x + y", "-100000*(y - u)", period=0.1), [(0.0, 0.0), (1.0, 1.0)], [1], 1)
        assert np.array(step.end) == pytest.approx(np.array([[2 * math.expm1(0.05)] * 2, [1, 1]]), abs=1e-12)
        *_, last = follow(plant_for("2*pi*y", "-2*pi*x", period=1), [(1.0, 1.1), (0.0, 0.1)], [0] * 40, 8)
        assert np.array(last[-1].end) == pytest.approx(np.array([[1, 1.1], [0, 0.1]]), abs=1e-6)


def test_a_box_that_sticks_closes_in_on_the_jump():
    with run._precise():
        *_, last = follow(plant_for("y", "-0.3*sign(y)"), [(0.0, 0.0), (-0.05, 0.1)], [0] * 3, 16)
    assert -0.01 < last[-1].end[1][0] <= 0 <= last[-1].end[1][1] < 0.01


@pytest.mark.parametrize("rate", ["x^2*100", "log(x - 1)", "0*sqrt(x - 1.05)", "1/(x - 1.05)"])
def test_no_enclosure_is_given_for_a_path_that_blows_up_or_is_undefined(rate):
    with run._precise(), pytest.raises(UnboundedError):
        list(follow(plant_for(rate, "0"), [(1.0, 1.1), (0.0, 0.0)], [0], 64))


@pytest.mark.parametrize(
    ("rate", "stands"),
    [("-x", True), ("0", True), ("x - 0.001", False), ("-sqrt(abs(x))", False), ("if(x < 0, -1, 0)", False)],
)
def test_a_wall_stands_only_if_no_path_can_cross_it(rate, stands):
    """The last two rest on the wall, but have other solutions that leave it."""
    walls = [(0.0, 3.0), (-3.0, 3.0)]
    with run._precise():
        (period,) = follow(plant_for(rate, "0"), [(0.0, 0.1), (0.0, 0.0)], [0], 8)
        assert all(step.sweep[0][0] >= 0 for step in walled(period, walls)) == stands
