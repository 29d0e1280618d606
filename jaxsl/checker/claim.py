"""The file, as checked records. Whatever is wrong with its form raises one of `DAMAGE`."""

import itertools
import json
import math
import time
from typing import Any, NamedTuple

import numpy as np
from flint import arb

from jaxsl.checker.flow import Plant
from jaxsl.checker.graphs import Graph
from jaxsl.checker.numbers import up
from jaxsl.checker.parts import Block, Grid, Tiles
from jaxsl.checker.sets import Box, Region, Space, widened, within

DAMAGE = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)
KINDS = ("reach", "recur", "stay", "eventually", "settle", "formula", "capture")
ARRAYS = (
    *("statement", "inputs", "patterns", "values", "holds", "next_memory", "allowed", "replies", "blind_values"),
    *("automaton", "automaton_states", "tree_axis", "tree_cut", "tree_ties_down", "tree_child"),
)
"""All that the checker reads, beside the header."""
_WRAP_ERROR = 2.0**-18
"""What a lookup may round away as it wraps a periodic state, relative to the larger end of the state's range."""


class Finding(Exception):  # noqa: N818
    """Why the claim is `rejected`, or `inconclusive`. `state` is one from which the entry's promise is broken."""

    def __init__(self, verdict: str, reason: str, block: Block | None = None, state: Box | None = None) -> None:
        entry = block and {
            "number": int(block.parts.flat[0]),
            "memory": block.memory,
            "box": list(map(list, block.box)),
        }
        self.data = {
            "verdict": verdict,
            "reason": reason,
            "entry": entry,
            "state": None if state is None else [x for x, _ in state],
        }


class Entry(NamedTuple):
    """From the block, `pattern` is applied, each mode for `hold` periods. The next lookup is in `next_memory`."""

    block: Block
    pattern: list[int]
    hold: int
    next_memory: int
    value: float


def require(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(what)


def _sizes(plant: dict[str, Any]) -> dict[str, int]:
    return {"state": len(plant["states"]), "input": len(plant["inputs"]), "uncertain": len(plant["uncertain"])}


def plant_of(statement: dict[str, Any], said: dict[str, Any], box: Box) -> Plant:
    space, sizes = Space(box, said["periodic"]), _sizes(said)
    bounds = Region(said["safe"], space).bounds
    if not within(bounds, box) or any(bounds[axis] != box[axis] for axis in space.turns):
        raise Finding("rejected", "The controller's cells or tiles do not span the safe set.")
    free = [(-math.inf, math.inf) if axis in space.turns else span for axis, span in enumerate(bounds)]
    require("box" in said["safe"] or not space.turns, "a safe ball has a periodic state")
    graphs = {index: Graph(graph, len(box), sizes) for index, graph in enumerate(said["graphs"])}
    disturbance, sensor = ([(-float(e), float(e)) for e in said[key]] for key in ("disturbance", "measurement"))
    wraps = [up(arb(max(-a, b)) * _WRAP_ERROR) * (axis in space.turns) for axis, (a, b) in enumerate(box)]
    uncertain = [(float(low), float(high)) for _, low, high in said["uncertain"]]
    require(all(-math.inf < a <= b < math.inf for a, b in disturbance + sensor + uncertain), "a bound is wrong")
    require(len(disturbance) == len(box) and len(said["modes"]) == len(said["names"]), "a list is too short")
    require(all(len(inputs) == sizes["input"] for _, inputs in said["modes"]), "a mode lacks inputs")
    return Plant(
        space,
        [(graphs[graph], inputs) for graph, inputs in said["modes"]],
        statement["period"],
        statement["discrete"],
        uncertain,
        disturbance,
        widened(sensor, [(-error, error) for error in wraps]),
        Region(said["safe"] | {"box": free}, space),
        [Region(obstacle, space) for obstacle in said["avoid"]],
        {},
    )


class Claim:
    def __init__(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        require(header["format"] == "jaxsl-controller" and header["version"] in (1, 2), "its format is unknown")
        self.header, self.arrays, self.deadline = header, arrays, math.inf
        self.statement = said = json.loads(arrays["statement"].tobytes())
        self.kind, self.steps, self.continuous = (
            said["kind"],
            said["steps"],
            said["continuous"] and not said["discrete"],
        )
        require(self.kind in KINDS and len(said["plants"]) == 1 + (self.kind == "capture"), "its goal is unknown")
        require(
            0 < said["period"] < math.inf and (self.steps is None or self.steps >= 1), "its period or steps are wrong"
        )
        box = [(float(low), float(high)) for low, high in zip(header["low"], header["high"], strict=True)]
        require(all(-1e200 < low < high < 1e200 for low, high in box), "a state's range is wrong")
        self.space, self.proved = Space(box, header["periodic"]), header["verdict"] in ("proved", "estimated")
        self._match()
        ends = list(itertools.accumulate((len(plant["states"]) for plant in said["plants"]), initial=0))
        self.axes = list(map(slice, ends, ends[1:]))
        self.plants = [plant_of(said, plant, box[axes]) for plant, axes in zip(said["plants"], self.axes, strict=True)]
        self.start, self.target = (said[key] and Region(said[key], self.space) for key in ("start", "target"))
        self.regions = [Region(region, self.space) for _, region in said["regions"]]
        self.costs = [Graph(graph, 1, _sizes(said["plants"][0])) for graph in said["costs"]]
        require(not self.costs or self.kind in ("reach", "eventually"), "its goal takes no cost")
        self._read_tables()

    def _match(self) -> None:
        """What the controller and its exports say of the problem must be what is checked."""
        said, plants = self.statement, self.statement["plants"]
        named = sum(not name.startswith("#") for name in plants[0]["inputs"])
        wanted = {key: said[key] for key in ("kind", "period", "steps", "formula", "states")}
        wanted |= {"periodic": [flag for plant in plants for flag in plant["periodic"]]}
        wanted |= {"mode_names": plants[0]["names"], "input_names": plants[0]["inputs"][:named]}
        wanted |= {"evader_mode_names": plants[1]["names"] if self.kind == "capture" else []}
        wanted |= {"inputs": [inputs[:named] for _, inputs in plants[0]["modes"] if named]}
        found = (
            {"formula": None, "steps": self.steps}
            | self.header
            | {"inputs": self.arrays.get("inputs", np.zeros(0)).tolist()}
        )
        for key in (key for key in wanted if wanted[key] != found[key]):
            raise Finding("rejected", f"The controller and its problem differ in `{key}`.")
        require(len(self.space.box) == len(wanted["periodic"]) == len(said["states"]), "its states do not match")

    def _read_tables(self) -> None:
        header, arrays, modes = self.header, self.arrays, len(self.plants[0].modes)
        self.values, self.memories = arrays["values"].astype(np.float64), header.get("roots", 1)
        (size,), self.patterns = self.values.shape, arrays["patterns"]
        require(1 <= self.memories <= size < 2**31, "it has too many memories or parts")
        self.parts: Grid | Tiles
        if header["version"] == 1 or header["partition"] == "grid":
            require(
                min(header["cells"]) > 0 and self.memories * math.prod(header["cells"]) == size, "cells are missing"
            )
            sides = zip(self.space.box, header["cells"], strict=True)
            edges = [[low + i * ((high - low) / cells) for i in range(cells)] + [high] for (low, high), cells in sides]
            for axis, index, value in header.get("snapped", ()):
                require(0 < index < len(edges[axis]) - 1, "an outer edge is moved")
                edges[axis][index] = float(value)
            require(all(a < b for own in edges for a, b in itertools.pairwise(own)), "its edges are out of order")
            self.parts = Grid(edges, self.memories)
        else:
            tree = (arrays[f"tree_{key}"].tolist() for key in ("axis", "cut", "ties_down", "child"))
            self.parts = Tiles(self.space.box, self.memories, list(zip(*tree, strict=True)))
            require(len(self.parts.blocks) == size, "tiles are missing")
        self.holds = arrays.get("holds", np.broadcast_to(1, size))
        self.next_memory = arrays.get("next_memory", np.broadcast_to(0, size))
        self.allowed, self.replies = arrays.get("allowed"), arrays.get("replies")
        self.served = (self.patterns if self.replies is None else self.replies)[0] >= 0
        length = self.steps if self.kind in ("reach", "recur") else 1
        tables = [(self.patterns, length, -1, modes), (self.holds[None], 1, 0, 2**31)]
        tables += [(self.next_memory[None], 1, -1, self.memories)]
        tables += [(self.replies, len(self.plants[-1].modes), -1, modes)] if self.replies is not None else []
        for table, rows, least, limit in tables:
            require(table.dtype.kind == "i" and table.shape == (rows, size), "a table has the wrong shape")
            own = table[:, self.patterns[0] >= 0 if table is self.patterns else self.served]
            require(not own.size or least < own.min() and own.max() < limit, "an entry is out of range")
        require(
            self.allowed is None or self.kind == "stay" and self.allowed.shape == (modes, size), "`allowed` is wrong"
        )
        require(self.allowed is None or not self.allowed[:, ~self.served].any(), "a mode is safe where none is served")
        require(self.replies is None or self.kind == "capture", "it has replies, and is no game")
        counts = self.kind in ("reach", "recur", "formula", "capture") or self.costs
        require(not counts or np.all(self.holds[self.served] == 1), "it holds a mode where it must look in each period")
        counts_down = self.kind == "stay" and self.steps is not None and "next_memory" in arrays
        self.ends = self.kind in ("eventually", "formula", "capture") or counts_down
        """Whether `step` reports, at the value 0, that the promise has been kept."""
        self.valued = bool(self.ends or self.kind == "settle" or self.costs)
        signed = -self.values if self.kind == "stay" else self.values
        self.ranks = np.where(self.served, signed if self.valued else 0.0, np.inf)
        """What must fall from one lookup to the next. `stay` with steps must not run out of them early."""

    def entry(self, block: Block, mode: int | None = None) -> Entry:
        """That of the block's first part, or with another of its safe modes."""
        part = block.parts.flat[0]
        pattern = self.patterns[:, part].tolist() if mode is None else [mode]
        value = float(self.values[part]) if self.valued else 0.0
        return Entry(block, pattern, int(self.holds[part]), int(self.next_memory[part]), value)

    def tick(self) -> None:
        if time.monotonic() > self.deadline:
            raise TimeoutError
