"""The file, as checked records. Whatever is wrong with its form raises one of `DAMAGE`."""

import itertools
import json
import math
import time
from typing import Any, NamedTuple

import numpy as np
from flint import arb

from jaxsl.checker.flow import Plant
from jaxsl.checker.graphs import Graph, Program
from jaxsl.checker.numbers import up
from jaxsl.checker.parts import Block, Grid, Tiles
from jaxsl.checker.sets import Box, Region, Space, widened, within

DAMAGE = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)
KINDS = ("reach", "recur", "stay", "eventually", "settle", "formula", "capture")
ARRAYS = (
    *("statement", "inputs", "patterns", "values", "holds", "next_memory", "allowed", "replies", "blind_values"),
    *("automaton", "automaton_states", "tree_axis", "tree_cut", "tree_ties_down", "tree_child"),
    *("periods", "edges"),
)
"""All that the checker reads, beside the header."""
_MOST_BYTES = 16 << 20
_WRAP_ERROR = 2.0**-18
"""What a lookup may round away as it wraps a periodic state, relative to the larger end of the state's range."""


class Finding(Exception):  # noqa: N818
    """Why the claim is `rejected`, or `inconclusive`. `state` is one from which the entry's promise is broken."""

    def __init__(self, verdict: str, reason: str, block: Block | None = None, state: Box | None = None) -> None:
        entry = block and {
            "number": int(block.parts.flat[0]),
            "memory": block.memory,
            "box": np.array(block.box).tolist(),
        }
        point = None if state is None else [x for x, _ in state]
        self.data = {"verdict": verdict, "reason": reason, "entry": entry, "state": point}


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
        sensor,
        widened(sensor, [(-error, error) for error in wraps]),
        Region(said["safe"] | {"box": free} if space.turns else said["safe"], space),
        [Region(obstacle, space) for obstacle in said["avoid"]],
        {},
    )


class Claim:
    def __init__(self, header: dict[str, Any], arrays: dict[str, np.ndarray], deadline: float = math.inf) -> None:
        require(header["format"] == "jaxsl-controller" and header["version"] in (1, 2, 3), "its format is unknown")
        self.header, self.arrays, self.deadline = header, arrays, deadline
        require(arrays["statement"].size <= _MOST_BYTES, "its equations are too long")
        self.statement = said = json.loads(arrays["statement"].tobytes())
        self.kind, self.steps = said["kind"], said["steps"]
        self.continuous = said["continuous"] and not said["discrete"]
        require(self.kind in KINDS and len(said["plants"]) == 1 + (self.kind == "capture"), "its goal is unknown")
        require(0 < said["period"] < math.inf and (self.steps is None or self.steps >= 1), "a time is not positive")
        box = [(float(low), float(high)) for low, high in zip(header["low"], header["high"], strict=True)]
        require(all(-1e200 < low < high < 1e200 for low, high in box), "a state's range is wrong")
        self.space, self.proved = Space(box, header["periodic"]), header["verdict"] in ("proved", "estimated")
        self._match()
        ends = list(itertools.accumulate((len(plant["states"]) for plant in said["plants"]), initial=0))
        self.axes = list(map(slice, ends, ends[1:]))
        self.plants = [plant_of(said, plant, box[axes]) for plant, axes in zip(said["plants"], self.axes, strict=True)]
        self.start, self.target = (said[key] and Region(said[key], self.space) for key in ("start", "target"))
        sets = {"start set": self.start, "target": self.kind == "recur" and self.target}
        self.covered = [(name, region) for name, region in sets.items() if region and self.proved]
        """The sets that the verdict says are served."""
        self.guards: dict[tuple[int, int, bool], list[list[int]]] = {}
        self.prices: dict[int, Program] = {}
        self.regions = [Region(region, self.space) for _, region in said["regions"]]
        self.costs = [Graph(graph, 1, _sizes(said["plants"][0])) for graph in said["costs"]]
        require(not self.costs or self.kind in ("reach", "eventually"), "its goal takes no cost")
        self.values, self.memories = arrays["values"].astype(np.float64), header.get("roots", 1)
        self.parts = self._read_parts(*self.values.shape)
        self._read_tables(*self.values.shape)

    def _match(self) -> None:
        """What the controller and its exports say of the problem must be what is checked."""
        said, plants = self.statement, self.statement["plants"]
        named = sum(not name.startswith("#") for name in plants[0]["inputs"])
        wanted = {key: said[key] for key in ("kind", "period", "steps", "formula", "states")}
        wanted |= {"periodic": [flag for plant in plants for flag in plant["periodic"]]}
        wanted |= {"mode_names": plants[0]["names"], "input_names": plants[0]["inputs"][:named]}
        wanted |= {"evader_mode_names": plants[1]["names"] if self.kind == "capture" else []}
        wanted |= {"inputs": [inputs[:named] for _, inputs in plants[0]["modes"] if named]}
        found = {"formula": None, "steps": self.steps} | self.header  # Format 1 has neither.
        found["inputs"] = self.arrays.get("inputs", np.zeros(0)).tolist()
        for key in (key for key in wanted if wanted[key] != found[key]):
            raise Finding("rejected", f"The controller and its problem differ in `{key}`.")
        if "replies" in self.arrays and not (self.kind == "capture" and said["game"]["sees"]):
            raise Finding("rejected", "The controller must see the evader's mode, and the problem does not let it.")
        roles = ("pursuer.", "evader.") if self.kind == "capture" else ("",)
        states = [role + name for role, plant in zip(roles, plants, strict=True) for name in plant["states"]]
        require(states == said["states"] and len(states) == len(self.space.box), "its states do not match")

    def _read_parts(self, size: int) -> Grid | Tiles:
        header = self.header
        require(1 <= self.memories <= size < 2**31, "it has too many memories or parts")
        if header["version"] > 1 and header["partition"] != "grid":
            tree = (self.arrays[f"tree_{key}"].tolist() for key in ("axis", "cut", "ties_down", "child"))
            tiles = Tiles(self.space.box, self.memories, list(zip(*tree, strict=True)))
            require(len(tiles.blocks) == size, "tiles are missing")
            return tiles
        require(min(header["cells"]) > 0 and self.memories * math.prod(header["cells"]) == size, "cells are missing")
        sides = zip(self.space.box, header["cells"], strict=True)
        edges = [[low + i * ((high - low) / cells) for i in range(cells)] + [high] for (low, high), cells in sides]
        if "edges" in self.arrays:
            require(self.arrays["edges"].shape == (sum(map(len, edges)),), "edges are missing")
            given = iter(self.arrays["edges"].tolist())
            edges = [[float(next(given)) for _ in even] for even in edges]
            require([(cuts[0], cuts[-1]) for cuts in edges] == self.space.box, "an outer edge is moved")
        for axis, index, value in header.get("snapped", ()):
            require(0 < index < len(edges[axis]) - 1, "an outer edge is moved")
            edges[axis][index] = float(value)
        require(all(a < b for cuts in edges for a, b in itertools.pairwise(cuts)), "its edges are out of order")
        return Grid(edges, self.memories)

    def _read_tables(self, size: int) -> None:
        """Only those pairings of tables pass that `step` reads as this checker does.

        goal                                      value 0 ends the run   rank
        reach, recur, stay                        no                     0; with a cost, the value
        stay with steps, and one table            no                     0: the table must be safe for ever
        stay with steps, and `next_memory`        yes                    −value, which may rise by the periods spent
        stay with steps, and `periods`            yes                    the same, with `periods` for the values
        settle                                    no                     the value
        eventually, formula, capture              yes                    the value
        """
        arrays, kind, modes = self.arrays, self.kind, len(self.plants[0].modes)
        self.patterns, self.allowed, self.replies = arrays["patterns"], arrays.get("allowed"), arrays.get("replies")
        self.holds = arrays.get("holds", np.broadcast_to(1, size))
        self.next_memory = arrays.get("next_memory", np.broadcast_to(0, size))
        lengths = {"patterns": self.steps if kind in ("reach", "recur") else 1, "replies": len(self.plants[-1].modes)}
        for table, rows in ((arrays[key], rows) for key, rows in lengths.items() if key in arrays):
            require(table.dtype.kind == "i" and table.shape == (rows, size), "a table of modes has the wrong shape")
            require(table.max() < modes and np.all((table < 0) == (table[0] < 0)), "a mode does not exist")
        self.served = (self.patterns if self.replies is None else self.replies)[0] >= 0
        for table, least, limit in ((self.holds, 1, 2**31), (self.next_memory, 0, self.memories)):
            require(table.dtype.kind == "i" and table.shape == (size,), "a table has the wrong shape")
            require(np.all(((least <= table) & (table < limit))[self.served]), "a hold or a memory is out of range")
        if self.allowed is not None:
            require(kind == "stay" and self.allowed.shape == (modes, size), "it lists safe modes wrongly")
            require(not self.allowed[:, ~self.served].any(), "it lists safe modes where it has no move")
        self.moves = self.served[None].copy()
        """Per part, whether its move is yet to be proved. If safe modes are listed, there is a row for each mode."""
        if self.allowed is not None:
            self.moves = (self.patterns[0] == np.arange(modes)[:, None]) | (self.allowed != 0)
        looks = kind in ("reach", "recur", "formula", "capture") or self.costs
        require("holds" not in arrays or not looks, "it holds modes, and its goal does not allow that")
        require("next_memory" in arrays or self.memories == 1, "it has memories that it cannot reach")
        timed = kind == "stay" and self.steps is not None
        counts = "next_memory" in arrays or "periods" in arrays
        require(counts or not timed or isinstance(self.parts, Grid), "its tiles cannot count periods")
        self.initial = self.served
        """Per part, whether a run may begin in it."""
        self.periods: np.ndarray | None = None
        """With a cost and one table: a second rank, which bounds the periods until arrival."""
        if "periods" in arrays:
            self._read_periods(arrays["periods"], size)
        self.ends = kind in ("eventually", "formula", "capture") or timed and counts
        """Whether `step` reports, at the value 0, that the promise has been kept."""
        self.valued = bool(self.ends or kind == "settle" or self.costs)
        signed = -self.values if kind == "stay" else self.values
        self.ranks = np.where(self.served, signed if self.valued else 0.0, np.inf)
        """What must fall from one lookup to the next. `stay` with steps must not run out of them early."""

    def _read_periods(self, periods: np.ndarray, size: int) -> None:
        """For `stay`, `step` gives a part's mode only while its periods are no fewer than those that are left."""
        require(periods.dtype.kind == "i" and periods.shape == (size,), "its periods have the wrong shape")
        require(not {"holds", "next_memory", "allowed"} & {*self.arrays}, "it has periods, and more than one table")
        require(self.steps and (self.kind == "stay" or self.kind == "eventually" and self.costs), "it needs no periods")
        if self.kind == "eventually":
            self.periods = np.where(self.served, periods, np.inf)
            return
        self.initial = self.served & (periods >= self.steps)
        if not np.array_equal(self.values, np.where(self.initial, self.steps, np.inf)):
            raise Finding("rejected", "The controller's values are not the goal's steps where it serves a start.")
        self.values = periods.astype(np.float64)

    def entry(self, block: Block, mode: int | None = None) -> Entry:
        """The entry of the block's first part, or the same with another of its safe modes."""
        part = block.parts.flat[0]
        pattern = self.patterns[:, part].tolist() if mode is None else [mode]
        value = float(self.values[part]) if self.valued else 0.0
        return Entry(block, pattern, int(self.holds[part]), int(self.next_memory[part]), value)

    def tick(self) -> None:
        if time.monotonic() > self.deadline:
            raise TimeoutError
