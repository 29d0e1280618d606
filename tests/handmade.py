"""Controllers made by hand, on random tilings, and a plain reading of what their tables say."""

import dataclasses

import numpy as np

from jaxsl import Box, Controller
from jaxsl.model.grid import Grid
from jaxsl.model.tiling import LEAF, Tiling


def tiling_of(box, cut_of, roots=1, periodic=None):
    """`cut_of(low, high, depth)` gives a node's axis, cut and whether ties go down, or None for a tile."""
    boxes, nodes, tiles = [(box.low, box.high, 0)] * roots, [], 0
    for low, high, depth in boxes:
        if (cut := cut_of(low, high, depth)) is None:
            nodes.append((LEAF, 0.0, False, tiles))
            tiles += 1
        else:
            nodes.append((*cut, len(boxes)))
            here = np.arange(box.dimension) == cut[0]
            boxes += [(low, np.where(here, cut[1], high), depth + 1), (np.where(here, cut[1], low), high, depth + 1)]
    return Tiling(box, periodic or (False,) * box.dimension, roots, *map(np.array, zip(*nodes, strict=True)))


def random_tiling(size=2, roots=1, depth=7, seed=0, wraps=True):
    """Its first cut is at 0, with ties going down. With `wraps`, its last state is periodic."""
    generator = np.random.default_rng(seed)

    def cut_of(low, high, level):
        axis = int(generator.integers(size))
        if level >= depth or level > 2 and generator.random() < 0.15:
            return None
        return (axis, generator.uniform(low[axis], high[axis]), generator.random() < 0.5) if level else (0, 0.0, True)

    return tiling_of(Box([-0.7] * size, [1.3] * size), cut_of, roots, (False,) * (size - 1) + (wraps,))


def controller_on(partition, kind, patterns, values, modes=4, **fields):
    names = {
        "states": tuple(f"x{axis + 1}" for axis in range(partition.dimension)),
        "mode_names": tuple(f"mode {mode}" for mode in range(modes)),
    }
    plain = {"name": "handmade", "period": 0.1, "input_names": (), "source": None, "verdict": "proved"}
    tables = {"patterns": np.array(patterns, np.int16, ndmin=2), "values": np.array(values, float)}
    return Controller(**{"kind": kind, "partition": partition} | plain | names | tables | fields)


def edited(controller, **entries):
    """The controller with other entries in its file."""
    return dataclasses.replace(controller, **entries)


def random_controller(kind, *, roots=1, held=False, size=2, seed=0, wraps=True):
    tiling, generator = random_tiling(size, roots, seed=seed, wraps=wraps), np.random.default_rng(seed)
    served, steps, count = generator.random(tiling.size) < 0.85, 3 if kind in ("reach", "recur") else 1, tiling.size
    fields = {}
    if held:
        fields["holds"] = generator.integers(1, 5, count, np.int32) * served
    if roots > 1:
        fields["next_memory"] = generator.integers(0, roots, count, np.int32)
    if kind == "stay" and not held:
        fields["allowed"] = (generator.random((4, count)) < 0.5) & served
    if kind == "capture":
        fields["replies"] = np.where(served, generator.integers(0, 4, (3, count)), -1)
        fields["evader_mode_names"] = ("left", "right", "still")
        served = served & (generator.random(count) < 0.8)  # A pursuer that does not see wins less.
    if steps > 1:
        fields["tube_centers"], fields["tube_radii"] = generator.random((4, count, size)), generator.random((4, count))
        fields["weights"] = np.eye(size)
    patterns = np.where(served, generator.integers(0, 4, (steps, count)), -1)
    return controller_on(tiling, kind, patterns, np.where(served, generator.integers(0, 6, count), np.inf), **fields)


def random_mission():
    """A formula's controller, on a grid with three memories."""
    grid, generator = Grid(Box([-0.7, -0.7], [1.3, 1.3]), (5, 7), (False, False)), np.random.default_rng(0)
    served = generator.random(3 * grid.size) < 0.85
    patterns, values, memories = (generator.integers(0, most, served.size) for most in (4, 20, 3))
    fields = {"next_memory": memories.astype(np.int8), "formula": "F a /* \\", "duties": ("F a", "F b", "F c")}
    return controller_on(grid, "formula", np.where(served, patterns, -1), np.where(served, values, np.inf), **fields)


def random_lasting(steps):
    """One table for `stay` with steps, on a grid whose second axis has uneven edges."""
    grid, generator = Grid(Box([-0.7, -0.7], [1.3, 1.3]), (5, 7), (False, True)), np.random.default_rng(0)
    edges = np.concatenate(grid.edges)
    edges[7:-1] += generator.uniform(-0.1, 0.1, 6)
    periods = np.clip(
        generator.integers(-3, 30, grid.size) + (steps - 12) * (generator.random(grid.size) < 0.5), -1, steps
    )
    patterns = np.where(periods >= 0, generator.integers(0, 4, grid.size), -1)
    grid, values = dataclasses.replace(grid, uneven=edges), np.where(periods == steps, steps, np.inf)
    return controller_on(grid, "stay", patterns, values, steps=steps, periods=periods)


def awkward_states(partition, count, seed=0):
    """Inside and outside, on faces and next to them, whole turns away, and not finite."""
    generator, box = np.random.default_rng(seed), partition.box
    states = box.low + generator.uniform(-0.05, 1.05, (count, box.dimension)) * box.widths
    for axis, edges in enumerate(np.vstack(partition.corners(np.arange(partition.size))).T):
        faces, kind = generator.choice(edges, count), generator.integers(40, size=count)
        turned = np.where(kind % 2, faces, states[:, axis]) + box.widths[axis] * generator.integers(-50, 50, count)
        odd = generator.choice([np.nan, -np.nan, np.inf, -np.inf, 1e300, -1e18, -0.0], count)
        options = [faces, np.nextafter(faces, -np.inf), np.nextafter(faces, np.inf), turned, odd]
        states[:, axis] = np.select([kind < 4, kind < 7, kind < 10, kind < 12, kind < 13], options, states[:, axis])
    return states


def stepped(step, states, memory=None):
    """The modes and the flags that `step` gives for states of shape (periods, ..., n)."""
    results = []
    for state in states:
        mode, memory, done = step(state, memory)
        results.append((mode, done))
    return np.array(results, int).swapaxes(0, 1)
