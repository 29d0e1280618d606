"""Monte Carlo runs of a controller, with the plant and its sets written out again in NumPy."""

import numpy as np
from scipy.stats import binom


def successes(controller, starts, runs, move, is_safe, arrived=None, sensed=lambda x: x, seed=0):
    """Per start, how many runs meet the goal. `move(states, inputs, generator)` gives the states during a period."""
    generator, states = np.random.default_rng(seed), np.repeat(starts, runs, axis=0)
    running, won, memory = is_safe(states), np.zeros(len(states), bool), None
    for period in range(controller.steps + 1):
        modes, memory, done = controller.step(sensed(states) if period else states, memory)
        there = np.full(len(states), period == controller.steps) if arrived is None else arrived(states)
        assert not np.any(running & done & ~there)
        won |= running & there
        running &= ~there & (modes >= 0)
        path = move(states, controller.inputs[modes], generator)
        running &= np.all([is_safe(instant) for instant in path], axis=0)
        states = path[-1]
    return won.reshape(len(starts), runs).sum(1)


def within_bounds(controller, starts, runs, won, significance=1e-6):
    """Per start, whether so many successes are plausible for a probability between the controller's bounds."""
    lower, upper = controller.probability(starts), controller.probability(starts, upper=True)
    return (binom.cdf(won, runs, lower) > significance) & (binom.sf(won - 1, runs, upper) > significance)
