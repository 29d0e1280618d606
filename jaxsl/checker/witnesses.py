"""Looks for a state from which a promise is provably broken. Nothing here can lead to the verdict `verified`."""

import contextlib
import random
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from flint import arb

from jaxsl.checker.claim import Claim, Entry, Finding
from jaxsl.checker.entries import Trial, facts
from jaxsl.checker.flow import Plant, UnboundedError
from jaxsl.checker.numbers import Span, down, up
from jaxsl.checker.parts import Block
from jaxsl.checker.sets import Box, Region, clipped, middle

if TYPE_CHECKING:
    from jaxsl.checker.games import Chase, Strategy

_GAME_LEGS = 32


def _served_by(block: Block, measurement: Box) -> Box:
    """A box of true states, each of which can be measured in the block."""
    return [(up(arb(a) + e), down(arb(b) + f)) for (a, b), (e, f) in zip(block.located, measurement, strict=True)]


def _samples(plant: Plant, block: Block, boxes: Sequence[Box], count: int) -> Iterator[tuple[Plant, Box]]:
    """States that the block serves, at corners and middles of the boxes. With each comes a plant whose disturbance,
    parameters and sensor error are held at an extreme.
    """
    generator, served = random.Random(0), _served_by(block, plant.measurement)
    if any(low > high for low, high in served):
        return

    def pick(box: Box, shares: Sequence[float] = (0, 1)) -> tuple[Span, ...]:
        return tuple(clipped([(a * (1 - (s := generator.choice(shares))) + b * s,) * 2 for a, b in box], box))

    unknowns = plant.disturbance, plant.uncertain, plant.measurement
    drawn = [(pick(clipped(box, served), (0, 0, 1, 1, 0.5)), *map(pick, unknowns)) for box in list(boxes) * count]
    for state, disturbance, uncertain, error in dict.fromkeys(drawn):
        # On a periodic axis the lookup may round, and so the error is left free.
        sensor = [plant.sensor[i] if i in plant.space.turns else own for i, own in enumerate(error)]
        yield plant._replace(disturbance=disturbance, uncertain=uncertain, sensor=sensor, fields={}), state


def against_entry(claim: Claim, entry: Entry, boxes: Sequence[Box], legs: int) -> int:
    """If it finds none, it gives a bound on the legs that it spent."""
    samples = list(_samples(claim.plants[0], entry.block, boxes, 24))
    for plant, state in samples:
        with contextlib.suppress(UnboundedError):
            for fact in facts(claim, plant, entry, Trial(state, legs, False, [])):
                if fact.answer is False:
                    raise Finding("rejected", f"A state of the entry {fact.failure}.", entry.block, state)
    return len(samples) * legs * entry.hold * len(entry.pattern)


def against_cover(claim: Claim, region: Region, name: str, block: Block, box: Box) -> None:
    served = _served_by(block, [error for plant in claim.plants for error in plant.measurement])
    if region.holds(state := clipped(clipped(middle(box), region.bounds), served)):
        raise Finding("rejected", f"A state of the {name} is not served.", block, state)


def against_chase(chase: "Chase", strategy: "Strategy", cell: int, other: int, mode: int) -> None:
    """For the players in those cells, and the evader in that mode."""
    pursuer, evader, rank = chase.pursuer, chase.evader, strategy.ranks[cell, other]
    ours, theirs = (
        list(_samples(player.plant, player.cell(own), [player.cell(own).box], 16))
        for player, own in ((pursuer, cell), (evader, other))
    )
    reply, modes = int(strategy.modes[mode, cell, other]), range(len(evader.plant.modes))
    chases = [pursuer.moved(plant, state, reply, _GAME_LEGS) for plant, state in ours]
    for plant, state in theirs:
        escape = evader.moved(plant, state, mode, _GAME_LEGS)
        stuck = all(evader.moved(evader.plant, state, own, _GAME_LEGS).safe is False for own in modes)
        for (_, start), move in zip(ours, chases, strict=True):
            lowest = strategy.ranks[np.ix_(move.cells, escape.cells)].min(initial=np.inf)
            failures = {
                "is not safe": pursuer.plant.is_safe(start) is False or chase.escapes and plant.is_safe(state) is False,
                "is no capture": rank == 0 and chase.captured([*start, *state]) is False,
                f"takes the pursuer out of the safe states in mode {reply}": rank > 0 and move.safe is False,
                "leaves the evader no safe move, which counts as an escape": rank > 0 and chase.escapes and stuck,
                f"ends at no lower value if the evader plays mode {mode}": rank > 0
                and escape.safe
                and lowest > rank - 1,
            }
            for failure in filter(failures.get, failures):
                raise Finding(
                    "rejected", f"A state of the entry {failure}.", chase.block(cell, other), [*start, *state]
                )
