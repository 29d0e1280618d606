"""Guesses one box that a single move keeps within itself, around the state at which that mode comes to rest.

With many states, tiles that keep each other are too many to find by cutting. One such box is often enough: it may hold
the start set, and other tiles can be led into it.
"""

from typing import NamedTuple

import numpy as np

from jaxsl.abstraction.tiles.abstractions import Moves
from jaxsl.abstraction.tiles.tree import columns
from jaxsl.design.tiles import cuts
from jaxsl.design.tiles.options import Scout
from jaxsl.numerics.arithmetic import Interval, point

_LEAST_STATES = 4
_MODES = 4
_SIZES = np.array([0.95, 0.8, 0.6, 0.4, 0.2, 0.05, 0.001])
"""First boxes reach so far from the state of rest towards the faces of the target."""
_SLACKS = np.array([0.02, 0.2, 0.6])
"""The shares of a move's contraction that are left for what is not linear."""
_REST_PERIODS, _REST_ROUNDS = 64, 16


class InvariantBox(NamedTuple):
    box: Interval
    """The last axis counts the candidates."""
    modes: np.ndarray
    holds: np.ndarray


def settle_in(scout: Scout, tiles: np.ndarray) -> np.ndarray:
    """Cut the tiles around the best box that is found, and win those within it. Gives the tiles."""
    winning, tree = scout.winning, scout.winning.tree
    if not winning.goal.remains or len(tree.low) < _LEAST_STATES or (found := _best(scout)) is None:
        return tiles
    tiles = cuts.around(tree, tiles, found.box.lo[:, 0], found.box.hi[:, 0])
    lo, hi = tree.boxes(tiles)
    inside = tiles[((lo >= found.box.lo) & (hi <= found.box.hi)).all(0)]
    winning.keep(Moves(inside, found.modes.repeat(len(inside)), found.holds.repeat(len(inside))))
    return tiles


def _best(scout: Scout) -> InvariantBox | None:
    """Of the guesses that an enclosure bears out, one that holds the start set if any does, and then the largest."""
    propagator, (modes, rests) = scout.winning.propagator, _rests(scout)
    if not modes.size:
        return None
    setting, start, best, merit = propagator.setting, _start(scout), None, (False, -np.inf)
    for hold in scout.holds:
        guesses = _guesses(scout, modes, rests, hold)
        if not guesses.modes.size:
            continue
        flowpipes = propagator.held(setting.blurred(guesses.box), guesses.modes, guesses.holds)
        kept = np.flatnonzero(flowpipes.safe & flowpipes.kept & _within(setting.blurred(flowpipes.box), guesses.box))
        covers = _within(start, guesses.box) if start else np.zeros(len(guesses.modes), bool)
        sizes = np.log2(guesses.box.hi - guesses.box.lo).mean(0) - 0.05 * np.log2(hold)  # A long hold reacts late.
        for own in kept.tolist():
            if (covers[own], sizes[own]) > merit:
                merit = covers[own], sizes[own]
                best = InvariantBox(columns(guesses.box, np.array([own])), guesses.modes[[own]], guesses.holds[[own]])
        if merit[0]:
            break
    return best


def _rests(scout: Scout) -> tuple[np.ndarray, np.ndarray]:
    """The few modes under which the middle of the target comes to rest deepest within it, and where."""
    home = scout.home
    modes = np.flatnonzero(scout.winning.rules.table(0).diagonal())
    points = np.repeat(home.center[:, None], len(modes), axis=1)
    if scout.probe.survey.dynamics.affine:
        points = scout.probe.move(points, modes, 1 << 20)
    for _ in range(0 if scout.probe.survey.dynamics.affine else _REST_ROUNDS):
        scout.winning.propagator.check()
        points = scout.probe.move(points, modes, _REST_PERIODS)
        near = np.all(np.abs(points - home.center[:, None]) < 4 * scout.safe.widths[:, None], axis=0)
        modes, points = modes[near], points[:, near]
    depth = np.max(np.abs(points - home.center[:, None]) / home.widths[:, None], axis=0)
    chosen = np.argsort(depth)[: min(_MODES, np.count_nonzero(depth < 0.5))]
    return modes[chosen], points[:, chosen]


def _guesses(scout: Scout, modes: np.ndarray, rests: np.ndarray, hold: int) -> InvariantBox:
    """For some first boxes, the least box around each that the linearised move keeps within itself, with slack.

    A box is written as how far it reaches below and above the state of rest. A move is then a matrix without signs.
    """
    propagator, setting, size = scout.winning.propagator, scout.winning.propagator.setting, len(rests)
    sensor, nudge = setting.sensor[:, None], 1e-4 * scout.home.widths[:, None]
    ends = scout.probe.move(rests[:, None] + (nudge * np.eye(size, size + 1, 1))[:, :, None], modes, hold)
    slopes = np.moveaxis(np.nan_to_num((ends[:, 1:] - ends[:, :1]) / nudge, nan=1e9).clip(-1e9, 1e9), -1, 0)
    contraction = 1 - np.abs(np.linalg.eigvals(np.abs(slopes))).max(1)
    usable = contraction > 1e-9
    modes, rests, slopes, holds = modes[usable], rests[:, usable], slopes[usable], np.full(usable.sum(), hold, np.int32)
    if not modes.size:
        return InvariantBox(point(rests), modes, holds)

    def reaches(box: Interval) -> np.ndarray:
        return np.vstack([rests - box.lo, box.hi - rests]).T

    room = reaches(Interval(scout.home.low[:, None] + sensor, scout.home.high[:, None] - sensor))
    firsts = _SIZES[:, None, None] * room
    if (start := _start(scout)) is not None:
        firsts = np.concatenate([firsts, np.maximum(firsts, reaches(start))])
    ended = setting.blurred(propagator.held(setting.blurred(point(rests)), modes, holds).box)
    rising, falling = np.maximum(slopes, 0), np.maximum(-slopes, 0)
    growth = 1 + _SLACKS[:, None, None, None] * contraction[usable, None]
    matrix = growth[..., None] * np.block([[rising, falling], [falling, rising]])
    boxes = _least_kept(matrix, growth * np.nan_to_num(reaches(ended), nan=1e30).clip(-1e30, 1e30), firsts)
    fits = np.all(boxes <= room, axis=-1)
    own, (below, above) = np.nonzero(fits)[-1], np.split(boxes[fits].T, 2)
    return InvariantBox(Interval(rests[:, own] - below, rests[:, own] + above), modes[own], holds[own])


def _least_kept(matrix: np.ndarray, offset: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The least x ≥ first with matrix·x + offset ≤ x. Each round makes that an equation in more of the rows."""
    x, equal, identity = first, np.False_, np.eye(first.shape[-1])
    for _ in identity:
        equal = equal | ((matrix @ x[..., None])[..., 0] + offset > x)
        x = np.linalg.solve(identity - equal[..., None] * matrix, np.where(equal, offset, first)[..., None])[..., 0]
    return x


def _start(scout: Scout) -> Interval | None:
    """With a hair to spare, where the start set may be measured."""
    setting = scout.winning.propagator.setting
    if setting.problem.start is None:
        return None
    frame = setting.problem.within_safe(cuts.frame_of(setting, setting.problem.start)).bounds
    spare = setting.sensor + 1e-6 * scout.safe.widths
    return Interval((frame.low - spare)[:, None], (frame.high + spare)[:, None])


def _within(inner: Interval, outer: Interval) -> np.ndarray:
    return np.all((inner.lo >= outer.lo) & (inner.hi <= outer.hi), axis=0)
