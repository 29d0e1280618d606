"""Reads and writes a controller's file, whose entries the parts name. docs/controller-file.md describes the format."""

import dataclasses
from typing import Any, BinaryIO

import numpy as np

from jaxsl import limits
from jaxsl.controller import archive, partition_file
from jaxsl.controller.certificates import BuchiRanks, Certificate, GameRanks, GridTubes, Risks, TileTubes, TimedCosts
from jaxsl.controller.description import Description
from jaxsl.controller.memory import Automaton, Counter
from jaxsl.controller.policy import Policy
from jaxsl.controller.tables import PaperPatterns, Replies, SafeModes, Table, root_count
from jaxsl.errors import InputError
from jaxsl.model import checks
from jaxsl.model.goal import KINDS
from jaxsl.model.source import Source
from jaxsl.model.tiling import Tiling
from jaxsl.runtime.atomic import PathLike

FORMAT, VERSION = "jaxsl-controller", 3
VERDICTS = ("proved", "refuted", "estimated", "unknown")
# Of each, a controller has the first that fits its entries.
POLICIES: list[type[Policy]] = [SafeModes, Replies, PaperPatterns, Table]
CERTIFICATES: list[type[Certificate]] = [GridTubes, TileTubes, Risks, GameRanks, BuchiRanks, TimedCosts, Certificate]

_FIELDS = [f for kind in (*POLICIES, Automaton, Counter, *CERTIFICATES) for f in dataclasses.fields(kind) if f.metadata]
_ARRAYS = {"inputs": ("f", "mu"), "statement": ("u", "S")} | {f.name: f.metadata["stored"] for f in _FIELDS}
ABSENT = {field.name: None if field.default is dataclasses.MISSING else field.default for field in _FIELDS}
"""What each part's entries are in a controller without that part."""
_ORDER = """name kind period states mode_names evader_mode_names input_names verdict rigorous assumptions radius margin
risk steps formula duties inputs patterns values risks holds next_memory periods paper_patterns evader_patterns replies
blind_values automaton automaton_states statement allowed successors gain slack tube_centers tube_radii""".split()  # noqa: SIM905
"""So that the same controller always gives the same bytes. Other entries follow these."""


def assembled(entries: dict[str, Any], *, has_cost: bool | None = None) -> dict[str, Any]:
    """The fields of a `Controller`: the entries, shared out among the description, a policy and a certificate."""
    described = {f.name: entries[f.name] for f in dataclasses.fields(Description) if f.name in entries}
    claim = Description(**described)
    rest = {name: value for name, value in entries.items() if name not in described and value is not None}
    if has_cost is None and claim.statement is not None:
        has_cost = b'"costs":[{' in claim.statement.tobytes()
    plain = "distance" if claim.kind in ("reach", "recur") or "evader_patterns" in rest else "periods"
    quantity = "cost" if has_cost else None if has_cost is None and claim.kind in ("reach", "eventually") else plain
    policy = next(kind for kind in POLICIES if kind.fits(rest)).restored(rest, claim)
    certificate = next(kind for kind in CERTIFICATES if kind.fits(rest)).restored(rest, claim, quantity=quantity)
    if unread := [name for name, value in rest.items() if isinstance(value, np.ndarray) or name not in ABSENT]:
        raise ValueError(f"{unread[0]} does not go with its other tables")
    return described | {"policy": policy, "certificate": certificate}


def write(file: BinaryIO, entries: dict[str, Any]) -> None:
    entries = dict.fromkeys(_ORDER) | entries
    partition, source = entries.pop("partition"), entries.pop("source")
    layout, tree = partition_file.packed(partition)
    arrays = {name: value for name, value in entries.items() if isinstance(value, np.ndarray)}
    version = 3 if "periods" in arrays or "edges" in tree else 2  # The oldest that holds it.
    header = {name: value for name, value in entries.items() if not _ARRAYS.get(name, ("", ""))[0]} | layout
    header |= {"roots": root_count(partition, arrays["patterns"]), "source": source and source._asdict()}
    archive.write(file, {"format": FORMAT, "version": version} | header, arrays | tree)


def read(path: PathLike) -> dict[str, Any]:
    """The fields of a `Controller`, checked."""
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
        _check_shapes(arrays, fields, parts, partition.size)
        fields = assembled(fields | arrays | {"partition": partition})
        policy, certificate = fields.pop("policy"), fields.pop("certificate")
        policy.check(claim := Description(**fields))
        certificate.check(claim, policy)
    except (LookupError, TypeError, ValueError, OverflowError) as error:
        raise archive.damaged(path, f"{type(error).__name__}: {error}") from None
    return fields | {"policy": policy, "certificate": certificate}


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


def _check_shapes(arrays: dict[str, np.ndarray], fields: dict[str, Any], parts: int, cells: int) -> None:
    """An axis whose letter is not listed here takes its length from the first array that has it."""
    steps = max(len(arrays["patterns"]), 1)
    named = {"n": "states", "m": "mode_names", "e": "evader_mode_names", "u": "input_names", "R": "duties"}
    sizes = {"N": parts, "C": cells, "k": steps, "K": steps + 1, "2": 2, "5": 5}
    sizes |= {letter: len(fields[key]) for letter, key in named.items()}
    sizes["S"] = min(len(arrays.get("statement", ())), limits.STATEMENT_BYTES)
    for key in {*arrays, "values"}:
        (kind, axes), shape = _ARRAYS[key], arrays[key].shape
        if (
            arrays[key].dtype.kind != kind
            or len(shape) != len(axes)
            or shape != tuple(map(sizes.setdefault, axes, shape))
        ):
            raise ValueError(f"{key} has the wrong shape or type")
