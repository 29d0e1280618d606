"""Plots in one to twelve dimensions show the cells, the tiles and the sets that they should."""

import numpy as np
import pytest
from handmade import controller_on, random_controller

import jaxsl
from jaxsl import Ball, Box, Goal, Problem, System


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_results_and_simulations(size, tmp_path):
    sets = {"safe": Box([-1] * size, [1] * size), "avoid": [Ball([0.9] * size, 0.05)]}
    start = Box([-0.3] * size, [0.1] * size) if size != 3 else None
    problem = Problem(system=System([lambda x: -x]), period=1, goal=Goal("stay", safety="sampled"), start=start, **sets)
    result = jaxsl.synthesize(problem, cells=6)
    figure = jaxsl.plot(result, tmp_path / "cells.png")
    entries = {text.get_text() for text in figure.legends[0].get_texts()}
    assert len(figure.axes) == (1 if size < 3 else 3) and {"proved", "safe set", "runs"} <= entries
    assert ("start set" in entries) == (start is not None)
    if size < 3:
        np.testing.assert_array_equal(figure.axes[0].images[0].get_array() == 1, np.atleast_2d(result.proved.T))
    runs = jaxsl.simulate(result.controller, problem, runs=3, periods=4)
    assert len(jaxsl.plot(runs, tmp_path / "runs.svg").axes) == size + 2


def result_of(problem, controller, impossible):
    return jaxsl.Result(problem, controller, impossible, None, "tiles", 1, {}, (), {})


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
    assert ("target" in {text.get_text() for text in figure.legends[0].get_texts()}) == (size < 12)
    assert len(jaxsl.plot(jaxsl.simulate(controller, problem, runs=2, periods=3)).axes) == size + 2


def test_the_plot_of_a_long_pattern_among_many_obstacles_does_little_work():
    avoid = [Ball([x, 0.9], 0.001) for x in np.linspace(-0.9, 0.9, 256)]
    sets = {"safe": Box([-1, -1], [1, 1]), "target": Box([-0.5, -0.5], [0.5, 0.5]), "avoid": avoid}
    system = System(lambda x, u: u - x, np.linspace(0, 0.1, 2048))
    problem = Problem(system=system, period=0.01, goal=Goal("recur", 10_000), **sets)
    controller = controller_on(problem.grid(1), "recur", np.arange(10_000)[:, None] % 2048, [0], 2048)
    figure = jaxsl.plot(result_of(problem, controller, np.zeros(1, bool)))
    assert "runs, for 1,000 periods" in {text.get_text() for text in figure.legends[0].get_texts()}
    assert len(figure.axes[0].get_children()) < 30
    assert max(len(line.get_xdata()) for line in figure.axes[0].lines) == 16_001
