"""A simulation: its runs over the proved region, and each state and the mode against time."""

from typing import TYPE_CHECKING

import numpy as np

from jaxsl.model.problem import Problem
from jaxsl.plots import figures, regions
from jaxsl.plots.figures import FAILED, RUN, TARGET, label
from jaxsl.simulation.record import SAMPLES, Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw(problem: Problem, runs: Simulation) -> "Figure":
    size, safe = problem.dimension, problem.safe.bounds
    with figures.new_figure(12, max(5.6, 1.1 * size + 2)) as figure:
        halves = figure.add_gridspec(1, 2)
        left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
        through = regions.telling_state(problem, runs.controller)
        handles = regions.draw_plane(left.add_subplot(), (0, 1)[:size], through, problem, runs.controller, runs)
        left.legend(handles.values(), handles, loc="outside lower center", ncols=4, frameon=False)
        *rows, last = right.subplots(size + 1, sharex=True)
        for axis, axes in enumerate(rows):
            axes.set_ylabel(label(problem.states[axis]))
            for end in (safe.low[axis], safe.high[axis]):
                axes.axhline(end, color="black", linewidth=0.8)
            if problem.target is not None:
                target = problem.within_safe(problem.target).bounds
                axes.axhspan(target.low[axis], target.high[axis], color=TARGET, alpha=0.12, linewidth=0)
            for number, (path, violated) in enumerate(figures.some_paths(runs)):
                times, states = np.arange(len(path)) * problem.period / SAMPLES, problem.near(path, problem.safe)
                axes.plot(
                    times,
                    states[:, axis],
                    color=FAILED if violated else RUN,
                    linewidth=0.9,
                    alpha=0.25 if number else 1,
                )
        modes = runs.modes[0][runs.modes[0] >= 0]
        modes = np.append(modes, modes[-1:])
        last.step(np.arange(len(modes)) * problem.period, modes, where="post", color=RUN, linewidth=1)
        last.set(xlabel="time", ylabel="first run's mode")
        last.yaxis.get_major_locator().set_params(integer=True)
        figure.suptitle(f"{label(runs.controller.name)}: {runs.violated.sum():,} of {len(runs.violated):,} runs failed")
    return figure
