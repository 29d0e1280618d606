"""What a controller holds, and its file. docs/controller-file.md describes the format."""

from typing import Any, BinaryIO

import numpy as np

from jaxsl.controller import archive
from jaxsl.controller.lookup import Controller
from jaxsl.errors import InputError
from jaxsl.files.atomic import PathLike
from jaxsl.model import checks
from jaxsl.model.claim import Source
from jaxsl.model.goal import KINDS
from jaxsl.model.grid import Grid, cell_counts
from jaxsl.model.sets import Box

FORMAT, VERSION = "jaxsl-controller", 1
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
)
# Each array's kind of number, and its shape in k or p steps, m modes, e evader's modes, N cells, n states, u inputs.
_ARRAYS = {
    "inputs": ("f", "mu"),
    "patterns": ("i", "kN"),
    "values": ("f", "N"),
    "paper_patterns": ("i", "pN"),
    "evader_patterns": ("i", "pN"),
    "replies": ("i", "eN"),
    "allowed": ("b", "mN"),
    "successors": ("i", "mN"),
    "gain": ("f", "mN"),
    "slack": ("f", "mN"),
    "weights": ("f", "nn"),
}


def write(file: BinaryIO, stored: Controller) -> None:
    grid = stored.grid
    header = {"format": FORMAT, "version": VERSION} | {key: getattr(stored, key) for key in _PLAIN}
    header |= {"low": grid.box.low.tolist(), "high": grid.box.high.tolist(), "cells": grid.cells}
    header |= {"periodic": grid.periodic, "source": stored.source and stored.source._asdict()}
    archive.write(file, header, {key: getattr(stored, key) for key in _ARRAYS if getattr(stored, key) is not None})


def load_controller(path: PathLike) -> Controller:
    """Read a controller file. It holds no code, and a damaged one is refused."""
    header, arrays = archive.read(path)
    if header.get("format") != FORMAT:
        raise archive.damaged(path, "its header names another format")
    if header.get("version") != VERSION:
        version = header.get("version")
        raise InputError(f"{path} has format version {version!r}, and this jaxsl reads {VERSION}. Upgrade jaxsl.")
    try:
        fields = _fields(header)
        _check_arrays(arrays, fields)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise archive.damaged(path, f"{type(error).__name__}: {error}") from None
    return Controller(**{**fields, **arrays})


def _texts(value: Any) -> tuple[str, ...]:
    if not isinstance(value, list) or not all(isinstance(item, str) for item in value):
        raise ValueError("a list of names holds something else")
    return tuple(value)


def _fields(header: dict[str, Any]) -> dict[str, Any]:
    box = Box(checks.vector(header["low"], "low"), checks.vector(header["high"], "high"))
    flags = [header["rigorous"], *header["periodic"]]
    if [type(flag) for flag in flags] != [bool] * (1 + box.dimension):
        raise ValueError("its grid is malformed")
    for width in box.widths:
        checks.positive(width, "A state's range")
    radius, margin = checks.vector([header["radius"], header["margin"]], "The radii").tolist()
    source = header["source"]
    return {
        "name": _texts([header["name"]])[0],
        "kind": checks.choice(header["kind"], "kind", KINDS),
        "verdict": checks.choice(header["verdict"], "verdict", VERDICTS),
        "period": checks.positive(header["period"], "period"),
        "states": checks.names(header["states"], "states", box.dimension),
        **{key: _texts(header[key]) for key in ("mode_names", "evader_mode_names", "input_names", "assumptions")},
        "partition": Grid(box, cell_counts(header["cells"], box.dimension), tuple(header["periodic"])),
        "source": None if source is None else Source(_texts([source["text"]])[0], _texts(source["overrides"])),
        "rigorous": header["rigorous"],
        "radius": radius,
        "margin": margin,
    }


def _check_arrays(arrays: dict[str, np.ndarray], fields: dict[str, Any]) -> None:
    grid, modes, patterns = fields["partition"], len(fields["mode_names"]), arrays["patterns"]
    sizes = {
        "k": max(len(patterns), 1),
        "m": modes,
        "e": len(fields["evader_mode_names"]),
        "p": len(arrays.get("paper_patterns", patterns)),
        "N": grid.size,
        "n": grid.dimension,
        "u": len(fields["input_names"]),
    }
    for key in {*arrays, "values"}:
        kind, axes = _ARRAYS[key]
        if arrays[key].dtype.kind != kind or arrays[key].shape != tuple(sizes[axis] for axis in axes):
            raise ValueError(f"{key} has the wrong shape or type")
    for key in arrays.keys() & {"patterns", "paper_patterns", "evader_patterns", "replies"}:
        table, count = arrays[key], sizes["e" if key == "evader_patterns" else "m"]
        if table.min() < -1 or table.max() >= count or np.any((table < 0) != (table[0] < 0)):
            raise ValueError(f"{key} names a mode that does not exist")
    if (
        "successors" in arrays
        and not -grid.size <= arrays["successors"].min() <= arrays["successors"].max() < grid.size
    ):
        raise ValueError("a successor lies outside the grid")
