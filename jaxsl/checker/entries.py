"""What one entry of the table promises, for each goal, and its proof.

An entry promises something for every true state that can be measured in its part. If all entries keep their promises,
so does every run, by induction over the lookups: each move is safe, and ends where the next entry takes over, at a
lower rank. A rank need not fall for `stay`, within the target of `settle`, or where the automaton accepts.
"""

import functools
import math
import random
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from flint import arb

from jaxsl.checker.claim import Claim, Entry, Finding
from jaxsl.checker.flow import Leg, Plant, UnboundedError, follow, walled
from jaxsl.checker.graphs import Program
from jaxsl.checker.numbers import Span, down, up
from jaxsl.checker.parts import Block, met
from jaxsl.checker.sets import Answer, Box, bisected, clipped, every, negated, widened

DONE = -1
"""The automaton's state once the formula is true, whatever follows."""
_ANY_RANK = (sys.float_info.max, sys.float_info.max)
_MOST_WORK, _MOST_LEGS, _MERGED_LEGS = 400_000, 1 << 14, 16
"""The legs spent on one entry, and those of one period, before giving up."""


class Fact(NamedTuple):
    answer: Answer
    failure: str
    """What goes wrong if it is false."""
    leg: Leg | None = None
    """The leg whose sweep it is about."""


def safety(plant: Plant, mode: int, legs: Sequence[Leg], *, continuous: bool) -> Iterator[Fact]:
    for leg in legs if continuous else legs[-1:]:
        answer = plant.is_safe(leg.sweep if continuous else leg.end)
        if answer is None and continuous and plant.is_safe(leg.end) is False:
            answer = False
        yield Fact(answer, f"leaves the safe states in mode {mode}", leg if continuous else None)


def facts(claim: Claim, plant: Plant, entry: Entry, box: Box, legs: int, seen: list[Leg]) -> Iterator[Fact]:
    """The promise holds on the box if all of these do. Each may assume those before it. `seen` collects the legs."""
    kind, target, value = claim.kind, claim.target, entry.value
    yield Fact(plant.is_safe(box), "is not safe")
    keeps, done = kind == "settle" and value == 0, claim.ends and value == 0
    if keeps or done and kind == "eventually":
        yield Fact(target.holds(box), "is not in the target")
    accepts = False
    if kind == "formula":
        accepts = _edge(claim, entry, box, accepting=True)
        other = accepts or _edge(claim, entry, box, accepting=False)
        yield Fact(negated(every(map(negated, (accepts, other)))), "has no edge of the automaton to the next memory")
    if done:
        return
    walls = plant.space.narrowed(plant.safe.bounds, target.bounds) if keeps else plant.safe.bounds
    spent, modes = (0.0, 0.0), [mode for mode in entry.pattern for _ in range(entry.hold)]
    for mode, period in zip(modes, follow(plant, box, modes, legs), strict=True):
        claim.tick()
        if claim.costs:
            least, most = _cost(claim, mode, box)
            spent = down(arb(spent[0]) + least), up(arb(spent[1]) + most)
        seen += period
        period = list(walled(plant.field(mode), period, walls))
        box = period[-1].end
        yield from safety(plant, mode, period, continuous=claim.continuous)
        for leg in period[0 if claim.continuous else -1 :] if keeps else ():
            stays = target.holds(leg.sweep if claim.continuous else box)
            yield Fact(stays or target.holds(leg.end) and stays, "leaves the target", leg if claim.continuous else None)
    if kind in ("reach", "recur"):
        yield Fact(target.holds(box), "ends outside the target")
        yield Fact(True if spent[1] <= value else False if spent[0] > value else None, "costs more than is promised")
        if kind == "reach" or not claim.proved or entry.next_memory == 0:  # The first memory serves all of the target.
            return
    if claim.costs:  # Strictly lower, so that no run comes back to a part, even at no cost.
        limit = math.nextafter(down(arb(value) - spent[1]), -math.inf), up(arb(value) - spent[0])
    elif not claim.valued or keeps or accepts:
        limit = (0.0, 0.0) if keeps else _ANY_RANK
    else:
        rank = arb(-value if kind == "stay" else value) + (entry.hold if kind == "stay" else -entry.hold)
        limit = down(rank), up(rank) if accepts is False else _ANY_RANK[1]
    parts, whole = met(claim.parts, plant.space, entry.next_memory, widened(box, plant.sensor))
    ranks = claim.ranks[parts]
    good, bad = whole and ranks.max() <= limit[0], ranks.min(initial=np.inf) > limit[1]
    yield Fact(True if good else False if bad else None, "ends where no entry takes over with a good enough value")


def _edge(claim: Claim, entry: Entry, box: Box, *, accepting: bool) -> Answer:
    """Whether the automaton can follow the memory. An edge names regions that must hold, and that must not."""
    answers = [region.holds(box) for region in claim.regions]
    inside, outside = (sum(1 << i for i, own in enumerate(answers) if own is answer) for answer in (True, False))
    states = claim.arrays["automaton_states"]
    guards = _guards(
        claim, int(states[entry.memory]), int(states[entry.next_memory]) if entry.value else DONE, accepting
    )
    if any(not (needed & ~inside or banned & ~outside) for needed, banned in guards):
        return True
    return False if all(needed & outside or banned & inside for needed, banned in guards) else None


@functools.lru_cache(1 << 12)
def _guards(claim: Claim, state: int, following: int, accepting: bool) -> list[list[int]]:
    edges = claim.arrays["automaton"]
    return edges[np.all(edges[:, :3] == (state, following, accepting), axis=1), 3:].tolist()


def _cost(claim: Claim, mode: int, box: Box) -> Span:
    """The upper end is never negative."""
    program, reads = _priced(claim, mode)
    spans = [program(piece)[0] for piece, _ in claim.space.pieces(box, reads)]
    return min(low for low, _ in spans), max(0.0, *(high for _, high in spans))


@functools.lru_cache(1 << 12)
def _priced(claim: Claim, mode: int) -> tuple[Program, frozenset[int]]:
    graph = claim.costs[mode if len(claim.costs) > 1 else 0]
    return Program(graph, claim.plants[0].modes[mode][1], (), on_balls=False), graph.reads


def check(claim: Claim, block: Block) -> None:
    """Prove each entry of the block, or raise a `Finding`. Neighbours that promise the same are first tried as one."""
    for mode in [None] if claim.allowed is None else range(len(claim.allowed)):
        blocks = [block]
        while blocks:
            parts = (own := blocks.pop()).parts.ravel()
            wanted = (
                claim.served[parts] if mode is None else claim.allowed[mode, parts] | (claim.patterns[0, parts] == mode)
            )
            if parts.size == 1 and wanted[0]:
                _prove(claim, own, claim.entry(own, mode))
            elif wanted.any() and not (
                wanted.all() and _alike(claim, parts, mode) and _prove(claim, own, claim.entry(own, mode))
            ):
                blocks += claim.parts.split(own)


def _alike(claim: Claim, parts: np.ndarray, mode: int | None) -> bool:
    tables = (claim.ranks, claim.next_memory, claim.holds, *(claim.patterns if mode is None else ()))
    return all(np.all(table[parts] == table[parts[0]]) for table in tables)


def _prove(claim: Claim, block: Block, entry: Entry) -> bool:
    """Where a fact is in doubt, cut the period into more legs, or the box in two. No guess here can prove anything."""
    plant, merged = claim.plants[0], block.parts.size > 1
    whole, work = widened(block.box, plant.sensor), 0
    curved = frozenset[int]().union(*(plant.field(mode).curved for mode in entry.pattern))
    disturbed = bool(plant.uncertain) or any(map(any, plant.disturbance))
    boxes = [(whole, 1, 0)]
    while boxes:
        (box, legs, depth), seen = boxes.pop(), list[Leg]()
        claim.tick()
        try:
            doubt = next((fact for fact in facts(claim, plant, entry, box, legs, seen) if not fact.answer), None)
            if doubt is None:
                continue
            coarse = any(_is_long(leg, curved) for leg in seen) or _is_long(doubt.leg, range(len(box)))
        except UnboundedError:
            doubt, coarse = (
                Fact(None, "has no enclosure: the dynamics may be undefined, or too stiff"),
                legs < 64 << depth,
            )
        finally:
            work += max(len(seen), legs) + 4
        if coarse and not plant.discrete and legs < (_MERGED_LEGS if merged else _MOST_LEGS) and doubt.answer is None:
            boxes.append((box, 2 * legs, depth))
            continue
        if merged:
            return False
        last = work > _MOST_WORK or depth >= 24 * len(box)
        if last or doubt.answer is False or depth % (2 * len(box)) == 2 * len(box) - 1:
            attempt = functools.partial(_broken, claim, entry, min(4 * legs, _MOST_LEGS))
            refute(plant, block, [whole, box], attempt)
        if last:
            raise Finding(
                "inconclusive", f"Precision ran out. Some state of the entry possibly {doubt.failure}.", block
            )
        shares = [
            (b - a) / (d - c) * (1 + (i in curved)) if d > c else 0
            for i, ((a, b), (c, d)) in enumerate(zip(box, whole, strict=True))
        ]
        more = disturbed and depth % 2 == 0 and legs < 256
        boxes += [(half, legs << more, depth + 1) for half in bisected(box, shares.index(max(shares)))]
    return True


def _is_long(leg: Leg | None, axes: Sequence[int] | frozenset[int]) -> bool:
    """Whether along one of the axes the leg moves further than its box is wide."""
    return leg is not None and any(
        leg.sweep[i][1] - leg.sweep[i][0] > 2 * (leg.end[i][1] - leg.end[i][0]) for i in axes
    )


def _broken(claim: Claim, entry: Entry, legs: int, plant: Plant, state: Box) -> str | None:
    return next((own.failure for own in facts(claim, plant, entry, state, legs, []) if own.answer is False), None)


def samples(plant: Plant, boxes: Sequence[Box], count: int) -> Iterator[tuple[Plant, Box]]:
    """Corners and middles of the boxes, each with the disturbance, the parameters and the sensor held at an extreme."""
    generator = random.Random(0)

    def pick(box: Box, shares: Sequence[float] = (0, 1)) -> tuple[Span, ...]:
        return tuple((min(max(a * (1 - (s := generator.choice(shares))) + b * s, a), b),) * 2 for a, b in box)

    drawn = (
        (pick(box, (0, 0, 1, 1, 0.5)), pick(plant.disturbance), pick(plant.uncertain), pick(plant.sensor))
        for _ in range(count)
        for box in boxes
    )
    for state, disturbance, uncertain, sensor in dict.fromkeys(drawn):
        yield plant._replace(disturbance=disturbance, uncertain=uncertain, sensor=sensor, fields={}), state


def served_by(block: Block, sensor: Box) -> Box:
    """A box of true states, each of which can be measured in the block."""
    return [(up(arb(a) + e), down(arb(b) + f)) for (a, b), (e, f) in zip(block.located, sensor, strict=True)]


def refute(plant: Plant, block: Block, boxes: Sequence[Box], broken: Callable[[Plant, Box], str | None]) -> None:
    """Raise a rejection if the promise is provably broken from one of some states that the block serves."""
    own = served_by(block, plant.sensor)
    for extreme, state in (
        samples(plant, [clipped(box, own) for box in boxes], 24) if all(a <= b for a, b in own) else ()
    ):
        try:
            if failure := broken(extreme, state):
                raise Finding("rejected", f"A state of the entry {failure}.", block, state)
        except UnboundedError:
            continue
