"""Follows boxes of states through their moves, and notes what becomes of them on the way."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxsl.flow import enclosure
from jaxsl.flow.box_flows import Pace, box_flow
from jaxsl.flow.enclosure import BoxFlow, Enclosure, Frames
from jaxsl.flow.families import Families
from jaxsl.intervals.arithmetic import Interval
from jaxsl.model.problem import Problem
from jaxsl.tiles.faces import Faces
from jaxsl.tiles.setting import Setting
from jaxsl.tracing.dynamics import Dynamics

_NUMBERS = 1 << 21  # The most that the frames of one call may hold.


class Journeys(NamedTuple):
    """The last axis counts the boxes. "Throughout" means at all times or at the sampling instants, as the goal asks."""

    sets: Enclosure
    box: Interval
    """Holds the states now."""
    safe: np.ndarray
    """All were safe throughout."""
    kept: np.ndarray
    """All were in the target throughout."""
    doomed: np.ndarray
    """All have been unsafe at one instant."""
    met: np.ndarray
    """Some may have been in the target, before they were doomed, at a sampling instant between the first and now."""
    periods: int = 0

    def take(self, boxes: np.ndarray) -> "Journeys":
        return Journeys(*jax.tree.map(lambda part: part[..., boxes], self[:-1]))._replace(periods=self.periods)


@dataclasses.dataclass(frozen=True)
class Follower:
    setting: Setting
    flow: BoxFlow
    faces: Faces
    check: Callable[..., None] = lambda *_: None
    """Called every so often, with the boxes and the periods that are followed next, if any. It may raise."""

    @staticmethod
    def of(
        problem: Problem, dynamics: Dynamics, pace: Pace, devices: tuple[jax.Device, ...], check: Callable[..., None]
    ) -> "Follower":
        families = Families.of(dynamics)
        flow = box_flow(problem, dynamics, families, pace, devices)
        return Follower(Setting(problem), flow, Faces(problem, families), check)

    def start(self, boxes: Interval) -> Journeys:
        setting = self.setting
        flags = setting.safe(boxes), setting.in_target(boxes), setting.unsafe(boxes), np.zeros(boxes.lo.shape[1], bool)
        return Journeys(enclosure.of_boxes(boxes), boxes, *flags)

    def advance(self, journeys: Journeys, modes: np.ndarray, periods: int) -> Journeys:
        """Hold each box's mode for that many periods."""
        size = len(journeys.box.lo)
        if len(modes) > (at_once := max(_NUMBERS // (4 * size * size * self.flow.frames_per_period), 64)):
            chunks = np.array_split(np.arange(len(modes)), -(-len(modes) // at_once))
            parts = [self.advance(journeys.take(own), modes[own], periods)[:-1] for own in chunks]
            whole = jax.tree.map(lambda *pieces: np.concatenate(pieces, axis=-1), *parts)
            return Journeys(*whole)._replace(periods=journeys.periods + periods)
        most = max(_NUMBERS // max(journeys.box.lo.size, 1 << 11) // self.flow.frames_per_period, 1)
        for first in range(0, periods if len(modes) else 0, most):
            self.check(len(modes), min(most, periods - first))
            journeys = self._advanced(journeys, modes, min(most, periods - first))
        return journeys

    def held(self, boxes: Interval, modes: np.ndarray, holds: np.ndarray) -> Journeys:
        """Each box after its own number of periods. A box that is no longer certainly safe is left where it is."""
        result = jax.tree.map(np.array, self.start(boxes)[:-1])
        going, journeys = np.arange(len(modes)), Journeys(*result)
        for hold in np.unique(holds).tolist():
            goes_on = journeys.safe & (holds[going] >= hold)
            going, journeys = going[goes_on], journeys.take(goes_on)
            journeys = self.advance(journeys, modes[going], hold - journeys.periods)
            for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(journeys[:-1]), strict=True):
                whole[..., going] = part
        return Journeys(*result)

    def _advanced(self, old: Journeys, modes: np.ndarray, periods: int) -> Journeys:
        setting, frames = self.setting, self.flow.frames_per_period
        sets, passed = self.flow.advance(old.sets, modes, periods * frames)
        end, swept = passed = Frames(*(Interval(*(np.moveaxis(side, 1, 0) for side in boxes)) for boxes in passed))
        self.faces.clip(old.box, modes, passed)
        sampled = Interval(*(side[:, frames - 1 :: frames] for side in end))
        continuous = setting.problem.goal.continuous
        watched = swept if continuous else sampled
        unsafe = setting.unsafe(end if continuous else sampled).reshape(periods, -1, len(modes)).any(1)
        doomed = np.logical_or.accumulate(np.vstack([old.doomed, unsafe]))
        visits = np.vstack([~setting.off_target(old.box) & (old.periods > 0), ~setting.off_target(sampled)])
        return Journeys(
            sets,
            Interval(end.lo[:, -1], end.hi[:, -1]),
            safe=old.safe & setting.safe(watched).all(0),
            kept=old.kept & setting.in_target(watched).all(0) if old.kept.any() else old.kept,
            doomed=doomed[-1],
            met=old.met | (visits & ~doomed)[:-1].any(0),
            periods=old.periods + periods,
        )
