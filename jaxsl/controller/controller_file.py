"""Reads and writes a controller's file. docs/reference/controller-file.md describes the format."""

from typing import Any, BinaryIO

import numpy as np

from jaxsl import limits
from jaxsl.controller import archive, partition_file
from jaxsl.controller.lookup import Controller
from jaxsl.errors import InputError
from jaxsl.model import checks
from jaxsl.model.goal import KINDS
from jaxsl.model.source import Source
from jaxsl.model.tiling import Tiling
from jaxsl.runtime.atomic import PathLike
from jaxsl.runtime.memory import explained

FORMAT, VERSION = "jaxsl-controller", 3
VERDICTS = ("proved", "refuted", "estimated", "unknown")


_PLAIN = (
    "name",
    "kind",
    "period",
    "states",
    "mode_names",
    "evader_mode_names",
    "input_names",
    "verdict",
    "rigorous",
    "assumptions",
    "radius",
    "margin",
    "risk",
    "steps",
    "formula",
    "duties",
)
# Each array's kind of number, and its shape in k or p steps, K = k + 1 instants, m modes, e evader's modes, N parts,
# C cells, n states, u inputs, b = 2 bounds, R memories, E edges and S bytes.
_ARRAYS = {
    "inputs": ("f", "mu"),
    "patterns": ("i", "kN"),
    "values": ("f", "N"),
    "risks": ("f", "bC"),
    "holds": ("i", "N"),
    "next_memory": ("i", "N"),
    "periods": ("i", "N"),
    "paper_patterns": ("i", "pN"),
    "evader_patterns": ("i", "pN"),
    "replies": ("i", "eN"),
    "blind_values": ("f", "N"),
    "automaton": ("i", "E5"),
    "automaton_states": ("i", "R"),
    "statement": ("u", "S"),
    "allowed": ("b", "mN"),
    "successors": ("i", "mN"),
    "gain": ("f", "mN"),
    "slack": ("f", "mN"),
    "tube_centers": ("f", "KNn"),
    "tube_radii": ("f", "KN"),
    "weights": ("f", "nn"),
}


def write(file: BinaryIO, controller: Controller) -> None:
    layout, tree = partition_file.packed(controller.partition)
    version = 3 if controller.periods is not None or "edges" in tree else 2  # The oldest that holds it.
    header = {"format": FORMAT, "version": version} | {key: getattr(controller, key) for key in _PLAIN}
    header |= layout | {"roots": int(controller._roots)} | {"source": controller.source and controller.source._asdict()}
    tables = {key: table for key in _ARRAYS if (table := getattr(controller, key)) is not None}
    archive.write(file, header, tables | tree)


@explained()
def load_controller(path: PathLike) -> Controller:
    """Read a controller file. It holds no code, and a damaged one is refused."""
    header, arrays = archive.read(path)
    if header.get("format") != FORMAT:
        raise archive.damaged(path, "its header names another format")
    if (version := header.get("version")) not in range(1, VERSION + 1):
        raise InputError(f"{path} has format version {version!r}, and this jaxsl reads 1 to {VERSION}. Upgrade jaxsl.")
    try:
        partition = partition_file.unpacked(header | {"partition": "grid"} if version == 1 else header, arrays)
        fields = _fields(header, partition.dimension)
        copies = 1 if isinstance(partition, Tiling) else header.get("roots", 1)
        parts = partition.size * checks.count(copies, "roots", limits.CELLS // partition.size)
        controller = Controller(
            partition=partition, **{**fields, **_checked_shapes(arrays, fields, parts, partition.size)}
        )
        _check_entries(controller)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise archive.damaged(path, f"{type(error).__name__}: {error}") from None
    return controller


def _texts(value: Any) -> tuple[str, ...]:
    if not isinstance(value, list) or not all(isinstance(item, str) for item in value):
        raise ValueError("a list of names holds something else")
    return tuple(value)


def _fields(header: dict[str, Any], dimension: int) -> dict[str, Any]:
    if not isinstance(header["rigorous"], bool):
        raise ValueError("rigorous must be true or false")
    radius, margin = checks.vector([header["radius"], header["margin"]], "The radii").tolist()
    source, steps, formula = header["source"], header.get("steps"), header.get("formula")
    if (risk := header.get("risk")) is not None and not checks.positive(risk, "risk") < 1:
        raise ValueError("the risk is no probability below 1")
    return {
        "name": _texts([header["name"]])[0],
        "kind": checks.choice(header["kind"], "kind", KINDS),
        "verdict": checks.choice(header["verdict"], "verdict", VERDICTS),
        "period": checks.positive(header["period"], "period"),
        "states": checks.names(header["states"], "states", dimension),
        **{key: _texts(header[key]) for key in ("mode_names", "evader_mode_names", "input_names", "assumptions")},
        "source": None if source is None else Source(_texts([source["text"]])[0], _texts(source["overrides"])),
        "steps": None if steps is None else checks.count(steps, "steps", limits.STEPS),
        "formula": None if formula is None else _texts([formula])[0],
        "duties": _texts(header.get("duties", [])),
        "rigorous": header["rigorous"],
        "radius": radius,
        "margin": margin,
        "risk": risk,
    }


def _checked_shapes(
    arrays: dict[str, np.ndarray], fields: dict[str, Any], parts: int, cells: int
) -> dict[str, np.ndarray]:
    steps = max(len(arrays["patterns"]), 1)
    sizes = {
        "k": steps,
        "K": steps + 1,
        "m": len(fields["mode_names"]),
        "e": len(fields["evader_mode_names"]),
        "p": len(arrays.get("paper_patterns", arrays["patterns"])),
        "N": parts,
        "C": cells,
        "b": 2,
        "5": 5,
        "R": len(fields["duties"]),
        "E": len(arrays.get("automaton", ())),
        "S": min(len(arrays.get("statement", ())), limits.STATEMENT_BYTES),
        "n": len(fields["states"]),
        "u": len(fields["input_names"]),
    }
    for key in {*arrays, "values"}:
        kind, axes = _ARRAYS[key]
        if arrays[key].dtype.kind != kind or arrays[key].shape != tuple(sizes[axis] for axis in axes):
            raise ValueError(f"{key} has the wrong shape or type")
    return arrays


def _check_entries(controller: Controller) -> None:
    """Whatever a lookup uses as an index is in range, and the tables that it uses together are all there."""
    partition, modes = controller.partition, len(controller.mode_names)
    evader_modes, roots = len(controller.evader_mode_names), controller._roots
    counts = {"patterns": modes, "paper_patterns": modes, "replies": modes, "evader_patterns": evader_modes}
    for key, count in counts.items():
        table = getattr(controller, key)
        if table is not None and (not _within(table, -1, count) or np.any((table < 0) != (table[0] < 0))):
            raise ValueError(f"{key} names a mode that does not exist")
    if controller.holds is not None and not _within(controller.holds[controller._has_move], 1, 2**31):
        raise ValueError("a hold is not a positive number of periods")
    if controller.next_memory is not None and not _within(controller.next_memory[controller._has_move], 0, roots):
        raise ValueError("next_memory names a root that does not exist")
    if len(controller.duties) not in (0, roots) or roots > 1 and controller.next_memory is None:
        raise ValueError("its memories do not match its tables")
    if controller.periods is not None and (
        controller.steps is None
        or any(table is not None for table in (controller.holds, controller.next_memory, controller.allowed))
        or not _within(controller.periods[controller._has_move], 0, controller.steps + 1)
    ):
        raise ValueError("its periods do not match its steps or its tables")
    if controller.allowed is not None and (
        controller.replies is not None or np.any(controller.allowed.any(0) > controller._has_move)
    ):
        raise ValueError("it lists safe modes where it has no move")
    if controller.successors is not None and not _within(controller.successors, -partition.size, partition.size):
        raise ValueError("a successor lies outside the grid")
    if (risks := controller.risks) is not None and (controller.risk is None or not np.all((risks >= 0) & (risks <= 1))):
        raise ValueError("its risks are no probabilities, or the goal's is missing")
    one_mode = (controller.holds, controller.allowed, controller.replies)
    if len(controller.patterns) > 1 and any(table is not None for table in one_mode):
        raise ValueError("it has patterns of several modes, and a table for single ones")
    tubes = ("tube_centers", "tube_radii") if isinstance(partition, Tiling) else ("successors", "gain", "slack")
    if controller.weights is not None and any(getattr(controller, key) is None for key in tubes):
        raise ValueError("a part of its tubes is missing")


def _within(table: np.ndarray, least: int, limit: int) -> bool:
    return not table.size or least <= int(table.min()) <= int(table.max()) < limit
