"""Looks for a state from which a promise is provably broken. Nothing here can lead to the verdict `verified`."""

import contextlib
import random
from collections.abc import Iterator, Sequence

from flint import arb

from jaxsl.checker.claim import Claim, Entry, Finding
from jaxsl.checker.entries import Trial, facts
from jaxsl.checker.flow import Plant, UnboundedError
from jaxsl.checker.numbers import Span, down, up
from jaxsl.checker.parts import Block
from jaxsl.checker.sets import Box, Region, clipped, middle


def _served_by(block: Block, measurement: Box) -> Box:
    """A box of true states, each of which can be measured in the block."""
    return [(up(arb(a) + e), down(arb(b) + f)) for (a, b), (e, f) in zip(block.located, measurement, strict=True)]


def samples_of(plant: Plant, block: Block, boxes: Sequence[Box], count: int) -> Iterator[tuple[Plant, Box]]:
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
        sensor = [plant.sensor[i] if i in plant.space.turns else span for i, span in enumerate(error)]
        yield plant._replace(disturbance=disturbance, uncertain=uncertain, sensor=sensor, fields={}), state


def against_entry(claim: Claim, entry: Entry, boxes: Sequence[Box], substeps: int) -> int:
    """Raise a `Finding` if a sampled state breaks the entry's promise. Else return a bound on the time steps spent."""
    samples = list(samples_of(claim.plants[0], entry.block, boxes, 24))
    for plant, state in samples:
        with contextlib.suppress(UnboundedError):
            for fact in facts(claim, plant, entry, Trial(state, substeps, False, [])):
                if fact.answer is False:
                    raise Finding("rejected", f"A state of the entry {fact.failure}.", entry.block, state)
    return len(samples) * substeps * entry.hold * len(entry.pattern)


def against_cover(claim: Claim, region: Region, name: str, block: Block, box: Box) -> None:
    served = _served_by(block, [error for plant in claim.plants for error in plant.measurement])
    if region.holds(state := clipped(clipped(middle(box), region.bounds), served)):
        raise Finding("rejected", f"A state of the {name} is not served.", block, state)
