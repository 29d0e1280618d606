"""Closed loops through `step`, on a flow of the test's own, judged against the problem's sets."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles


def contains(region, states):
    inside = oracles.contains(region, states)
    for condition in region.where:
        with jax.enable_x64(True):
            inside &= np.asarray(jnp.vectorize(condition, signature="(n)->()")(states)) >= 0
    return inside


def in_target(problem, states):
    return contains(problem.target, states)


def is_safe(problem, states):
    return np.all([contains(problem.safe, states), *(~contains(wall, states) for wall in problem.avoid)], axis=0)


def corner_starts(controller, marked, count, generator):
    """States of the marked tiles of the first memory. Half of them are at corners, where bounds are tightest."""
    low, high, memory = controller.partition.located
    tiles = generator.choice(np.flatnonzero(marked & (memory == 0)), count)
    shares = generator.uniform(size=low[tiles].shape)
    shares[::2] = shares[::2].round()
    return np.clip(low[tiles] * (1 - shares) + high[tiles] * shares, low[tiles], high[tiles])


def hostile(problem, states, generator):
    """A rate that pushes away from the middle of the safe set, or now and then any way."""
    outwards = np.sign(states - problem.safe.center)
    return problem.disturbance * np.where(generator.random((len(states), 1)) < 0.7, outwards, -outwards)


def run(problem, controller, flow, measured, periods, generator):
    """Asserts every promise for the runs first measured there. `flow(states, modes, push)` gives a period's path."""

    def errors():
        return problem.measurement * generator.choice([-1, 1], measured.shape)

    goal, memory, states, history = problem.goal, None, measured - errors(), []
    promised, over = controller.value(measured), np.zeros(len(states), bool)
    for period in range(periods + 1):
        modes, memory, done = controller.step(measured, memory)
        if goal.has_horizon and period and period % goal.steps == 0:
            assert in_target(problem, states[~over]).all()
            assert done.all() == (goal.kind == "reach")
            done = done | (modes < 0) & (controller.verdict != "proved")
        elif goal.kind == "eventually":
            assert in_target(problem, states[done & ~over]).all() and done[period >= promised].all()
        over |= done
        if over.all():
            break
        assert (modes[~over] >= 0).all()
        path = flow(states, np.maximum(modes, 0), hostile(problem, states, generator))
        watched = path if goal.continuous else path[:, -1:]
        assert is_safe(problem, watched[~over]).all()
        if goal.kind == "settle":
            assert in_target(problem, watched[period >= promised]).all()
        states = np.where(over[:, None], states, path[:, -1])
        measured = states + errors()
        history.append(np.where(over, -1, modes))
    return np.array(history, int).reshape(-1, len(states)).T


def shortest_run(modes):
    """The fewest periods between two switches."""
    gaps = [np.diff(np.flatnonzero(np.diff(row[row >= 0]))) for row in modes]
    return np.concatenate([*gaps, [10**9]]).min()
