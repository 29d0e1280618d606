"""Runs a controller in closed loop, and checks its promises against the problem's own sets."""

import jax
import numpy as np

from jaxsl.controller.lookup import Controller
from jaxsl.model.problem import Problem
from jaxsl.simulation.flow import Flow
from jaxsl.simulation.noisy_flow import NoisyFlow, failure_rate
from jaxsl.simulation.record import KEPT_PATHS, SAMPLES, Simulation, require_room
from jaxsl.simulation.states import extremes, margin_in, safety_margin, watched_margin


def run(
    controller: Controller,
    problem: Problem,
    starts: np.ndarray,
    first_error: np.ndarray,
    periods: int | None,
    generator: np.random.Generator,
) -> Simulation:
    promised = controller.value(starts + first_error)
    kind, length = problem.goal.kind, len(controller.patterns)
    if periods is None:
        longest = int(np.max(promised, where=np.isfinite(promised), initial=1)) if kind == "eventually" else 0
        periods = {"reach": length, "recur": 3 * length, "stay": 100, "eventually": longest}[kind]
    require_room(starts, periods + SAMPLES * (1 if problem.system.noise is None else 32))
    loop = _Loop(controller, problem, starts, first_error, generator)
    for period in range(periods):
        if period % length == 0:
            loop.replan(period)
        if not loop.running.any():
            break
        loop.advance(period % length)
        if kind == "eventually":
            loop.check_arrival(period + 1 >= promised)
        elif problem.goal.has_horizon and (period + 1) % length == 0:
            loop.check_return()
    return loop.record()


class _Loop:
    """The runs, a period at a time."""

    def __init__(
        self,
        controller: Controller,
        problem: Problem,
        starts: np.ndarray,
        errors: np.ndarray,
        generator: np.random.Generator,
    ) -> None:
        self.controller, self.problem, self.generator, self.errors = controller, problem, generator, errors
        self.flow = Flow(problem, SAMPLES) if problem.system.noise is None else NoisyFlow(problem, SAMPLES, generator)
        self.planned = 0
        self.conditions = [jax.jit(jax.vmap(condition)) for condition in problem.where]
        self.states, self.paths = [starts], [starts[:KEPT_PATHS, None]]
        self.modes: list[np.ndarray] = []
        self.running = np.ones(len(starts), bool)
        self.missed, self.unserved = np.zeros((2, len(starts)), bool)
        self.margins = np.full(len(starts), np.inf)

    def replan(self, period: int) -> None:
        if period:
            self.errors = extremes(self.problem.measurement, len(self.errors), self.generator)
        self.pattern = self.controller.plan(self.states[-1] + self.errors)
        lost = self.running & (self.pattern[:, 0] < 0)
        goal = self.problem.goal
        promised = period > 0 and (not goal.has_horizon or self.controller.verdict in ("proved", "estimated"))
        (self.missed if promised else self.unserved)[lost] = True
        self.running &= ~lost
        self.planned += int(self.running.sum())
        if period == 0:
            self.margins = np.where(self.running, safety_margin(self.problem, self.states[0]), np.inf)
            if goal.kind == "eventually":
                self.check_arrival(self.controller.value(self.states[0] + self.errors) == 0)

    def advance(self, position: int) -> None:
        problem = self.problem
        modes = np.where(self.running, self.pattern[:, position], -1)
        path = self.flow(self.states[-1], modes, extremes(problem.disturbance, len(modes), self.generator))
        watched = watched_margin(problem, path, problem.goal)
        self.margins = np.where(self.running, np.minimum(self.margins, watched), self.margins)
        self.running &= self.margins >= 0
        self.states.append(problem.near(np.where(np.isfinite(path[:, -1]), path[:, -1], self.states[-1]), problem.safe))
        self.modes.append(modes)
        stride = path.shape[1] // SAMPLES
        self.paths.append(path[:KEPT_PATHS, stride - 1 :: stride].copy())

    def in_target(self) -> np.ndarray:
        assert self.problem.target is not None
        inside = margin_in(self.problem, self.problem.target, self.states[-1]) >= 0
        return np.all([inside, *(np.asarray(condition(self.states[-1])) >= 0 for condition in self.conditions)], axis=0)

    def check_arrival(self, due: np.ndarray) -> None:
        self.running &= ~self.in_target()
        self.missed |= self.running & due
        self.running &= ~due

    def check_return(self) -> None:
        self.missed |= self.running & ~self.in_target()
        self.running &= ~self.missed & (self.problem.goal.kind == "recur")

    def record(self) -> Simulation:
        modes = np.array(self.modes, self.controller.patterns.dtype).reshape(-1, len(self.running)).T
        states, paths = np.stack(self.states, axis=1), np.concatenate(self.paths, axis=1)
        record = Simulation(
            self.problem, self.controller, states, modes, paths, self.margins, self.missed, self.unserved
        )
        if self.problem.system.noise is not None:
            record.details.update(failure_rate(int(record.violated.sum()), self.planned, self.problem.goal.risk))
        return record
