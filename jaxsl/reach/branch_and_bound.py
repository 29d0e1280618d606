"""Branch and bound: a proved upper bound on the maximum of a function over a set."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from jaxsl.model.sets import Region, spread
from jaxsl.numerics.arithmetic import Interval
from jaxsl.reach import geometry

Ceiling: TypeAlias = Callable[[Sequence[Interval]], np.ndarray]
"""An upper bound of the function on each of some boxes, given as one interval array per axis. NaN if there is none."""


@dataclasses.dataclass(frozen=True, eq=False)
class Bound:
    bound: float
    """Proved: the function is nowhere larger. Infinite if no bound was found."""
    attained: float
    """The largest value seen."""
    argmax: np.ndarray
    """Where that was."""
    loosest: np.ndarray
    """The centre of the box that sets `bound`."""
    converged: bool

    @property
    def gap(self) -> float:
        return self.bound - self.attained


def maximise(
    ceiling: Ceiling,
    region: Region,
    axes: Sequence[int],
    *,
    tolerance: float = 1e-3,
    max_boxes: int = 400_000,
    batch: int = 4096,
) -> Bound:
    """Split boxes along `axes`, the loosest first, until the bound is within the relative `tolerance`.

    Out of work, the result is the looser bound reached so far, with its gap.
    """
    shape, widths = geometry.outline_of(region), region.bounds.widths
    space = geometry.Space(np.ones_like(widths), 1.0, 1.0, (None,) * len(widths))

    def evaluate(lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.ravel(ceiling(list(map(Interval, lo.T, hi.T)))), len(lo))

    def best_of(points: np.ndarray, so_far: tuple[float, np.ndarray]) -> tuple[float, np.ndarray]:
        values = np.nan_to_num(evaluate(points, points), nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        return max(so_far, (float(values.max()), points[values.argmax()]), key=lambda pair: pair[0])

    def ceilings(lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        values = evaluate(lo, hi)
        return np.where(np.isnan(values), np.inf, values)

    seeds = spread(region, 256)
    attained, argmax = best_of(seeds, (-np.inf, seeds[0]))
    seen = np.abs(evaluate(seeds, seeds))
    floor = 1e-3 * np.median(seen[np.isfinite(seen)]) if np.isfinite(seen).any() else 0.0  # For a maximum near zero.
    lo, hi = region.bounds.low[None], region.bounds.high[None]
    upper, work = ceilings(lo, hi), 1
    splittable = np.isin(np.arange(len(widths)), axes) & (widths > 0)
    while True:
        enough = attained + tolerance * max(abs(attained), floor) if np.isfinite(attained) else attained
        relative = np.where(splittable, (hi - lo) / np.where(widths > 0, widths, 1), 0.0)
        wanted = np.flatnonzero((upper > enough) & (relative.max(1) > 2.0**-44))
        if not wanted.size or work >= max_boxes:
            break
        # Among boxes without any bound, the smallest go first: that finds a pole or a jump in few steps.
        chosen = wanted[np.lexsort((relative[wanted].max(1), -upper[wanted]))[: min(batch, max_boxes - work)]]
        new_lo, new_hi = _bisect(lo[chosen], hi[chosen], relative[chosen].argmax(1))
        # A half is never allowed a worse bound than its whole.
        new_upper = np.minimum(ceilings(new_lo, new_hi), np.tile(upper[chosen], 2))
        new_upper[geometry.gap(shape, space, list(new_lo.T), list(new_hi.T)) > 0] = -np.inf
        promising = np.argsort(-new_upper)[: batch // 8]
        attained, argmax = best_of(region.nearest((new_lo + new_hi)[promising] / 2), (attained, argmax))
        upper[chosen] = -np.inf
        lo, hi, upper = np.concatenate([lo, new_lo]), np.concatenate([hi, new_hi]), np.concatenate([upper, new_upper])
        # Boxes that can be dropped are those below one that stays, so the maximum of `upper` is still a bound.
        keep = upper >= min(attained, upper.max())
        lo, hi, upper, work = lo[keep], hi[keep], upper[keep], work + len(new_lo)
        if np.any(np.isposinf(new_upper) & (np.tile(relative[chosen].max(1), 2) <= 2.0**-43)):
            break
    worst = np.lexsort(((hi - lo).sum(1), -upper))[0]
    bound = max(float(upper[worst]), attained)
    return Bound(bound, attained, argmax, (lo[worst] + hi[worst]) / 2, bool(np.isfinite(bound) and bound <= enough))


def _bisect(lo: np.ndarray, hi: np.ndarray, axis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    along = np.arange(lo.shape[1]) == axis[:, None]
    middle = (lo + hi) / 2
    return np.concatenate([lo, np.where(along, middle, lo)]), np.concatenate([np.where(along, middle, hi), hi])
