"""A beam search for the patterns that carry a box into the target. Its cost follows the boxes, not the dimension."""

import functools
from typing import NamedTuple

import numpy as np

from jaxsl.abstraction.tiles.flowpipe import Propagator
from jaxsl.design.tiles import cuts
from jaxsl.design.tiles.probe import Probe, Sketch
from jaxsl.model.automata.switching_automaton import SwitchingAutomaton, Turn
from jaxsl.numerics.arithmetic import Interval

_NUMBERS = 1 << 19
_SPARE = 2
"""Successors that are looked at closely, per place in the beam."""
_LATTICE = 24
"""Centres that agree to this part of the target count as one, so that the beam spreads."""
CANDIDATES = 3


class Guesses(NamedTuple):
    """The best few patterns for each box, the best first. The last two axes are the boxes and their patterns."""

    patterns: np.ndarray
    miss: np.ndarray
    """About how far the image sticks out, as a part of the target. 0 if it seems to fit."""
    center_miss: np.ndarray
    """The same for the path from the centre alone."""
    blame: np.ndarray
    """Each axis's part in the miss."""


class _Beam(NamedTuple):
    """Flat over the boxes, each of which has the same number of places."""

    sketch: Sketch
    turn: Turn
    unsafety: np.ndarray
    center_unsafety: np.ndarray
    blame: np.ndarray


class BeamSearch:
    def __init__(self, propagator: Propagator, rules: SwitchingAutomaton, probe: Probe) -> None:
        setting, self.check = propagator.setting, propagator.check
        self.setting, self.rules, self.probe, self.problem = setting, rules, probe, setting.problem
        assert self.problem.target is not None and self.problem.goal.steps is not None
        self.steps, self.target = self.problem.goal.steps, cuts.tight_bounds(setting, self.problem.target)
        bounds = self.problem.within_safe(self.target).bounds
        self.scale, self.reference = (
            bounds.widths,
            bounds.center if self.problem.goal.reference is None else self.problem.reference,
        )
        self.safe = self.problem.checked(self.problem.safe, "The safe set").bounds
        self.generator = np.random.default_rng(0)
        self.successors = functools.lru_cache(64)(self._successors)
        self.branching = max(self.successors(step).shape[1] for step in range(min(self.steps, 64)))

    def _successors(self, step: int) -> np.ndarray:
        """Per last mode, the modes that may follow it, and −1 to fill up. Without rules one row serves for all."""
        table = self.rules.table(step)[: None if self.rules.switching.rules else 1]
        order = np.argsort(~table, axis=1, kind="stable")[:, : max(table.sum(1).max(), 1)]
        return np.where(np.take_along_axis(table, order, 1), order, -1)

    def search(self, boxes: Interval, memories: np.ndarray, width: int) -> Guesses:
        places = min(width, float(self.branching) ** min(self.steps - 1, 20)) * self.branching
        chunks = np.array_split(
            np.arange(len(memories)), min(1 + int(boxes.lo.size * places // _NUMBERS), len(memories))
        )
        parts = [self._search(Interval(boxes.lo[:, own], boxes.hi[:, own]), memories[own], width) for own in chunks]
        return Guesses(*(np.concatenate(part, axis=-2) for part in zip(*parts, strict=True)))

    def _search(self, boxes: Interval, memories: np.ndarray, width: int) -> Guesses:
        count, zero = len(memories), np.zeros(len(memories))
        beam, history = _Beam(Sketch.of(boxes), self.rules.turn(memories), zero, zero, np.zeros_like(boxes.lo)), []
        for step in range(self.steps):
            self.check()
            last = step == self.steps - 1
            parents, modes, barred = self._promising(beam, step, count, _SPARE * (4 * CANDIDATES if last else width))
            beam = self._moved(beam, parents, modes, barred, step)
            box = beam.sketch.box(self.probe.blur(step + 1))
            score = 10 * beam.unsafety + self._cost(box, last) + (0 if last else self._repeats(beam, box, count))
            if last:
                score += 0.1 * ~self.setting.in_target(box) + 0.01 * self._burdens(beam.turn)
                score += (premature := self._premature(beam, boxes))
            kept = _lowest(score, count, CANDIDATES if last else width, ordered=last)
            beam = _Beam(beam.sketch.take(kept), beam.turn.take(kept), *(part[..., kept] for part in beam[2:]))
            history.append((parents[kept], modes[kept]))
        place, patterns = np.arange(len(beam.unsafety)), []
        for parents, modes in reversed(history):
            patterns.append(modes[place])
            place = parents[place]
        box, center = beam.sketch.box(self.probe.blur(self.steps)), beam.sketch.center
        out, center_out = self._out_of_target(box), self._out_of_target(Interval(center, center))
        found = Guesses(
            np.array(patterns[::-1]),
            beam.unsafety + premature[kept] + np.maximum(out.sum(0), 1e-3 * ~self.setting.in_target(box)),
            beam.center_unsafety
            + np.maximum(center_out.sum(0), 1e-3 * self.setting.off_target(Interval(center, center))),
            beam.blame + cuts.blame_for(beam.sketch, out),
        )
        return Guesses(*(part.reshape(*part.shape[:-1], count, -1) for part in found))

    def _promising(self, beam: _Beam, step: int, count: int, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The successors whose centres do best: their parents, their modes, and whether they only fill up."""
        table = self.successors(step if self.rules.switching.reads_step else 0)
        modes = table[beam.turn.last if len(table) > 1 else np.zeros_like(beam.turn.last)]
        barred = ((modes < 0) | (beam.turn.wait[:, None] > 0) & (modes != beam.turn.last[:, None])).ravel()
        parents, modes = np.repeat(np.arange(len(modes)), modes.shape[1]), np.maximum(modes, 0).ravel()
        if len(modes) > count * most:
            real = np.flatnonzero(~barred)
            centers = self.probe.move(beam.sketch.center.take(parents[real], -1), modes[real], 1)
            radii, score = beam.sketch.sizes.sum(1).take(parents[real], -1), np.full(len(modes), np.inf)
            cost = self._cost(Interval(centers - radii, centers + radii), step == self.steps - 1)
            score[real] = 10 * beam.unsafety[parents[real]] + cost
            kept = _lowest(score, count, most)
            parents, modes, barred = parents[kept], modes[kept], barred[kept]
        return parents, modes, barred

    def _moved(self, beam: _Beam, parents: np.ndarray, modes: np.ndarray, barred: np.ndarray, step: int) -> _Beam:
        before = beam.sketch.take(parents)
        sketch = Sketch(self.probe.move(before.points, modes, 1))
        box, center = sketch.box(self.probe.blur(step + 1)), Interval(sketch.center, sketch.center)
        out, unsafe = cuts.sticking_out(box, self.safe, self.scale), ~self.setting.safe(box)
        center_unsafe = ~self.setting.safe(center)
        if self.problem.goal.continuous and (self.problem.avoid or self.problem.safe.where):
            for share in np.linspace(0, 1, 9)[1:-1]:
                between = Sketch(before.points + share * (sketch.points - before.points))
                unsafe |= ~self.setting.safe(between.box())
                center_unsafe |= ~self.setting.safe(Interval(between.center, between.center))
        unsafety = np.where(barred, np.inf, np.nan_to_num(out.sum(0), nan=np.inf) + 0.05 * unsafe + center_unsafe)
        return _Beam(
            sketch,
            self.rules.after(beam.turn.take(parents), modes, step),
            beam.unsafety[parents] + unsafety,
            beam.center_unsafety[parents] + np.where(barred, np.inf, center_unsafe),
            beam.blame[:, parents] + (cuts.blame_for(sketch, out) if out.any() else 0.0),
        )

    def _burdens(self, turn: Turn) -> np.ndarray:
        """A penalty for ending a pattern in another switching state than the first, or with dwell time left."""
        memory = self.rules.remember(turn, new=False)
        return 1.0 * (memory != 0) + (memory < 0) + (turn.wait > 0)

    def _premature(self, beam: _Beam, boxes: Interval) -> np.ndarray:
        """For `recur`: a penalty for ending within a dwell time, if the box is large or its centre has a choice."""
        center, count = Interval(beam.sketch.center, beam.sketch.center), boxes.lo.shape[1]
        bound = (beam.turn.wait > 0) & self.problem.goal.repeats
        free = ~bound & (beam.center_unsafety == 0) & self.setting.in_target(center)
        shares = (boxes.hi - boxes.lo) / self.scale[:, None]
        patient = free.reshape(count, -1).any(1) & (shares.prod(0) > 1 / 64) | (shares.max(0) > 0.3)
        return 10.0 * (bound & np.repeat(patient, len(bound) // count))

    def _out_of_target(self, box: Interval) -> np.ndarray:
        if self.problem.periodic:
            middle = (box.lo + box.hi).T / 2
            shift = (self.problem.near(middle, self.target) - middle).T
            box = Interval(box.lo + shift, box.hi + shift)
        return cuts.sticking_out(box, self.target, self.scale)

    def _cost(self, box: Interval, last: bool) -> np.ndarray:
        """How far the box sticks out of the target, and then how far its middle is from the reference."""
        out, middle = self._out_of_target(box), self.problem.near((box.lo + box.hi).T / 2, self.target).T
        offset = (middle - self.reference[:, None]) / self.scale[:, None]
        distance = np.einsum("ij,ij->j", offset, offset)
        return out.sum(0) + 1e-3 * distance if last else np.einsum("ij,ij->j", out, out) + 0.1 * distance

    def _repeats(self, beam: _Beam, box: Interval, count: int) -> np.ndarray:
        """A penalty for near duplicates of better entries of the beam."""
        cells = np.floor(beam.sketch.center / self.scale[:, None] * _LATTICE + self.generator.random((len(box.lo), 1)))
        keys = self.generator.random(len(cells)) @ cells + np.pi * beam.turn.wait
        if self.rules.switching.reads_last or self.rules.dwell > 1:
            keys += np.e * beam.turn.last
        order = np.lexsort(((10 * beam.unsafety + self._cost(box, False)).reshape(count, -1), keys.reshape(count, -1)))
        ordered, repeats = np.take_along_axis(keys.reshape(count, -1), order, 1), np.zeros(order.shape)
        np.put_along_axis(repeats, order[:, 1:], 1e3 * (ordered[:, 1:] == ordered[:, :-1]), 1)
        return repeats.ravel()


def _lowest(scores: np.ndarray, boxes: int, most: int, *, ordered: bool = False) -> np.ndarray:
    """The flat places of each box's lowest scores."""
    rows = scores.reshape(boxes, -1)
    if ordered or most >= rows.shape[1]:
        places = np.argsort(rows, axis=1)[:, :most]
    else:
        places = np.argpartition(rows, most - 1, axis=1)[:, :most]
    return (places + np.arange(boxes)[:, None] * rows.shape[1]).ravel()
