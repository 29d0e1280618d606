"""Runs a controller in closed loop, and checks its promises against the problem's own sets."""

from typing import Any

import jax
import numpy as np

from jaxsl.app.simulation import formulas
from jaxsl.app.simulation.flow import by_mode
from jaxsl.app.simulation.maps import mover
from jaxsl.app.simulation.noisy_flow import failure_rate
from jaxsl.app.simulation.record import KEPT_PATHS, SAMPLES, Simulation, require_room
from jaxsl.app.simulation.rules import Referee
from jaxsl.app.simulation.states import Safety, extremes, watched
from jaxsl.controller.lookup import Controller
from jaxsl.model.automata.fragment import is_finite
from jaxsl.model.problem import Problem
from jaxsl.numerics.arrays import to_host
from jaxsl.numerics.compiling import compiled

_FOR_EVER = 100
"""The periods for which a promise without an end is watched."""
_COST_ROOM = 1e-7
"""Relative: the integrator's own error."""
_UNTIMED = 10_000
"""The most periods for which an arrival is awaited, if no time was promised."""


def run(
    controller: Controller,
    problem: Problem,
    starts: np.ndarray,
    first_error: np.ndarray,
    periods: int | None,
    generator: np.random.Generator,
) -> Simulation:
    promised = controller.value(starts + first_error)
    if controller.risks is not None:  # It steers from states that are not proved too, for as long as from the others.
        promised = np.minimum(promised, np.max(controller.values, where=np.isfinite(controller.values), initial=0))
    periods = periods or _usual_periods(problem, promised)
    require_room(starts, periods, SAMPLES * (1 if problem.system.noise is None or problem.discrete else 32))
    loop = _Loop(controller, problem, starts, promised, generator)
    for period in range(periods):
        errors = extremes(problem.measurement, len(starts), generator) if period else first_error
        modes = loop.decide(period, errors)
        if not loop.running.any():
            break
        loop.judge(period + 1, loop.advance(modes))
    return loop.record()


def _usual_periods(problem: Problem, promised: np.ndarray) -> int:
    goal = problem.goal
    if goal.has_horizon:
        return (goal.steps or 1) * (1 if goal.kind == "reach" else 3)
    if goal.cost is not None:
        return (goal.steps or _UNTIMED) + 1
    longest = int(np.max(promised, where=np.isfinite(promised), initial=1))
    if goal.kind == "formula":
        return longest + 1 if is_finite(problem.formula) else min(max(3 * longest, _FOR_EVER), _UNTIMED)
    return {"stay": goal.steps or _FOR_EVER, "eventually": longest, "settle": longest + _FOR_EVER}[goal.kind]


class _Loop:
    """The runs, a period at a time."""

    def __init__(
        self,
        controller: Controller,
        problem: Problem,
        starts: np.ndarray,
        promised: np.ndarray,
        generator: np.random.Generator,
    ) -> None:
        self.controller, self.problem, self.promised, self.generator = controller, problem, promised, generator
        self.flow = mover(problem, SAMPLES, generator)
        self.safety, self.target = Safety(problem), problem.margin(problem.target or problem.safe)
        self.referee = Referee(problem.switching, problem.system, len(starts)) if problem.switching else None
        self.memory, self.planned = controller.initial_memory(len(starts)), 0
        self.states, self.paths = [starts], [starts[:KEPT_PATHS, None]]
        self.modes: list[np.ndarray] = []
        self.running = np.ones(len(starts), bool)
        self.missed, self.unserved, self.done = np.zeros((3, len(starts)), bool)
        self.margins, self.spent = np.full(len(starts), np.inf), np.zeros(len(starts))
        goal = problem.goal
        self.cost = goal.cost and compiled(jax.vmap(by_mode(problem, goal.cost, problem.cost)))
        # Where the controller's `done` ends a run, and not the first true state in the target: when that is due.
        self.deadline: Any = goal.steps or np.inf if goal.cost else np.inf
        if goal.kind == "formula" and is_finite(problem.formula):
            self.deadline = promised

    def decide(self, period: int, errors: np.ndarray) -> np.ndarray:
        """The modes that `step` gives for the measured states. A run ends where it gives none."""
        goal, states, elapsed = self.problem.goal, self.states[-1], self.memory.elapsed
        modes, self.memory, done = self.controller.step(states + errors, self.memory)
        if goal.kind == "stay" and period == goal.steps:
            self.running[:] = False
        lost = self.running & (modes < 0) & ~done
        promised = period > 0 and (not goal.has_horizon or self.controller.verdict in ("proved", "estimated"))
        (self.missed if promised else self.unserved)[lost] = True
        self.running &= ~lost
        self.planned += int(np.sum(self.running & (elapsed == 0)))
        if period == 0:
            self.first_measured = states + errors
            self.margins = np.where(self.running, self.safety(states), np.inf)
            if not goal.has_horizon:
                self.judge(0, states[:, None])
        if (self.running & done).any():
            self.missed |= self.running & done & ~self.in_target(states)
            self.done |= self.running & done
            self.running &= ~done
        self.missed |= self.running & (period >= self.deadline)
        self.running &= ~self.missed
        modes = np.where(self.running, modes, -1)
        if self.referee:
            self.referee.see(modes, elapsed)
        return modes

    def advance(self, modes: np.ndarray) -> np.ndarray:
        """Applies the modes for one period, and gives the paths."""
        problem = self.problem
        path = self.flow(self.states[-1], modes, extremes(problem.disturbance, len(modes), self.generator))
        if self.cost:
            costs = to_host(self.cost(np.maximum(modes, 0).astype(np.int32), self.states[-1])).ravel()
            self.spent += np.where(modes >= 0, costs, 0)
        least = np.minimum(self.margins, self.safety.watched(path, problem.goal))
        self.margins = np.where(self.running, least, self.margins)
        self.running &= self.margins >= 0
        self.states.append(problem.near(np.where(np.isfinite(path[:, -1]), path[:, -1], self.states[-1]), problem.safe))
        self.modes.append(modes)
        stride = path.shape[1] // SAMPLES
        self.paths.append(path[:KEPT_PATHS, stride - 1 :: stride].copy())
        return path

    def judge(self, period: int, path: np.ndarray) -> None:
        """Checks what was promised about the target, for the instant `period` and the path that led to it."""
        goal, ends = self.problem.goal, np.zeros_like(self.running)
        due = self.running & (self.memory.elapsed == 0 if goal.has_horizon else period >= self.promised)
        if goal.kind in ("stay", "formula") or goal.kind == "eventually" and self.cost:
            return
        if goal.kind != "eventually" and not due.any():
            return
        inside = self.in_target(self.states[-1])
        if goal.kind == "settle":
            inside &= self.in_target(watched(path, goal)).all(-1) | (period - 1 < self.promised)
        elif goal.kind != "recur":
            ends = inside if goal.kind == "eventually" else due
        self.missed |= due & ~inside
        self.running &= ~self.missed & ~ends

    def in_target(self, states: np.ndarray) -> np.ndarray:
        return self.target(states) >= 0

    def record(self) -> Simulation:
        modes = np.array(self.modes, self.controller.patterns.dtype).reshape(-1, len(self.running)).T
        states, paths = np.stack(self.states, axis=1), np.concatenate(self.paths, axis=1)
        extras: dict[str, Any] = {}
        if self.problem.goal.kind == "formula":
            false, extras["visits"] = formulas.judged(self.problem, states, modes, self.done)
            self.missed |= false & ~self.unserved
        if self.cost:
            self.missed |= ~(self.spent <= self.promised * (1 + _COST_ROOM))
            extras |= {"spent": self.spent, "promised": self.promised}
        outcome = (self.margins, self.missed, self.unserved)
        broken = self.referee.broken if self.referee else None
        record = Simulation(
            self.problem, self.controller, states, modes, paths, *outcome, broken_rules=broken, **extras
        )
        if self.problem.system.noise is not None:
            record.details.update(self._chances(int(record.violated.sum())))
        return record

    def _chances(self, failures: int) -> dict[str, Any]:
        """A promise is about one pattern, or for feedback about a whole run."""
        goal, begun = self.problem.goal, ~self.unserved
        if goal.has_horizon:
            return {"patterns": self.planned} | failure_rate(failures, self.planned, goal.risk)
        figures = failure_rate(failures, int(begun.sum()), goal.risk)
        if self.controller.risk is not None and self.controller.rigorous and begun.any():
            lower = self.controller.probability(self.first_measured[begun])
            upper = self.controller.probability(self.states[0][begun], upper=True)
            bounds = [float(lower.mean()), float(upper.mean())]
            figures |= {"success_rate": 1 - figures["failure_rate"], "probability_bounds": bounds}
        return figures
