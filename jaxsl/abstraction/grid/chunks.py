"""Goes through a grid in chunks of consecutive cells, so that working memory does not grow with it.

A chunk is some rows of the leading axes times the whole of the trailing ones. Its indices come as one small array
per axis, which broadcast: work that depends on few axes is then done once, not once per cell.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsl.model.grid import Grid
from jaxsl.numerics.arrays import Array, namespace, to_host
from jaxsl.numerics.cores import in_parallel
from jaxsl.numerics.placement import Placement, aligned
from jaxsl.reach.flow import Flow, Move
from jaxsl.runtime.monitor import Advance

CHUNK_CELLS = 1 << 17
_FEW_CELLS = 4 * CHUNK_CELLS


class Chunking(NamedTuple):
    cells: tuple[int, ...]
    periodic: tuple[bool, ...]
    leading: int
    rows: int

    @staticmethod
    def of(grid: Grid) -> "Chunking":
        leading = next(i for i in range(1, grid.dimension + 1) if math.prod(grid.cells[i:]) <= CHUNK_CELLS // 4)
        all_rows = math.prod(grid.cells[:leading])
        chunks = math.ceil(grid.size / CHUNK_CELLS)
        return Chunking(grid.cells, grid.periodic, leading, math.ceil(all_rows / chunks))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.rows, *self.cells[self.leading :])

    def indices(self, first_row: Array, places: list[Array] | None = None) -> list[Array]:
        """Per axis, the index of each cell, or of those at some places. Rows past the grid's end repeat its last."""
        xp = namespace(first_row)
        row, *trailing = places or (
            xp.arange(count, dtype=np.int32).reshape([-1 if i == axis else 1 for i in range(len(self.shape))])
            for axis, count in enumerate(self.shape)
        )
        row = first_row + xp.minimum(row, math.prod(self.cells[: self.leading]) - 1 - first_row)
        return [
            row // math.prod(self.cells[i + 1 : self.leading]) % self.cells[i] for i in range(self.leading)
        ] + trailing

    def centers(self, first_row: Array, low: Array, spacing: Array, places: list[Array] | None = None) -> list[Array]:
        return [low[i] + (index + 0.5) * spacing[i] for i, index in enumerate(self.indices(first_row, places))]

    def cover(self, span: range) -> Iterator[tuple[np.int32, slice, slice]]:
        """For each chunk that meets `span`: its first row, the part of it to keep, and where in `span` that goes."""
        row_size, stop = math.prod(self.shape[1:]), min(span.stop, math.prod(self.cells))
        for first_row in range(span.start // row_size, -(-stop // row_size), self.rows):
            offset = first_row * row_size
            begin, end = max(offset, span.start), min(offset + self.rows * row_size, stop)
            yield np.int32(first_row), slice(begin - offset, end - offset), slice(begin - span.start, end - span.start)


def over_cells(grid: Grid, function: Callable[[list[Array], list[Array]], Array], dtype: type) -> np.ndarray:
    """`function(lo, hi)` for every cell, on the host, with the cell's exact edges."""
    chunking, result, all_edges = Chunking.of(grid), aligned((grid.size,), dtype), grid.edges

    def fill(chunk: tuple[np.int32, slice, slice]) -> None:
        first_row, kept, place = chunk
        indices = chunking.indices(first_row)
        lo, hi = ([edges[i + side] for edges, i in zip(all_edges, indices, strict=True)] for side in (0, 1))
        result[place] = np.broadcast_to(function(lo, hi), chunking.shape).ravel()[kept]

    list((in_parallel if grid.size > _FEW_CELLS else map)(fill, chunking.cover(range(grid.size))))
    return result


def over_centers(grid: Grid, placement: Placement, function: Callable[[list[Array], list[Array]], Array]) -> jax.Array:
    """A float32 per cell, on the devices: `function(lo, hi)` for a box that holds its centre however it is rounded."""

    def at_center(lo: list[Array], hi: list[Array]) -> Array:
        middle = [(a + b) / 2 for a, b in zip(lo, hi, strict=True)]
        return function(*([x + side * r for x, r in zip(middle, grid.rounding, strict=True)] for side in (-1, 1)))

    return placement.split(over_cells(grid, at_center, np.float32), -1)


def _on_device(arguments: Any, device: jax.Device) -> Any:
    """The arguments, moved. Most are shared by the modes, and are moved once."""
    moved = jax.device_put({id(leaf): leaf for leaf in jax.tree.leaves(arguments)}, device)
    return jax.tree.map(lambda leaf: moved[id(leaf)], arguments)


class _Piece(NamedTuple):
    """One call of a kernel, the part of its chunk to keep, and where in the tables that goes."""

    device: jax.Device
    arguments: tuple
    kept: slice
    rows: list[np.ndarray]


def tabulate(
    grid: Grid,
    placement: Placement,
    kernel: Callable[[Chunking, Array, Any, Move], Sequence[jax.Array]],
    numbers: Any,
    flow: Flow,
    fills: Sequence[np.generic],
    advance: Advance,
    uniform: Collection[int] = (),
    wanted: np.ndarray | None = None,
) -> list[jax.Array]:
    """Tables of shape (modes, padded cells), from `kernel(chunking, first_row, numbers, move)` for each mode's move.

    `fills` gives each table's type and padding. The kernel may give one number for all the cells of a chunk. It must
    for the tables that are `uniform`, which have one column, on one device. A chunk with no `wanted` cell gets `fills`.
    """
    chunking, share, modes = Chunking.of(grid), placement.share(grid.size), flow.problem.dynamics.modes
    widths = [1 if table in uniform else share for table in range(len(fills))]
    shards = [
        [aligned((modes, own), fill.dtype) for _ in placement.local] for own, fill in zip(widths, fills, strict=True)
    ]

    def pieces() -> Iterator[_Piece]:
        first_mode = 0
        for moves in flow.batches():
            for position, device in enumerate(placement.local):
                span = placement.span(grid.size, device)
                # Arguments that serve few chunks are sent with each call, which is quicker.
                own_numbers, own_moves = (
                    _on_device((numbers, moves), device) if share > _FEW_CELLS else (numbers, moves)
                )
                for mode, move in enumerate(own_moves, first_mode):
                    rows = [shard[position][mode] for shard in shards]
                    for row, fill in zip(rows, fills, strict=True):
                        row[max(grid.size - span.start, 0) :] = fill
                    for first_row, kept, place in chunking.cover(span):
                        parts = [row if table in uniform else row[place] for table, row in enumerate(rows)]
                        skipped = wanted is not None and not wanted[span.start :][place].any()
                        yield _Piece(device, () if skipped else (first_row, own_numbers, move), kept, parts)
            first_mode += len(moves)

    def work(piece: _Piece) -> int:
        with jax.default_device(piece.device):
            columns: Sequence[Array] = kernel(chunking, *piece.arguments) if piece.arguments else fills
        for table, (row, values) in enumerate(zip(piece.rows, map(to_host, columns), strict=True)):
            assert not (values.ndim and table in uniform)
            row[:] = values.reshape(-1)[piece.kept] if values.ndim else values
        return len(piece.rows[0])

    with contextlib.closing(in_parallel(work, pieces(), len(placement.local))) as finished:
        for done in itertools.accumulate(finished):
            advance(done / (modes * share * len(placement.local)))
    return [placement.join(shards.pop(0)) for _ in fills]
