"""What one entry of the table promises, for each goal.

An entry promises something for every true state that can be measured in its part. If all entries keep their promises,
so does every run, by induction over the lookups: each move is safe, and ends where the next entry takes over, at a
lower rank. A rank need not fall for `stay`, within the target of `settle`, or where the automaton accepts.
"""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from flint import arb

from jaxsl.checker.claim import Claim, Entry
from jaxsl.checker.flow import Plant, TimeStep, follow
from jaxsl.checker.graphs import Program
from jaxsl.checker.numbers import Span, down, joined, up
from jaxsl.checker.parts import met
from jaxsl.checker.sets import Answer, Box, decided, within
from jaxsl.checker.slabs import follow_slab
from jaxsl.checker.walls import faces_around, landing, walled

DONE = -1
"""The automaton's state once the formula is true, whatever follows."""


class Fact(NamedTuple):
    answer: Answer
    failure: str
    """What goes wrong if it is false."""
    step: TimeStep | None = None
    """The time step whose sweep it is about."""


class Trial(NamedTuple):
    """Some of an entry's states, and how finely to follow them."""

    box: Box
    substeps: int
    careful: bool
    """Whether to use the walls that are seldom needed."""
    seen: list[TimeStep]
    """Collects the time steps that are computed."""
    shared: bool = False
    """Whether to read the flow off a slab's."""


def throughout(claim: Claim, test: Callable[[Box], Answer], steps: Sequence[TimeStep], failure: str) -> Iterator[Fact]:
    """The test holds during a period, or at its end, as the goal asks."""
    for step in steps if claim.continuous else ():
        passes = test(step.sweep)
        yield Fact(passes or decided(False, test(step.end) is False), failure, step)
    if not claim.continuous:
        yield Fact(test(steps[-1].end), failure)


def facts(claim: Claim, plant: Plant, entry: Entry, trial: Trial) -> Iterator[Fact]:
    """The promise holds on the trial's box if all of these do. Each may assume those before it."""
    kind, target, box, value = claim.kind, claim.target, trial.box, entry.value
    keeps, done = kind == "settle" and value == 0, claim.ends and value == 0
    accepts: Answer = False
    yield Fact(plant.is_safe(box), "is not safe")
    if keeps or done and kind == "eventually":
        yield Fact(target.holds(box), "is not in the target")
    if kind == "formula":
        accepts, goes_on = _edges(claim, entry, box)
        yield Fact(
            decided(accepts or goes_on, accepts is goes_on is False), "has no edge of the automaton to the next memory"
        )
    if done:
        return

    spent, modes = (0.0, 0.0), [mode for mode in entry.pattern for _ in range(entry.hold)]
    periods = follow(plant, box, modes, trial.substeps)
    if trial.shared and len(modes) == 1 and not plant.discrete:
        periods = iter([[follow_slab(plant.field(modes[0]), modes[0], box, trial.substeps)]])
    for mode, period in zip(modes, periods, strict=True):
        claim.tick()
        if claim.costs:
            least, most = _cost(claim, mode, box)
            spent = down(arb(spent[0]) + least), up(arb(spent[1]) + most)
        if claim.continuous or trial.careful and not trial.shared or not within(period[-1].end, plant.safe.bounds):
            period = list(walled(period, plant.safe.bounds))
        if target and (keeps or trial.careful):
            period = list(walled(period, plant.space.narrowed(plant.safe.bounds, faces_around(box, target.bounds))))
        trial.seen.extend(period)
        box = period[-1].end
        yield from throughout(claim, plant.is_safe, period, f"leaves the safe states in mode {mode}")
        yield from throughout(claim, target.holds, period, "leaves the target") if keeps else ()

    if kind in ("reach", "recur"):
        yield Fact(target.holds(box), "ends outside the target")
        yield Fact(decided(spent[1] <= value, spent[0] > value), "costs more than is promised")
        if kind == "reach" or not claim.proved or entry.next_memory == 0:  # The first memory serves all of the target.
            return
    limit = (0.0, 0.0) if keeps else _limit(claim, entry, spent, accepts)
    end = landing(trial.seen, box, entry.block.located if trial.careful else None)
    parts, whole = met(claim.parts, plant.space, entry.next_memory, end)
    ranks = claim.ranks[parts]
    answer = decided(whole and ranks.max() <= limit[0], ranks.min(initial=np.inf) > limit[1])
    yield Fact(answer, "ends where no entry takes over" + " at a good enough value" * claim.valued)
    if claim.periods is not None:
        before, after = claim.periods[entry.block.parts], claim.periods[parts]
        sooner = decided(after.max(initial=0) < before.min(), after.min(initial=np.inf) >= before.max())
        yield Fact(sooner, "ends no nearer to arrival")


def _limit(claim: Claim, entry: Entry, spent: Span, accepts: Answer) -> Span:
    """The move may end at ranks up to the first number, and at none above the second. Unserved parts are infinite."""
    value, any_rank = arb(entry.value), sys.float_info.max
    if claim.costs:  # Strictly lower, so that no run comes back to a part, even at no cost.
        return math.nextafter(down(value - spent[1]), -math.inf), min(up(value - spent[0]), any_rank)
    if not claim.valued or accepts:
        return any_rank, any_rank
    rank = entry.hold - value if claim.kind == "stay" else value - entry.hold
    return down(rank), up(rank) if accepts is False else any_rank


def _edges(claim: Claim, entry: Entry, box: Box) -> Iterator[Answer]:
    """Whether the automaton can follow the memory by an accepting edge, and whether by another.

    An edge has a bit for each region that must hold the state, and one for each that must not.
    """
    edges, states = claim.arrays["automaton"], claim.arrays["automaton_states"]
    answers = [region.holds(box) for region in claim.regions]
    inside, outside = (sum(1 << i for i, given in enumerate(answers) if given is answer) for answer in (True, False))
    following = int(states[entry.next_memory]) if entry.value else DONE
    for accepting in (True, False):
        if (key := (int(states[entry.block.memory]), following, accepting)) not in claim.guards:
            claim.guards[key] = edges[np.all(edges[:, :3] == key, axis=1), 3:].tolist()
        guards = claim.guards[key]
        taken = any(not (needed & ~inside or banned & ~outside) for needed, banned in guards)
        yield decided(taken, all(needed & outside or banned & inside for needed, banned in guards))


def _cost(claim: Claim, mode: int, box: Box) -> Span:
    """Bounds on the cost. The upper one is never negative."""
    graph = claim.costs[mode if len(claim.costs) > 1 else 0]
    if mode not in claim.prices:
        claim.prices[mode] = Program(graph, claim.plants[0].modes[mode][1], (), on_balls=False)
    low, high = joined(claim.prices[mode](piece)[0] for piece, _ in claim.space.pieces(box, graph.reads))
    return low, max(high, 0.0)
