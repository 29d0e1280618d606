"""Why a controller does not serve a run."""

import numpy as np

from jaxsl.app.simulation.record import Simulation
from jaxsl.controller.lookup import Controller
from jaxsl.model import words
from jaxsl.model.domain import Domain
from jaxsl.model.game import ROLES, Game

_MOST_EXPLAINED = 5
_MOST_SEARCHED = 1 << 20


def of_runs(runs: Simulation, errors: np.ndarray) -> dict[int, str]:
    """For the first few that are unserved. `errors` are those with which the starts were measured."""
    at_start = np.all(runs.modes < 0, axis=1)
    # Runs that end later all have one reason, so one of them stands for the rest.
    unserved = [
        *np.flatnonzero(runs.unserved & at_start)[:_MOST_EXPLAINED],
        *np.flatnonzero(runs.unserved & ~at_start)[:1],
    ]
    unserved = sorted(map(int, unserved))
    return {run: _of_run(runs, run, errors[run]) for run in unserved}


def _of_run(runs: Simulation, run: int, error: np.ndarray) -> str:
    claim, controller, start = runs.problem, runs.controller, runs.states[run, 0]
    periods, named = int(np.sum(runs.modes[run] >= 0)), words.assigned(controller.states, start, 10)
    if isinstance(claim, Game) and np.isfinite(controller.value(start)):
        return f"From {named}, the play ends after {words.counted(periods, 'period')}: a player leaves its set."
    if periods:
        return (
            f"A run is at {words.assigned(controller.states, runs.states[run, periods])} after "
            f"{words.counted(periods, 'period')}, where nothing is proved. Only the verdict proved serves the whole "
            "target, so that patterns can go on for ever."
        )
    owners = zip(claim.plants, claim.split(start), ROLES, strict=True) if isinstance(claim, Game) else None
    for domain, state, role in owners or [(claim, start, "")]:
        if place := _unsafe_place(domain, state):
            return f"The start {named} {f'puts the {role}' if role else 'is'} {place}."
    if controller.risks is not None:
        cause = "is safe, but no chance of meeting the goal is proved from it"
    elif error.any() and _serves(controller, start):
        cause = f"is measured as {words.assigned(controller.states, start + error)}, for which nothing is proved"
    elif claim.start_set is not None and claim.domain.margin(claim.start_set)(start) < 0:
        cause = "is safe, but outside the start set, and no way to meet the goal is proved from it"
    else:
        cause = "is safe, but no way to meet the goal is proved from it"
    return f"The start {named} {cause}. {_nearest_served(controller, claim.domain, start)}"


def _unsafe_place(domain: Domain, state: np.ndarray) -> str | None:
    box, near = domain.safe.bounds, domain.near(state, domain.safe)
    for axis in np.flatnonzero((near < box.low) | (near > box.high)).tolist():
        return f"outside the safe range of {domain.states[axis]}, [{box.low[axis]:.10g}, {box.high[axis]:.10g}]"
    if domain.margin(domain.checked(domain.safe, "The safe set"))(state) < 0:
        return "outside the safe set"
    for number, obstacle in enumerate(domain.avoid):
        if domain.margin(obstacle)(state) >= 0:
            return f"inside the obstacle avoid.{number}"
    return None


def _serves(controller: Controller, states: np.ndarray) -> np.ndarray:
    parts = controller.partition.locate(states)
    return controller.served[parts] & (parts >= 0)


def _nearest_served(controller: Controller, domain: Domain, state: np.ndarray) -> str:
    partition, served = controller.partition, np.flatnonzero(controller.served)
    low, high = partition.corners(served[:: len(served) // _MOST_SEARCHED + 1])
    widths = partition.box.widths
    gaps = np.abs((low + high) / 2 - domain.near(state, domain.safe))
    gaps = np.maximum(np.where(domain.wraps, np.minimum(gaps, widths - gaps), gaps) - (high - low) / 2, 0) / widths
    for part in np.argsort(np.linalg.norm(gaps, axis=1))[:64]:  # A tile of a later memory may not be served at first.
        rim = (high[part] - low[part]) / 4
        tries = words.roundings(np.clip(domain.near(state, domain.safe), low[part] + rim, high[part] - rim), widths)
        if (good := _serves(controller, tries)).any():
            return f"A served state nearby is {words.assigned(controller.states, tries[good.argmax()], 15)}."
    return "The controller serves no state near it." if served.size else "The controller serves no state."
