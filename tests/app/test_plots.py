"""Plots in one to twelve dimensions show the cells, the tiles, the modes and the sets that they should."""

import base64
import dataclasses
import io
import pickle
import re

import jax.numpy as jnp
import numpy as np
import pytest
from handmade import controller_on, random_controller, random_mission
from matplotlib.figure import Figure
from PIL import Image

import jaxsl
from jaxsl import Ball, Box, Goal, InputError, Problem, System
from jaxsl.app.plots.entry import scene_of


def key(figure, number=0):
    return {text.get_text() for text in figure.legends[number].get_texts()}


def drawn(axes, role):
    return np.vstack([line.get_xydata() for line in axes.lines if line.get_gid() == role])


def result_of(problem, controller, impossible=None):
    impossible = np.zeros(controller.partition.size, bool) if impossible is None else impossible
    return jaxsl.Result(problem, controller, impossible, None, "tiles", 1, {}, (), {})


def pixel_centers(panel):
    rows, columns = panel.layer[0].shape
    left, right, bottom, top = panel.extent
    across, up = left + (np.arange(columns) + 0.5) / columns * (right - left), (np.arange(rows) + 0.5) / rows
    return np.stack(np.meshgrid(across, bottom + up * (top - bottom)), axis=-1)


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_results_and_simulations(size, tmp_path):
    sets = {"safe": Box([-1] * size, [1] * size), "avoid": [Ball([0.9] * size, 0.05)]}
    start = Box([-0.3] * size, [0.1] * size) if size != 3 else None
    problem = Problem(system=System([lambda x: -x]), period=1, goal=Goal("stay", safety="sampled"), start=start, **sets)
    result = jaxsl.synthesize(problem, cells=6)
    figure = jaxsl.plot(result, tmp_path / "cells.png")
    assert len(figure.axes) == (1 if size < 3 else 3) and {"proved", "safe set", "runs"} <= key(figure)
    assert ("start set" in key(figure)) == (start is not None)
    assert float(re.search(r"([\d.]+)% of", figure.get_suptitle())[1]) == round(100 * result.proved_share, 2)
    if size < 3:
        np.testing.assert_array_equal(figure.axes[0].images[0].get_array() == 1, np.atleast_2d(result.proved.T))
    runs = jaxsl.simulate(result.controller, problem, runs=3, periods=4)
    assert len(jaxsl.plot(runs, tmp_path / "runs.svg").axes) == size + 2


@pytest.mark.parametrize("size", [1, 2, 12])
def test_slices_of_tiles_show_the_tiles(size, tmp_path):
    controller = random_controller("settle", held=True, roots=2, size=size, wraps=False)
    tiling, impossible = controller.partition, ~controller.served & (np.arange(controller.partition.size) % 2 == 0)
    sets = {"safe": tiling.box, "target": Ball([0] * size, 0.5), "start": Box([0.1] * size, [0.3] * size)}
    sets["where"] = [lambda x: 0.4 - x.sum()] * (size == 2)
    problem = Problem(system=System(lambda x, u: u - x, [0.0, 0.1, 0.2, 0.3]), period=0.1, goal=Goal("settle"), **sets)
    figure = jaxsl.plot(result_of(problem, controller, impossible), tmp_path / "tiles.png")
    image, (low, high, roots) = figure.axes[0].images[0].get_array(), tiling.tiles
    for row, column in np.random.default_rng(0).integers(image.shape, size=(200, 2)):
        pixel = -0.7 + 2 * (np.array([column, row]) + 0.5) / image.shape[::-1]
        state = np.append(pixel, [0.2] * 10)[:size]
        (tile,) = np.flatnonzero(np.all((low < state) & (state < high), axis=1) & (roots == 0))
        assert image[row, column] == controller.served[tile] + 2 * impossible[tile]
    assert ("target" in key(figure)) == (size < 12)
    assert len(jaxsl.plot(jaxsl.simulate(controller, problem, runs=2, periods=3)).axes) == size + 2


def test_the_plot_of_a_long_pattern_among_many_obstacles_does_little_work():
    avoid = [Ball([x, 0.9], 0.001) for x in np.linspace(-0.9, 0.9, 256)]
    sets = {"safe": Box([-1, -1], [1, 1]), "target": Box([-0.5, -0.5], [0.5, 0.5]), "avoid": avoid}
    system = System(lambda x, u: u - x, np.linspace(0, 0.1, 2048))
    problem = Problem(system=system, period=0.01, goal=Goal("recur", 10_000), **sets)
    controller = controller_on(problem.grid(1), "recur", np.arange(10_000)[:, None] % 2048, [0], 2048)
    figure = jaxsl.plot(result_of(problem, controller))
    assert "runs stop after 1,000 periods" in {text.get_text() for text in figure.texts}
    assert len(figure.axes[0].get_children()) < 30 and len(drawn(figure.axes[0], "runs")) == 16_001


def test_each_pixel_has_the_inputs_and_the_value_that_the_controller_gives(two_tank):
    _, value, mode = scene_of(two_tank).panels
    states, controller = pixel_centers(mode), two_tank.controller
    names = [f"valve1 = {a:g}, valve2 = {b:g}" for a, b in controller.inputs] + ["not proved"]
    modes = controller.plan(states)[..., 0]
    np.testing.assert_array_equal(np.array(mode.layer.names)[mode.layer.codes], np.array(names)[modes])
    np.testing.assert_allclose(value.layer.values, np.where(modes >= 0, controller.value(states), np.nan), 1e-6)


@pytest.fixture(scope="module")
def drone():
    """It climbs over a wall that is half as high as the room. Its 27 modes are the directions of flight."""
    sets = {"safe": Box([0, 0, 0], [4, 2, 2]), "target": Box([3, 0.5, 0], [4, 1.5, 0.75])}
    sets |= {"start": Box([0.3, 0.3, 0.2], [1, 1.7, 0.6]), "avoid": [Box([1.99, 0, 0], [2.01, 2, 1])]}
    system = System(lambda x, u: u + 0 * x, {f"v{name}": [-1.0, 0.0, 1.0] for name in "xyz"})
    problem = Problem(system=system, states=list("xyz"), period=0.25, goal=Goal("eventually"), **sets)
    return jaxsl.synthesize(problem, cells=[32, 16, 16])


def test_many_modes_are_shown_input_by_input_in_the_slice_that_was_asked_for(drone):
    scene = scene_of(drone, ("z", "x"), {"y": 1.3})
    _, steps, *inputs = scene.panels
    z, x = np.moveaxis(pixel_centers(steps), -1, 0)
    states = np.stack([x, np.full_like(x, 1.3), z], axis=-1)
    modes, _, done = drone.controller.step(states)
    assert scene.caption.startswith("at y = 1.3") and steps.labels == ("z", "x") and done.any()
    np.testing.assert_array_equal(np.nan_to_num(steps.layer.values, nan=np.inf), drone.controller.value(states))
    for panel, column in zip(inputs, drone.controller.inputs.T, strict=True):
        expected = np.where(modes >= 0, column[modes].astype(int).astype(str), np.where(done, "goal met", "not proved"))
        np.testing.assert_array_equal(np.array(panel.layer.names)[panel.layer.codes], expected)


@pytest.mark.parametrize(("plane", "crosses"), [(("x", "y"), False), (("x", "z"), True)])
def test_a_run_is_not_drawn_through_a_wall_that_it_flies_over(plane, crosses, drone):
    axes = jaxsl.plot(drone, plane=plane, show="verdict").axes[0]
    x, _ = drawn(axes, "runs").T
    assert np.any((x[:-1] <= 2) & (x[1:] > 2)) == crosses and np.nanmin(x) < 1 and np.nanmax(x) >= 3
    assert np.all(drawn(axes, "start")[:, 0] <= 1) and np.all(drawn(axes, "end")[:, 0] >= 3)


def test_the_slice_for_a_start_outside_the_safe_set_is_the_nearest_one(drone):
    runs = jaxsl.simulate(drone.controller, drone.problem, starts=[0.5, 1, 7])
    axes = jaxsl.plot(runs, ax=Figure().subplots()).axes[0]
    assert "z = 2" in axes.get_title()
    np.testing.assert_array_equal(axes.images[0].get_array(), drone.proved[:, :, -1].T)


def test_a_seam_is_no_wall():
    sets = {"safe": Box([0, -1], [1, 1]), "periodic": ["x1"]}
    problem = Problem(system=System([lambda x: jnp.array([0.3, -x[1]])]), period=0.25, goal=Goal("stay"), **sets)
    figure = jaxsl.plot(result_of(problem, controller_on(problem.grid(2), "stay", [0] * 4, [0] * 4, 1)))
    axes, strides = figure.axes[0], np.diff(drawn(figure.axes[0], "runs")[:, 0])
    (walls,) = (shape for shape in axes.collections if shape.get_gid() == "safe set")
    assert axes.get_xlim() == (0, 1) and all(abs(x - 0.5) > 1 for path in walls.get_paths() for x, _ in path.vertices)
    assert axes.spines["left"].get_visible() and "seam: wraps round" in key(figure) and np.nanmin(strides) > 0


def test_a_dot_is_a_start_in_every_panel_of_a_game():
    walker = System(lambda x, u: u + 0 * x, [[1.0, 0], [-1, 0], [0, 1], [0, -1]])
    players = [jaxsl.Player(system=walker, safe=Box([-1, -1], [1, 1]), states=["x", "y"])] * 2
    game = jaxsl.Game(pursuer=players[0], evader=players[1], period=0.1, goal=Goal("capture", radius=0.1))
    moves = {"evader_mode_names": walker.mode_names}
    controller = controller_on(game.domain.grid(2), "capture", [0] * 16, [3] * 16, **moves)
    figure = jaxsl.plot(jaxsl.simulate(controller, game, starts=[-0.5, 0.2, 0.4, 0.6]))
    for axes in figure.axes[:3]:
        assert drawn(axes, "pursuer's start").tolist() == [[-0.5, 0.2]]
        assert drawn(axes, "evader's start").tolist() == [[0.4, 0.6]]


def test_a_later_memory_has_its_own_modes():
    controller, regions = random_mission(), {"a": Box([0, 0], [1, 1])}
    system, goal = System(lambda x, u: u - x, [0.0, 0.1, 0.2, 0.3]), Goal("formula", formula="F a")
    problem = Problem(system=system, period=0.1, goal=goal, safe=controller.grid.box, regions=regions)
    scene = scene_of(result_of(problem, controller), at={"memory": 2})
    values = controller.values[70:].reshape(5, 7).T
    np.testing.assert_array_equal(np.nan_to_num(scene.panels[1].layer.values, nan=np.inf), values)
    assert "F c" in scene.caption and not scene.panels[0].tracks
    with pytest.raises(InputError, match="no memory 3"):
        jaxsl.plot(result_of(problem, controller), at={"memory": 3})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"plane": ("x", "w")}, "'w', which is no state"),
        ({"plane": ("x", "x")}, "two different"),
        ({"plane": (0, 1)}, "no state"),
        ({"plane": ("x", "y"), "at": {"x": 1}}, "cannot fix it too"),
        ({"at": {"z": 2.5}}, r"outside the safe range \[0, 2\]"),
        ({"at": {"z": np.nan}}, "finite"),
        ({"at": [1, 1, 1]}, "by name"),
        ({"at": {"x": 1, "y": 1, "z": 1}}, "every state"),
        ({"show": "probability"}, "verdict, value, mode, vx"),
        ({"ax": "left"}, "Matplotlib axes"),
        ({"ax": Figure().subplots(2), "show": "vx"}, "as many axes"),
        ({"path": "runs.gif"}, ".png, .pdf or .svg"),
    ],
)
def test_bad_choices_are_refused(options, message, drone):
    with pytest.raises(InputError, match=message):
        jaxsl.plot(drone, **options)


def test_panels_go_into_the_users_axes(two_tank):
    figure = Figure()
    left, middle, right = figure.subplots(1, 3)
    assert jaxsl.plot(two_tank, ax=left) is figure and "96." in left.get_title() and not middle.images
    jaxsl.plot(two_tank.controller, ax=[middle, right], show=["valve2", "mode"])
    assert {text.get_text() for text in middle.get_legend().get_texts()} >= {"0", "1"} and right.images
    assert len(figure.axes) == 3


def test_a_notebook_shows_the_report_and_the_picture(two_tank, monkeypatch):
    result = dataclasses.replace(two_tank, controller=dataclasses.replace(two_tank.controller, name='"><script>$\\x$'))
    page = result._repr_html_()
    assert "<script" not in page and "&lt;script&gt;" in page and "proved from every state" in page
    assert Image.open(io.BytesIO(base64.b64decode(re.search('base64,(.*?)"', page)[1]))).width > 500
    assert isinstance(pickle.loads(pickle.dumps(jaxsl.plot(result, plane="x1", show="mode"))), Figure)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: 1 / 0)
    assert "proved from every state" in (page := result._repr_html_()) and "<img" not in page


@pytest.mark.parametrize("risk", [0.2, 0.001])
def test_under_noise_the_probability_is_shown_with_the_edge_of_what_is_proved(risk):
    system = System([lambda x: 0.5 * x], noise=lambda x: 0.1 * jnp.eye(2))
    problem = Problem(system=system, time="discrete", safe=Box([0, 0], [1, 1]), goal=Goal("stay", 2, risk=risk))
    risks = np.array([[0.5, 1e-4, 1e-4, 0.9], [0] * 4], np.float32)
    controller = controller_on(problem.grid(2), "stay", [0] * 4, [2] * 4, 1, risk=risk, risks=risks, steps=2)
    _, panel = scene_of(result_of(problem, controller)).panels
    shown = 1 - 10**-panel.layer.values if panel.layer.ticks else panel.layer.values
    np.testing.assert_allclose(shown, [[0.5, 0.9999], [0.9999, 0.1]], 1e-6)
    assert all(float(name) == pytest.approx(1 - 10**-at) for at, name in (panel.layer.ticks or {}).items() if at < 5)
    assert panel.shapes[0].masks[0].tolist() == [[False, True], [True, False]]
