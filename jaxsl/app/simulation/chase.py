"""Plays a pursuer's controller against an evader, in continuous time."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from jaxsl.app.simulation.flow import extremes, mover
from jaxsl.app.simulation.monitors import EvaderMonitor, Safety
from jaxsl.app.simulation.record import KEPT_PATHS, SAMPLES, Simulation, require_memory
from jaxsl.controller.lookup import Controller
from jaxsl.errors import InputError
from jaxsl.model import checks
from jaxsl.model.game import Game

Evader: TypeAlias = Callable[[np.ndarray, np.ndarray], Any]

_UNPROMISED_PERIODS = 200


def run(
    controller: Controller,
    game: Game,
    starts: np.ndarray,
    periods: int | None,
    evader: str | Evader,
    generator: np.random.Generator,
) -> Simulation:
    """A play ends at capture, or when the evader makes an illegal move. If a stuck evader loses, that is a forfeit.

    The paper's controller promises nothing, and its plays go on after capture, so that their limit cycles show.
    """
    if not callable(evader):
        checks.choice(evader, "evader", ("optimal", "greedy", "random"))
    chase = _Chase(controller, game, starts, generator)
    if periods is None:
        longest = int(np.max(chase.promised, where=np.isfinite(chase.promised), initial=1))
        periods = longest if chase.guaranteed else _UNPROMISED_PERIODS
    require_memory(starts, periods, 4 * SAMPLES * game.evader.system.modes)
    for period in range(periods):
        if not chase.running.any():
            break
        chase.advance(evader)
        chase.judge(period + 1)
    return chase.record()


def limit_cycles(states: np.ndarray, lengths: np.ndarray, resolution: np.ndarray) -> np.ndarray:
    """Per run, the period at which a limit cycle begins and its length, within `lengths` periods; or −1."""
    cycles = np.full((len(states), 2), -1)
    for run, (path, length) in enumerate(zip(np.round(states / resolution + 1 / np.pi), lengths, strict=True)):
        seen: dict[bytes, int] = {}
        for period, state in enumerate(path[: length + 1] + 0.0):
            if (first := seen.setdefault(state.tobytes(), period)) != period:
                cycles[run] = first, period - first
                break
    return cycles


def _ends(count: str, latest: str, periods: np.ndarray) -> dict[str, Any]:
    """How many plays ended in one way, and the latest period in which one did. `periods` is −1 for the others."""
    return {count: int(np.sum(periods >= 0)), latest: int(periods.max()) if periods.max() >= 0 else None}


class _Chase:
    def __init__(self, controller: Controller, game: Game, starts: np.ndarray, generator: np.random.Generator) -> None:
        self.controller, self.game, self.generator, self.domain = controller, game, generator, game.domain
        self.flows = [mover(plant, SAMPLES, generator) for plant in game.plants]
        self.safety, self.memory = Safety(game.plants[0]), controller.initial_memory(len(starts))
        self.monitor = EvaderMonitor(game.plants[1], game.goal, game.grids(controller.grid)[1])
        self.guaranteed = controller.evader_patterns is None
        self.promised = controller.value(starts)
        self.states, self.paths = [starts], [starts[:KEPT_PATHS, None]]
        self.modes: list[tuple[np.ndarray, np.ndarray]] = []
        self.unserved = ~np.isfinite(self.promised)
        self.running, self.missed = ~self.unserved, np.zeros(len(starts), bool)
        self.margins = np.where(self.running, self.safety(game.split(starts)[0]), np.inf)
        self.captured_at, self.forfeited_at = np.full((2, len(starts)), -1)
        self.illegal = ~self.monitor.admits(game.split(starts)[1])
        self.may_forfeit = self.guaranteed and game.goal.stuck_evader == "loses"
        self.judge(0)

    def advance(self, evader: str | Evader) -> None:
        """Try each of the evader's modes, with the pursuer's reply to it, and keep the one that the evader picks."""
        game, states, count = self.game, self.states[-1], self.game.evader.system.modes
        runs, evader_modes = np.arange(len(states)), np.arange(count)[:, None] + np.zeros(len(states), int)
        if self.guaranteed:
            answers = [self.controller.step(states, self.memory, evader_mode=choice) for choice in evader_modes]
            replies, self.memory = np.stack([mode for mode, _, _ in answers]), answers[0][1]  # The same for each.
        else:
            replies = np.tile(self.controller.paper_plan(states)[:, 0], (count, 1))
        playing, paths = self.running & (replies[0] >= 0), []
        for plant, flow, starts, modes in zip(
            game.plants, self.flows, game.split(states), (replies, evader_modes), strict=True
        ):
            pushes = np.tile(extremes(plant.disturbance, len(starts), self.generator), (count, 1))
            path = flow(np.tile(starts, (count, 1)), np.where(playing, modes, -1).ravel(), pushes)
            paths.append(path.reshape(count, len(starts), SAMPLES, -1))
        margins, joint = self.safety.watched(paths[0], game.goal), np.concatenate(paths, axis=-1)
        legal = self.monitor.allows(game.split(states)[1], paths[1])
        choice = self._evader_mode(evader, legal, joint[:, :, -1])
        self.illegal = ~legal[choice, runs]
        allowed = legal | self.may_forfeit  # The pursuer must be safe for the period of a forfeit too.
        stopped = self.running & ~(playing & allowed.any(0))
        (self.missed if self.guaranteed else self.unserved)[stopped] = True
        self.unserved |= self.running & ~stopped & ~allowed[choice, runs]
        self.running &= ~stopped & allowed[choice, runs]
        path = np.where(self.running[:, None, None], joint[choice, runs], states[:, None])
        self.margins = np.where(self.running, np.minimum(self.margins, margins[choice, runs]), self.margins)
        self.states.append(self.domain.near(path[:, -1], self.domain.safe))
        self.modes.append((np.where(self.running, replies[choice, runs], -1), np.where(self.running, choice, -1)))
        self.paths.append(path[:KEPT_PATHS].copy())

    def _evader_mode(self, evader: str | Evader, legal: np.ndarray, ends: np.ndarray) -> np.ndarray:
        if callable(evader):
            choice = np.asarray(evader(self.states[-1], legal.T))
            if (
                choice.shape != legal.shape[1:]
                or choice.dtype.kind not in "iu"
                or not np.isin(choice, range(len(legal))).all()
            ):
                raise InputError(f"The evader must return one whole number per run, from 0 to {len(legal) - 1}.")
            return choice
        distance = self.game.distance(ends)
        if evader == "random":
            score = self.generator.random(legal.shape)
        elif evader == "greedy":
            score = distance
        elif self.guaranteed:  # The most steps left, and among those the greatest distance.
            steps = np.minimum(self.controller.value(ends), 1e9) * (distance > self.game.goal.radius)
            score = steps + distance / (distance + self.game.goal.radius)
        else:
            score = np.arange(len(legal))[:, None] == self.controller.paper_plan(self.states[-1], evader=True)[:, 0]
        return np.where(legal, score, -1.0).argmax(0)

    def judge(self, period: int) -> None:
        if self.may_forfeit:
            self.forfeited_at[self.running & self.illegal] = period
            self.running &= ~self.illegal
        caught = self.running & (self.game.distance(self.states[-1]) <= self.game.goal.radius)
        self.captured_at[caught & (self.captured_at < 0)] = period
        if self.guaranteed:
            self.missed |= self.running & ~caught & (period >= self.promised)
            self.running &= ~caught & ~self.missed
        self.running &= self.margins >= 0

    def record(self) -> Simulation:
        states = np.stack(self.states, axis=1)
        modes, evader_modes = np.array(self.modes, int).reshape(-1, 2, len(states)).transpose(1, 2, 0)
        cycles = limit_cycles(states, (modes >= 0).sum(1), 1e-7 * self.domain.safe.bounds.widths)
        details = {
            **_ends("captured", "latest_capture", self.captured_at),
            **(_ends("forfeited", "latest_forfeit", self.forfeited_at) if self.may_forfeit else {}),
            "limit_cycles": int(np.sum(cycles[:, 0] >= 0)),
            "cycle_lengths": sorted(set(cycles[cycles[:, 0] >= 0, 1].tolist())),
        }
        paths = np.concatenate(self.paths, axis=1)
        outcome = (self.margins, self.missed, self.unserved, evader_modes, cycles, details)
        return Simulation(self.game, self.controller, states, modes, paths, *outcome)
