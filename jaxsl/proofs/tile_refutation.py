"""Impossible tiles: those from which no sequence of modes meets the goal, whatever the disturbance does.

Each open tile is followed under all modes at once, and the box that it may then be in is noted after each of a few
numbers of periods. A path that meets the goal passes through every one of those boxes, unless it is done before. The
switching rules only take paths away, so they are left out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxsl.abstraction.tiles.flowpipe import Flowpipes, Propagator
from jaxsl.abstraction.tiles.overlaps import Overlaps
from jaxsl.abstraction.tiles.tree import Tree, extended
from jaxsl.model.automata.switching_automaton import SwitchingAutomaton, Turn
from jaxsl.numerics.arithmetic import Interval
from jaxsl.reach.zonotopes.zonotope import ANY_MODE

_OVERLAPS = 1 << 19
"""About how many pairs of an outlook and a node are kept. Distant outlooks are wide, and meet most of the tiles."""


class _Outlooks(NamedTuple):
    """Where a tile may be after some periods. `doomed` and `met` are as in `Flowpipes`."""

    tiles: np.ndarray
    periods: np.ndarray
    box: Interval
    doomed: np.ndarray
    met: np.ndarray

    def take(self, chosen: np.ndarray) -> "_Outlooks":
        return jax.tree.map(lambda part: part[..., chosen], self)


class Refutation:
    def __init__(self, propagator: Propagator, tree: Tree, outright: "Refutation | None" = None) -> None:
        """With `outright`, it goes on from there, and the propagator is that of an adversary's play."""
        self.propagator, self.tree, self.setting = propagator, tree, propagator.setting
        self.goal = self.setting.problem.goal
        self.hostile = outright is not None
        self._impossible = np.zeros(0, bool) if outright is None else outright.impossible
        nothing = np.zeros(0, np.int32)
        self._outlooks = _Outlooks(nothing, nothing, tree.boxes(nothing), *np.zeros((2, 0), bool))

    @property
    def impossible(self) -> np.ndarray:
        """Per node."""
        self._impossible = extended(self._impossible, len(self.tree), False)
        return self._impossible & self.tree.leaves

    def _rule_out(self, tiles: np.ndarray) -> None:
        self._impossible = extended(self._impossible, len(self.tree), False)
        self._impossible[tiles] = True

    def of_unsafe(self, tiles: np.ndarray) -> None:
        self._rule_out(tiles[self.setting.unsafe(self.tree.boxes(tiles))])

    def of_patterns(self, tiles: np.ndarray) -> None:
        """For `reach` and `recur`: at the last step, the box of all paths is doomed or off the target."""
        flowpipes = self.propagator.start(self.tree.boxes(tiles))
        flowpipes = self.propagator.advance(flowpipes, np.full(len(tiles), ANY_MODE), self.goal.steps or 0)
        self._rule_out(tiles[self._hopeless(flowpipes)])

    def of_each_pattern(self, tiles: np.ndarray, rules: SwitchingAutomaton) -> None:
        """The same for each pattern that the rules allow, one by one. The dwell time binds within the pattern."""
        flowpipes, owners = self.propagator.start(self.tree.boxes(tiles)), np.arange(len(tiles))
        turn = rules.turn(np.zeros_like(owners))
        for step in range(self.goal.steps or 0):
            parents, modes = np.nonzero(rules.allowed(turn, step) & ~flowpipes.doomed[:, None])
            owners, flowpipes = owners[parents], self.propagator.advance(flowpipes.take(parents), modes, 1)
            # The first mode is no switch, so it may be left at once.
            turn = rules.after(turn.take(parents), modes, step) if step else Turn(modes, np.zeros_like(modes))
        self._rule_out(np.delete(tiles, owners[~self._hopeless(flowpipes)]))

    def _hopeless(self, flowpipes: Flowpipes) -> np.ndarray:
        return flowpipes.doomed | self.setting.off_target(flowpipes.box)

    def of_feedback(self, won: np.ndarray) -> Overlaps:
        """For the other goals, from the tiles that have been followed. Gives what the open ones' boxes meet."""
        tree, kind = self.tree, self.goal.kind
        self._outlooks = ahead = self._outlooks.take((tree.leaves & ~won & ~self.impossible)[self._outlooks.tiles])
        most = max(_OVERLAPS / max(len(ahead.tiles), 1), 16)
        overlaps = Overlaps(tree, ahead.tiles, ahead.box, tree.memory[ahead.tiles], won, most)
        lost = self.impossible
        if kind != "eventually":  # Safe for ever.
            lost = overlaps.sunk(lost, ahead.doomed)
        if kind != "stay":
            home = tree.leaves & ~lost & ~self.setting.off_target(Interval(tree.low, tree.high))
            if kind == "settle":  # In the target for ever.
                home &= ~overlaps.sunk(~home, ahead.doomed)
            lost = lost | ~self._may_reach(overlaps, home, won, lost) if home.any() else tree.leaves
        self._rule_out(np.flatnonzero(lost & ~won))
        return overlaps

    def _may_reach(self, overlaps: Overlaps, home: np.ndarray, won: np.ndarray, lost: np.ndarray) -> np.ndarray:
        """By induction on the periods that a path needs: at each outlook it has been home, or is nearer to it."""
        ahead = self._outlooks
        too_late = ahead.periods > (self.goal.steps or np.inf)
        eligible = ~lost
        eligible[ahead.tiles[(ahead.doomed | too_late) & ~ahead.met]] = False
        return overlaps.spread(home | won, eligible, ahead.met)

    def follow(self, tiles: np.ndarray, holds: Sequence[int]) -> None:
        """Note the outlooks after each of the `holds`, until a box is doomed, unknown or as wide as the safe set."""
        flowpipes, outlooks = self.propagator.start(self.tree.boxes(tiles)), [self._outlooks]
        for hold in sorted({max(hold, 1) for hold in holds}):
            flowpipes = self.propagator.advance(flowpipes, np.full(len(tiles), ANY_MODE), hold - flowpipes.periods)
            outlooks.append(_Outlooks(tiles, np.full(len(tiles), hold), flowpipes.box, flowpipes.doomed, flowpipes.met))
            narrow = (flowpipes.box.hi - flowpipes.box.lo < self.tree.box.widths[:, None]).all(0)
            goes_on = narrow & ~flowpipes.doomed
            tiles, flowpipes = tiles[goes_on], flowpipes.take(goes_on)
        self._outlooks = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *outlooks)
