"""Guesses controlled invariant sets within the target: a set of tiles with a move for each, or one invariant box.

The box lies around an equilibrium of one mode. With many states, an invariant set has too many tiles to find by
cutting, and one box is often enough: it may hold the start set, and other tiles can be led into it.
"""

from typing import NamedTuple

import numpy as np

from jaxsl.abstraction.tiles.abstractions import Moves, taken
from jaxsl.abstraction.tiles.tree import columns
from jaxsl.design.tiles import cuts
from jaxsl.design.tiles.options import Options, Proposer, blocking_nodes, descend, firsts
from jaxsl.design.tiles.winning_set import WinningSet
from jaxsl.model.sets import Box
from jaxsl.numerics.arithmetic import Interval, point

_LEAST_STATES = 4
_MODES = 4
_SIZES = np.array([0.95, 0.8, 0.6, 0.4, 0.2, 0.05, 0.001])
"""First boxes reach so far from the equilibrium towards the faces of the target."""
_SLACKS = np.array([0.02, 0.2, 0.6])
"""The shares of a move's contraction that are left for what is not linear."""
_REST_PERIODS, _REST_ROUNDS = 64, 16


class InvariantBox(NamedTuple):
    box: Interval
    """The last axis counts the candidates."""
    modes: np.ndarray
    holds: np.ndarray


def keep_a_box(proposer: Proposer, tiles: np.ndarray) -> np.ndarray:
    """Cut the tiles around the best box that is found, and win those within it. Gives the tiles."""
    winning, tree = proposer.winning, proposer.winning.tree
    if not winning.goal.remains or len(tree.low) < _LEAST_STATES or (found := _best(proposer)) is None:
        return tiles
    tiles = cuts.around(tree, tiles, found.box.lo[:, 0], found.box.hi[:, 0])
    lo, hi = tree.boxes(tiles)
    inside = tiles[((lo >= found.box.lo) & (hi <= found.box.hi)).all(0)]
    winning.keep(Moves(inside, found.modes.repeat(len(inside)), found.holds.repeat(len(inside))))
    return tiles


def _best(proposer: Proposer) -> InvariantBox | None:
    """Of the guesses that an enclosure bears out, one that holds the start set if any does, and then the largest."""
    propagator, (modes, equilibria) = proposer.winning.propagator, _equilibria(proposer)
    if not modes.size:
        return None
    setting, start, best, merit = propagator.setting, _start(proposer), None, (False, -np.inf)
    for hold in proposer.holds:
        guesses = _guesses(proposer, modes, equilibria, hold)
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


def _equilibria(proposer: Proposer) -> tuple[np.ndarray, np.ndarray]:
    """The few modes under which the middle of the target comes to rest deepest within it, and where."""
    target = proposer.target
    modes = np.flatnonzero(proposer.winning.rules.table(0).diagonal())
    points = np.repeat(target.center[:, None], len(modes), axis=1)
    if proposer.probe.survey.dynamics.affine:
        points = proposer.probe.move(points, modes, 1 << 20)
    for _ in range(0 if proposer.probe.survey.dynamics.affine else _REST_ROUNDS):
        proposer.winning.propagator.check()
        points = proposer.probe.move(points, modes, _REST_PERIODS)
        near = np.all(np.abs(points - target.center[:, None]) < 4 * proposer.safe.widths[:, None], axis=0)
        modes, points = modes[near], points[:, near]
    depth = np.max(np.abs(points - target.center[:, None]) / target.widths[:, None], axis=0)
    chosen = np.argsort(depth)[: min(_MODES, np.count_nonzero(depth < 0.5))]
    return modes[chosen], points[:, chosen]


def _guesses(proposer: Proposer, modes: np.ndarray, equilibria: np.ndarray, hold: int) -> InvariantBox:
    """For some first boxes, the least box around each that the linearised move keeps within itself, with slack.

    A box is written as how far it reaches below and above the equilibrium. The linearised move then acts on those
    distances by a non-negative matrix.
    """
    propagator, setting, size = proposer.winning.propagator, proposer.winning.propagator.setting, len(equilibria)
    sensor, nudge = setting.sensor[:, None], 1e-4 * proposer.target.widths[:, None]
    ends = proposer.probe.move(equilibria[:, None] + (nudge * np.eye(size, size + 1, 1))[:, :, None], modes, hold)
    slopes = np.moveaxis(np.nan_to_num((ends[:, 1:] - ends[:, :1]) / nudge, nan=1e9).clip(-1e9, 1e9), -1, 0)
    contraction = 1 - np.abs(np.linalg.eigvals(np.abs(slopes))).max(1)
    usable = contraction > 1e-9
    modes, equilibria, slopes, holds = (
        modes[usable],
        equilibria[:, usable],
        slopes[usable],
        np.full(usable.sum(), hold, np.int32),
    )
    if not modes.size:
        return InvariantBox(point(equilibria), modes, holds)

    def reaches(box: Interval) -> np.ndarray:
        return np.vstack([equilibria - box.lo, box.hi - equilibria]).T

    depths = reaches(Interval(proposer.target.low[:, None] + sensor, proposer.target.high[:, None] - sensor))
    firsts = _SIZES[:, None, None] * depths
    if (start := _start(proposer)) is not None:
        firsts = np.concatenate([firsts, np.maximum(firsts, reaches(start))])
    ended = setting.blurred(propagator.held(setting.blurred(point(equilibria)), modes, holds).box)
    rising, falling = np.maximum(slopes, 0), np.maximum(-slopes, 0)
    growth = 1 + _SLACKS[:, None, None, None] * contraction[usable, None]
    matrix = growth[..., None] * np.block([[rising, falling], [falling, rising]])
    boxes = _least_kept(matrix, growth * np.nan_to_num(reaches(ended), nan=1e30).clip(-1e30, 1e30), firsts)
    fits = np.all(boxes <= depths, axis=-1)
    own, (below, above) = np.nonzero(fits)[-1], np.split(boxes[fits].T, 2)
    return InvariantBox(Interval(equilibria[:, own] - below, equilibria[:, own] + above), modes[own], holds[own])


def _least_kept(matrix: np.ndarray, offset: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The least x ≥ first with matrix·x + offset ≤ x. Each round makes that an equation in more of the rows."""
    x, equal, identity = first, np.False_, np.eye(first.shape[-1])
    for _ in identity:
        equal = equal | ((matrix @ x[..., None])[..., 0] + offset > x)
        x = np.linalg.solve(identity - equal[..., None] * matrix, np.where(equal, offset, first)[..., None])[..., 0]
    return x


def _start(proposer: Proposer) -> Interval | None:
    """A box, slightly enlarged, in which the start set may be measured."""
    setting = proposer.winning.propagator.setting
    if setting.problem.start is None:
        return None
    bounds = setting.problem.within_safe(cuts.tight_bounds(setting, setting.problem.start)).bounds
    spare = setting.sensor + 1e-6 * proposer.safe.widths
    return Interval((bounds.low - spare)[:, None], (bounds.high + spare)[:, None])


def _within(inner: Interval, outer: Interval) -> np.ndarray:
    return np.all((inner.lo >= outer.lo) & (inner.hi <= outer.hi), axis=0)


def keep_tiles(winning: WinningSet, options: Options, target: Box, candidates: np.ndarray) -> None:
    """Prunes the candidates to a controlled invariant set, and marks that as won."""
    tree = winning.tree
    live = np.flatnonzero(options.kept & candidates[options.moves.tiles])
    lo, hi = columns(options.box, live)
    # Those that end deepest in the target go first.
    depth = ((np.maximum(hi - target.center[:, None], target.center[:, None] - lo) / target.widths[:, None]) ** 4).sum(
        0
    )
    live = live[np.lexsort((depth, options.moves.tiles[live]))]
    memories = winning.memory_after[options.moves.modes[live]]
    landings = descend(tree, tree.roots[memories], options.middles(live), tree.leaves)
    owners, alive, width = options.moves.tiles[live], np.ones(len(live), bool), 1
    while True:
        winning.propagator.check()
        good = (np.bincount(owners[alive], minlength=len(tree)) > 0) | (winning.values == 0)
        if not good[landings[alive]].all():
            alive &= good[landings]
            continue
        # Each tile's first few options are tested. It takes the first, once no test fails.
        tested = np.flatnonzero(alive)
        tested = tested[np.arange(len(tested)) - np.searchsorted(owners[tested], owners[tested]) < width]
        some, every = tree.upward(good, np.logical_or), tree.upward(good, np.logical_and)
        found = blocking_nodes(tree, columns(options.box, live[tested]), memories[tested], some, every)
        if np.any(found >= 0):
            alive[tested[found >= 0]] = False
            width = 4
            continue
        chosen = tested[firsts(owners[tested], tested)]
        untried = chosen[~options.tried[live[chosen]]]
        if not untried.size:
            winning.keep(taken(options.moves, live[chosen]))
            return
        images, guessed, width = winning.moves.enclose(taken(options.moves, live[untried])), live[untried], 1
        options.box.lo[:, guessed], options.box.hi[:, guessed] = images.box
        options.tried[guessed], options.kept[guessed], alive[untried] = images.safe, images.kept, images.kept
