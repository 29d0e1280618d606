"""Plots in one to five dimensions show the cells and the sets that they should."""

import numpy as np
import pytest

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
