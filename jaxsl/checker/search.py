"""Cuts an entry's box, and its periods, until every fact holds, or until a state is found for which one is false.

All choices here are guesses. An entry passes only when its facts have held on boxes that cover it.
"""

import contextlib
from collections.abc import Collection

import numpy as np

from jaxsl.checker import witnesses
from jaxsl.checker.claim import Claim, Entry, Finding
from jaxsl.checker.entries import Fact, Trial, facts
from jaxsl.checker.flow import TimeStep, UnboundedError
from jaxsl.checker.parts import Block, Grid
from jaxsl.checker.sets import Box, bisected, widened

_MOST_WORK = 400_000
"""The time steps spent on one entry before giving up."""
_MOST_SUBSTEPS, _MERGED_SUBSTEPS = 1 << 14, 16
_UNBOUNDED = Fact(None, "has no enclosure: the dynamics may be undefined there, or too stiff")


def check(claim: Claim, whole: Block) -> None:
    """Prove each entry of the block, or raise a `Finding`. Neighbours that promise the same are first tried as one."""
    for mode in [None] if claim.allowed is None else range(len(claim.allowed)):
        blocks = [whole]
        tables = (claim.ranks, claim.next_memory, claim.holds, *(claim.patterns if mode is None else ()))
        while blocks:
            parts = (block := blocks.pop()).parts.ravel()
            wanted = claim.moves[mode or 0, parts]
            alike = wanted.all() and (
                parts.size == 1 or all(np.all(table[parts] == table[parts[0]]) for table in tables)
            )
            if wanted.any() and not (alike and _prove(claim, claim.entry(block, mode))):
                blocks += claim.parts.split(block)


def _prove(claim: Claim, entry: Entry) -> bool:
    """Prove the entry, or raise a `Finding`. A block of several parts is not cut, and gives False if it fails."""
    plant, merged, work = claim.plants[0], entry.block.parts.size > 1, 0
    whole, curved = widened(entry.block.box, plant.sensor), {i for a in entry.pattern for i in plant.field(a).curved}
    disturbed, size = bool(plant.uncertain) or any(map(any, plant.disturbance)), len(whole)
    most_substeps = min(_MERGED_SUBSTEPS if merged else _MOST_SUBSTEPS, _MOST_WORK // (entry.hold * len(entry.pattern)))
    if not most_substeps:
        raise Finding("inconclusive", "The entry's move is too long to follow.", entry.block)
    single = entry.hold == len(entry.pattern) == 1 and isinstance(claim.parts, Grid)
    shares = single and not (claim.continuous or plant.discrete) and plant.field(entry.pattern[0]).shares
    if shares and ((holds := _holds_on_slabs(claim, entry, whole, merged)) or merged):
        return holds
    trials = [(Trial(whole, 1, False, []), 0)]
    while trials:
        claim.tick()
        trial, depth = trials.pop()
        try:
            doubt = next((fact for fact in facts(claim, plant, entry, trial) if not fact.answer), None)
        except UnboundedError:
            doubt = _UNBOUNDED
        work += max(len(trial.seen), trial.substeps) + 4
        if doubt is None:
            continue
        coarse = any(_is_long(step, curved) for step in trial.seen) or _is_long(doubt.step, range(size))
        coarse = trial.substeps < 64 << depth if doubt is _UNBOUNDED else coarse and doubt.answer is None
        if coarse and not plant.discrete and 2 * trial.substeps <= most_substeps and work < _MOST_WORK:
            trials.append((Trial(trial.box, 2 * trial.substeps, trial.careful, []), depth))
            continue
        if merged:
            return False
        last = work > _MOST_WORK or depth >= 24 * size
        if last or doubt.answer is False or (depth + 1) % (2 * size) == 0:
            work += witnesses.against_entry(claim, entry, [whole, trial.box], min(4 * trial.substeps, most_substeps))
        if last:
            reason = f"Precision ran out: a state of the entry possibly {doubt.failure}."
            raise Finding("inconclusive", reason, entry.block)
        widths = [(b - a) / (d - c) if d > c else 0 for (a, b), (c, d) in zip(trial.box, whole, strict=True)]
        axis = max(range(size), key=lambda i: widths[i] * (1 + (i in curved)))  # noqa: B023
        substeps = trial.substeps * (
            2 if disturbed and depth % 2 == 0 and 2 * trial.substeps <= min(most_substeps, 256) else 1
        )
        trials += [(Trial(half, substeps, True, []), depth + 1) for half in bisected(trial.box, axis)]
    return True


def _holds_on_slabs(claim: Claim, entry: Entry, box: Box, merged: bool) -> bool:
    """Whether the promise can be proved on slabs. Many time steps cost little here, since neighbours share them."""
    for substeps in (4,) if merged else (4, 16, 64):
        with contextlib.suppress(UnboundedError):
            if all(
                fact.answer
                for fact in facts(claim, claim.plants[0], entry, Trial(box, substeps, substeps > 4, [], True))
            ):
                return True
    return False


def _is_long(step: TimeStep | None, axes: Collection[int]) -> bool:
    """Whether along one of the axes the time step moves further than its box is wide."""
    return any(step and step.sweep[i][1] - step.sweep[i][0] > 2 * (step.end[i][1] - step.end[i][0]) for i in axes)
