"""Proves most entries of a grid at once, where a mode is affine and the states that are safe form one box.

Places are counted in cells from the grid's low corner. Under an affine mode, where the states of the cell with the
indices k can be is then A·k + B, with balls A and B that Arb finds once. Their ends are rounded outwards to whole
multiples of 2⁻³⁰, and the rest is integer arithmetic. An entry that does not pass here is left to `search`.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np
from flint import arb, arb_mat

from jaxsl.checker.claim import Claim
from jaxsl.checker.flow import UNIT, Field, UnboundedError, Zonotope, chord_error, follow, zonotope_of
from jaxsl.checker.numbers import as_ball, down, up
from jaxsl.checker.parts import Grid
from jaxsl.checker.sets import Box, widened

_BITS, _CHUNK, _MOST_POOLED, _MOST_STATES = 30, 1 << 16, 1 << 27, 8
_SUBSTEPS = (8, 32, 128, 512)


def passed(claim: Claim) -> np.ndarray:
    """Shaped like `claim.moves`: those that keep their promise, as `entries.facts` states it."""
    plant, grid, result = claim.plants[0], claim.parts, np.zeros_like(claim.moves)
    plain = plant.safe.is_box and plant.safe.bounds == claim.space.box and not (plant.avoid or claim.space.turns)
    simple = claim.kind in ("eventually", "settle") and not claim.costs or claim.kind == "stay"
    simple = simple and claim.memories == 1 and bool(np.all(claim.holds == 1))
    if not (isinstance(grid, Grid) and plain and simple and len(claim.space.box) <= _MOST_STATES):
        return result
    units, moving = functools.cache(lambda: _CellUnits(claim, grid)), ~(claim.valued & (claim.values == 0))
    for mode in range(len(plant.modes)):
        claim.tick()
        row = 0 if claim.allowed is None else mode
        wanted = claim.moves[row] & moving & (claim.allowed is not None or claim.patterns[0] == mode)
        for substeps in (1,) if plant.discrete else _SUBSTEPS:
            parts = np.flatnonzero(wanted & ~result[row])
            if parts.size >= min(4 * substeps, 64) and plant.field(mode).affine:  # With fewer, `search` is quicker.
                with contextlib.suppress(UnboundedError, ArithmeticError, MemoryError):
                    result[row, parts] = _keep_their_promise(claim, units(), mode, substeps, parts)
    return result


class _Form:
    """For indices k ≥ 0, integers with lower·(k, 1) ≤ 2³⁰·(A·k + B) ≤ upper·(k, 1), and no sum that overflows."""

    def __init__(self, rows: list[list[arb]], counts: tuple[int, ...]) -> None:
        if not all(
            abs(x) * (count + 1) * len(row) < 2**30 for row in rows for x, count in zip(row, (*counts, 0), strict=True)
        ):
            raise UnboundedError
        self.lower = np.array([[math.floor(down(x * 2**_BITS)) for x in row] for row in rows], np.int64)
        self.upper = np.array([[math.ceil(up(x * 2**_BITS)) for x in row] for row in rows], np.int64)


class _CellUnits:
    """Turns the zonotopes that began as the whole `box` into forms."""

    def __init__(self, claim: Claim, grid: Grid) -> None:
        self.counts, sensor = grid.numbers.shape[1:], claim.plants[0].sensor
        self.box, self.lows = widened(claim.space.box, sensor), [cuts[0] for cuts in grid.edges]
        self.sides = [(arb(cuts[-1]) - cuts[0]) / (len(cuts) - 1) for cuts in grid.edges]
        self.blur = [
            UNIT * max(up(abs((arb(edge) - cuts[0]) / side - index)) for index, edge in enumerate(cuts))
            + as_ball(error) / side
            for cuts, side, error in zip(grid.edges, self.sides, sensor, strict=True)
        ]
        """Holds how far edge number k is from the place k, plus the sensor's error, either way."""
        self.top = np.array(self.counts, np.int64)[:, None] << _BITS
        self.exact = np.array([[not any(error)] for error in sensor])

    def rows(self, zonotope: Zonotope) -> list[list[arb]]:
        """[A | B], in the zonotope's units. A true state of the cell k is at k + ½ ± ½ + blur, which gives its ξ."""
        place, slopes = arb_mat(zonotope.unit), []
        for axis, ((a, b), low, side) in enumerate(zip(self.box, self.lows, self.sides, strict=True)):
            first = low + side * ((1 + UNIT) / 2 + self.blur[axis])
            place[axis, 0] = (2 * first - a - b) / (arb(b) - a)
            slopes.append(2 * side / (arb(b) - a))
        offsets = (zonotope.center + zonotope.generators * place).entries()
        return [
            [*(zonotope.generators[i, j] * slope for j, slope in enumerate(slopes)), offset]
            for i, offset in enumerate(offsets)
        ]

    def places(self, zonotope: Zonotope, more: list[arb]) -> _Form:
        """Where the states are, in cells, plus `more` cells."""
        rows = zip(self.rows(zonotope), self.lows, self.sides, more, strict=True)
        return _Form(
            [[*(x / side for x in row[:-1]), (row[-1] - low) / side + extra] for row, low, side, extra in rows],
            self.counts,
        )

    def rates(self, zonotope: Zonotope, period: float) -> _Form:
        """The form of a zonotope of rates. Only their signs matter."""
        return _Form(
            [[x * period / side for x in row] for row, side in zip(self.rows(zonotope), self.sides, strict=True)],
            self.counts,
        )


def _keep_their_promise(claim: Claim, units: _CellUnits, mode: int, substeps: int, parts: np.ndarray) -> np.ndarray:
    """Each cell is safe, its move is safe, and the ranks are low enough wherever its end can be measured."""
    plant, size = claim.plants[0], len(units.counts)
    field, nothing = plant.field(mode), [arb(0)] * size
    period = next(follow(plant, units.box, [mode], substeps, apart=max(substeps // 128, 1)))
    zonotopes = [zonotope_of(units.box, 0), *(step.zonotope for step in period)]
    start, end, landing = (
        units.places(zonotopes[at], more) for at, more in ((0, nothing), (-1, nothing), (-1, units.blur))
    )
    ways = list(_ways(units, field, zonotopes, [step.sweep for step in period])) if claim.continuous else []
    ranks, good = _Windows(claim.ranks.reshape(units.counts), landing), np.zeros(len(parts), bool)

    def inside(form: _Form) -> np.ndarray:
        """Per side, axis and cell: whether the form keeps within that face of the grid."""
        return np.array([form.lower @ k >= 0, form.upper @ k <= units.top])

    for chunk in (slice(first, first + _CHUNK) for first in range(0, len(parts), _CHUNK)):
        claim.tick()
        k = np.vstack([*np.unravel_index(parts[chunk], units.counts), np.ones_like(parts[chunk])]).astype(np.int64)
        safe = (inside(start) | units.exact) & (claim.continuous or inside(end))
        for before, after, at_low, at_high in ways:
            safe &= inside(before) & inside(after) | np.array([at_low.lower @ k >= 0, at_high.upper @ k <= 0])
        # A safe state that is measured exactly is found in the grid.
        found = (safe & (inside(landing) | units.exact)).all((0, 1))
        worst = ranks.largest((landing.lower @ k - 1) >> _BITS, (landing.upper @ k) >> _BITS)
        rank = claim.ranks[parts[chunk]]
        good[chunk] = found & (
            (worst <= rank + (1 if claim.kind == "stay" else -1)) & (abs(rank) < 2**52) & (rank % 1 == 0)
            if claim.valued
            else worst < np.inf
        )
    return good


def _ways(units: _CellUnits, field: Field, zonotopes: list[Zonotope], sweeps: list[Box]) -> Iterator[tuple[_Form, ...]]:
    """Per time step: its two ends, widened by the chord error; and g for the lower faces and for the upper ones.

    A state that begins the step on the safe side of a face stays there if both ends do. It also does if g never points
    outwards, where g is the rate of x_i with x_i put on the face: its distance s has s′ = J_ii·s + g. During the step,
    x(t) − x(0) is t times a mean of the rates on the sweep.
    """
    assert field.affine is not None
    solver, box = field.solver(field.affine, len(sweeps)), field.plant.space.box
    coupling = arb_mat(solver.matrix)
    for axis in range(len(box)):
        coupling[axis, axis] = 0
    faces = [arb_mat([[solver.matrix[i, i] * span[side]] for i, span in enumerate(box)]) for side in (0, 1)]
    for (before, after), sweep in zip(itertools.pairwise(zonotopes), sweeps, strict=True):
        more = [
            x / side for x, side in zip(chord_error(solver, field.affine, before).entries(), units.sides, strict=True)
        ]
        moved = arb_mat([[(as_ball(rate) * solver.length).union(arb(0))] for rate in field.values(sweep)])
        rates = (before.mapped(coupling, field.affine.rest + face + coupling * moved) for face in faces)
        yield (
            units.places(before, more),
            units.places(after, more),
            *(units.rates(g, field.plant.period) for g in rates),
        )


class _Windows:
    """The largest rank in each window of cells. Beyond the grid there is none."""

    def __init__(self, ranks: np.ndarray, landing: _Form) -> None:
        self.widths = np.minimum(np.maximum((landing.upper - landing.lower)[:, -1] >> _BITS, 0) + 1, ranks.shape)
        if math.prod((self.widths + ranks.shape).tolist()) > _MOST_POOLED:
            raise UnboundedError
        self.pooled = ranks
        for axis, width in enumerate(self.widths.tolist()):
            rims = [(width - 1, width - 1)] + [(0, 0)] * (ranks.ndim - 1)
            along, covered = np.pad(np.moveaxis(self.pooled, axis, 0), rims, constant_values=-np.inf), 1
            while shift := min(covered, width - covered):
                along, covered = np.maximum(along[:-shift], along[shift:]), covered + shift
            self.pooled = np.moveaxis(along, 0, axis)

    def largest(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """On the cells from `first` to `last`, or infinity. Two windows per axis hold a span of up to twice a width."""
        widths, ends = self.widths[:, None], np.array(self.pooled.shape)[:, None] - 1
        sides = zip(np.clip(first + widths - 1, 0, ends), np.clip(last, 0, ends), strict=True)
        largest = functools.reduce(np.maximum, (self.pooled[corner] for corner in itertools.product(*sides)))
        return np.where((last - first < 2 * widths).all(0), largest, np.inf)
