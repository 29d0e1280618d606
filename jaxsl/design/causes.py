"""Faults of a model that keep every grid and every tiling from proving anything. They are read off samples."""

import numpy as np

from jaxsl.design.grids.advice import overpowered
from jaxsl.design.survey import Survey
from jaxsl.model.problem import Problem
from jaxsl.model.sets import spread
from jaxsl.runtime.invocation import option

_LONG_HOLD = 64
_STIFF = 64
"""From this many time constants in a period, following a nonlinear flow takes most of the time."""


def diagnose(survey: Survey, *, holds: bool, could_hold: bool) -> list[str]:
    """`holds` says whether a mode is held for several periods where that helps, and `could_hold` if it may be."""
    problem = survey.plant
    assert isinstance(problem, Problem)
    found = _stiffness(survey)
    if problem.goal.remains_for_ever:
        found += overpowered(survey) + _narrow_set(survey, problem, _LONG_HOLD if holds else 1)
    if not problem.goal.has_horizon and problem.goal.steps is None and not holds:
        found += _sensor(survey, problem, could_hold)
    return found


def _stiffness(survey: Survey) -> list[str]:
    plant = survey.plant
    if plant.discrete or survey.dynamics.affine:
        return []
    roots, vectors = np.linalg.eig(np.median(survey.jacobians, axis=1))
    mode, index = np.unravel_index(np.argmin(roots.real), roots.shape)
    if (rate := -roots[mode, index].real) * plant.period < _STIFF:
        return []
    # The state that takes the largest part in the fastest motion (Pérez-Arriaga, Verghese and Schweppe).
    parts = np.abs(vectors[mode, :, index] * np.linalg.pinv(vectors[mode])[index])
    name = plant.states[int(parts.argmax())]
    return [
        f"The dynamics are stiff: {name!r} settles in about {1 / rate:.2g}, and the period is {plant.period:g}. "
        "Nonlinear paths are followed in steps shorter than that, and each step adds to the error. Replace "
        f"{name!r} by its equilibrium, with the difference as a disturbance, or use a much shorter period."
    ]


def _error_decay(survey: Survey) -> np.ndarray:
    """Per state, the least share of an error in it that is left after a period."""
    own = survey.plant.period * np.diagonal(survey.jacobians, axis1=2, axis2=3)
    return np.abs(1 + own).min((0, 1)).clip(0, 1) if survey.plant.discrete else np.exp(own.min((0, 1)).clip(-50, 0))


def _sensor(survey: Survey, problem: Problem, could_hold: bool) -> list[str]:
    """A proof goes from measured states to measured states, so it pays the sensor's error at both ends of a period."""
    loss = (1 + _error_decay(survey)) * problem.measurement
    rising, falling = problem.period * survey.rates.max((0, 1)), -problem.period * survey.rates.min((0, 1))
    travel = np.minimum(rising, falling) if problem.goal.remains else np.maximum(rising, falling)
    counts = ~np.array(problem.wraps) & (loss > 0) & (travel >= 0)
    if not problem.goal.remains:  # Only a state that must travel to a target counts.
        counts &= problem.within_safe(problem.target or problem.safe).bounds.widths < problem.safe.bounds.widths
    hold = f", or {option('method', 'tiles')}, which holds a mode for several periods" * could_hold
    return [
        f"The sensor's error on {problem.states[axis]!r} costs the proof {loss[axis]:.3g} in every period, and a "
        f"period moves that state by only {travel[axis]:.3g}. More cells do not change that. Use a better sensor, or "
        f"a longer period{hold}."
        for axis in np.flatnonzero(counts & (loss >= travel)).tolist()
    ]


def _narrow_set(survey: Survey, problem: Problem, hold: int) -> list[str]:
    """The set in which the state must stay is narrower than what the sensor blurs, or than the shortest step."""
    home, name = problem.within_safe(problem.target or problem.safe), "target" if problem.target else "safe set"
    widths, points = home.bounds.widths, spread(home, 64)
    bounded = ~np.array(problem.wraps) | (widths < problem.safe.bounds.widths)
    blur = 2 * (2 + _error_decay(survey) ** hold) * problem.measurement
    found = [
        f"The {name} is {widths[axis]:.3g} wide along {problem.states[axis]!r}, and a proof needs {blur[axis]:.3g} "
        f"there for the sensor's error alone. Use a better sensor, or widen the {name}."
        for axis in np.flatnonzero(bounded & (blur >= widths)).tolist()
    ]
    if survey.stiffness > 1 or survey.dynamics.modes > 256:  # A rate then says little about a whole period.
        return found
    values = survey.dynamics.value.at(points)
    steps = np.abs(values - points if problem.discrete else problem.period * values).min((0, 1))
    return found + [
        f"In the {name}, every mode moves {problem.states[axis]!r} by about {steps[axis]:.3g} or more in a period, and "
        f"the {name} is only {widths[axis]:.3g} wide. Use a shorter period, a gentler mode, or a wider {name}."
        for axis in np.flatnonzero(bounded & (steps > widths)).tolist()
    ]
