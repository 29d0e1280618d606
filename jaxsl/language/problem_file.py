"""Problem files. docs/problem-file.md describes the keys."""

import dataclasses
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsl import limits
from jaxsl.errors import InputError, suggestion
from jaxsl.files.atomic import PathLike
from jaxsl.language import documents, expressions
from jaxsl.language.examples import examples
from jaxsl.language.sections import Section
from jaxsl.model import checks
from jaxsl.model.claim import Source
from jaxsl.model.game import Game, Player
from jaxsl.model.goal import Goal
from jaxsl.model.problem import Problem
from jaxsl.model.sets import Ball, Box, Region
from jaxsl.model.system import Field, System

_PLANT_KEYS = (
    "states",
    "inputs",
    "dynamics",
    "modes",
    "noise",
    "disturbance",
    "measurement",
    "safe",
    "avoid",
    "periodic",
)
_COMMON_KEYS = ("name", "period", "parameters", "goal", "grid", "start")
_TOP_KEYS = ("name", "states", "period", "periodic", "avoid")


def load_problem(problem: PathLike, overrides: Sequence[str] = ()) -> Problem | Game:
    """Read a problem file, or a shipped example by name. Each override is a `KEY=VALUE`, such as "goal.steps=7"."""
    if isinstance(overrides, str) or not all(isinstance(override, str) for override in overrides):
        raise InputError('overrides must be a list of KEY=VALUE strings, such as ["goal.steps=7"].')
    return parse_problem(Source(problem_text(problem), tuple(overrides)), Path(problem).stem)


def problem_text(problem: PathLike) -> str:
    name, shipped = os.fspath(problem), examples()
    if name.removesuffix(".toml") in shipped and not os.path.isfile(name):
        return shipped[name.removesuffix(".toml")]
    if not os.path.exists(name):
        raise InputError(f"There is no file {name!r}, and no example of that name. {suggestion(name, shipped)}")
    return documents.read_text(name)


def parse_problem(source: Source, default_name: str = "problem") -> Problem | Game:
    document = documents.parse(source.text, "The problem file")
    declared = set(Section(document).table("parameters").entries)
    for assignment in source.overrides:
        documents.override(document, assignment)
    root = _with_parameters(Section(document), declared)
    problem = (_game if "pursuer" in root or "evader" in root else _problem)(root, default_name)
    vars(problem)["source"] = source
    return problem


def _game(root: Section, default_name: str) -> Game:
    root.allow((*_COMMON_KEYS, "pursuer", "evader"))
    players, states = {}, []
    for role in ("pursuer", "evader"):
        section = root.table(role, required=True).allow(({*_PLANT_KEYS} - {"noise", "measurement"}) | {"position"})
        plant = _plant(section)
        del plant["measurement"]
        players[role] = Player(**plant, position=section.names("position") if "position" in section else ())
        states += [f"{role}.{name}" for name in plant["states"]]
    start = root.table("start")
    for role in (role for role in players if role in start):  # TOML reads pursuer.x as a table.
        start.entries.update({f"{role}.{name}": bounds for name, bounds in start.table(role).entries.items()})
        del start.entries[role]
    return Game(pursuer=players["pursuer"], evader=players["evader"], **_common(root, states, default_name))


def _problem(root: Section, default_name: str) -> Problem:
    root.allow((*_COMMON_KEYS, *_PLANT_KEYS, "target"))
    plant = _plant(root)
    states = plant["states"]
    return Problem(
        **plant,
        **_common(root, states, default_name),
        target=_region(root.table("target"), states, ("where",)) if "target" in root else None,
        where=_conditions(root.table("target"), states),
    )


def _with_parameters(root: Section, declared: set[str]) -> Section:
    """`declared` are the file's own parameters: an override of any other is a misspelling, and would do nothing."""
    constants: dict[str, float] = {}
    root = dataclasses.replace(root, constants=constants)
    parameters = root.table("parameters").allow(declared)
    for name in parameters.entries:
        constants[_new_name(name, "parameters", list(constants))] = parameters.number(name)
    return root


def _new_name(name: str, place: str, taken: Sequence[str]) -> str:
    if not expressions.is_name(name):
        raise InputError(f"{place} has the name {name!r}. Use letters, digits and _, and start with a letter.")
    if name in taken or name == "pi":
        raise InputError(f"{place} has the name {name!r}, which already means something else. Rename it.")
    return name


def _common(root: Section, states: Sequence[str], default_name: str) -> dict[str, Any]:
    """The arguments that problems and games share."""
    grid = root.table("grid").allow(("cells", "substeps"), _TOP_KEYS)
    cells: Any = None
    if "cells" in grid:
        cells = grid.numbers("cells") if isinstance(grid.get("cells"), list) else grid.number("cells")
    return {
        "name": root.text("name") if "name" in root else default_name,
        "period": root.number("period"),
        "goal": _goal(root.table("goal", required=True)),
        "start": _region(root.table("start"), states) if "start" in root else None,
        "cells": cells,
        "substeps": grid.number("substeps") if "substeps" in grid else None,
    }


def _goal(goal: Section) -> Goal:
    goal.allow([field.name for field in dataclasses.fields(Goal)], _TOP_KEYS)
    sees = goal.entries.get("pursuer_sees_move", False)
    options: dict[str, Any] = {key: goal.number(key) for key in ("steps", "risk", "radius") if key in goal}
    return Goal(
        goal.text("kind").strip().lower(),
        reference=goal.numbers("reference") if "reference" in goal else None,
        safety=goal.text("safety").strip().lower() if "safety" in goal else "continuous",
        pursuer_sees_move={"true": True, "false": False}.get(str(sees).lower(), sees),
        **options,
    )


def _plant(root: Section) -> dict[str, Any]:
    """The arguments of `Plant`, but for the period."""
    states: list[str] = []
    checks.count(len(root.names("states")), "The number of states", limits.STATES)
    for name in root.names("states"):
        states.append(_new_name(name, root.place("states"), [*states, *root.constants]))
    safe = _region(root.table("safe", required=True), states)
    for name in np.array(states)[~np.isfinite(safe.bounds.widths)].tolist():
        raise InputError(f"{root.place('safe')} must bound every state. Add {name} = [low, high].")
    obstacles = root.entries.get("avoid", [])
    obstacles = obstacles if isinstance(obstacles, list) else [obstacles]
    plant = {
        "states": states,
        "system": _system(root, states),
        "safe": safe,
        "avoid": [_region(root.child(item, f"{root.place('avoid')}.{i}"), states) for i, item in enumerate(obstacles)],
        "periodic": root.names("periodic") if "periodic" in root else (),
    }
    for key in ("disturbance", "measurement"):
        bounds = root.table(key).allow(states, _TOP_KEYS)
        plant[key] = [bounds.number(name) if name in bounds else 0.0 for name in states]
    return plant


def _region(section: Section, states: Sequence[str], extra: Sequence[str] = ()) -> Region:
    if not section.entries:
        raise InputError(f"The set {section.path} is empty. Give it state = [low, high], or a center and a radius.")
    has_center = "center" in section and "center" not in states
    if has_center or "radius" in section and not isinstance(section.get("radius"), list):
        section.allow(("center", "radius", *extra), _TOP_KEYS)
        radius = checks.positive(section.number("radius"), section.place("radius"))
        return Ball(section.numbers("center", len(states)), radius)
    section.allow((*states, *extra), _TOP_KEYS)
    ranges = [section.numbers(name, 2, infinite=True) if name in section else (-math.inf, math.inf) for name in states]
    for name, (low, high) in zip(states, ranges, strict=True):
        if low > high:
            raise InputError(f"{section.place(name)} = [{low:g}, {high:g}] is reversed, so empty. Write [low, high].")
    return Box(*zip(*ranges, strict=True))


def _conditions(target: Section, states: Sequence[str]) -> list[Field]:
    if "where" not in target:
        return []
    texts = target.items("where") if not isinstance(target.get("where"), str) else [target.get("where")]
    parsed = [expressions.parse_condition(str(t), [*states, *target.constants], target.place("where")) for t in texts]
    return [_function(target, [condition], (), states) for condition in parsed]


def _system(root: Section, states: Sequence[str]) -> System:
    if "modes" in root:
        if "inputs" in root or "dynamics" in root:
            raise InputError("Give either [modes.NAME] tables, or [inputs] and [dynamics], not both.")
        modes = root.table("modes")
        checks.count(len(modes.entries), "The number of modes", limits.MODES)
        fields = {name: _field(modes.table(name), states, []) for name in modes.entries}
        return System(fields, noise=_noise(root, states, []))
    table = root.table("inputs")
    inputs = [_new_name(name, table.path, [*states, *root.constants]) for name in table.entries]
    field, noise = _field(root.table("dynamics", required=True), states, inputs), _noise(root, states, inputs)
    if not inputs:
        return System([field], noise=noise)
    return System(field, {name: table.numbers(name) for name in inputs}, noise=noise)


def _field(section: Section, states: Sequence[str], inputs: Sequence[str]) -> Field:
    section.allow(states, _TOP_KEYS)
    rates = [section.expression(section.get(name), section.place(name), [*states, *inputs]) for name in states]
    return _function(section, rates, (len(states),), states, inputs)


def _noise(root: Section, states: Sequence[str], inputs: Sequence[str]) -> Field | None:
    if "noise" not in root:
        return None
    section = root.table("noise").allow(states, _TOP_KEYS)
    lengths = {len(section.items(name)) for name in section.entries}
    if len(lengths) != 1 or 0 in lengths:
        raise InputError(f"{section.path} must have rows of one length: per state, one entry for each Brownian motion.")
    (columns,) = lengths
    entries = [
        section.expression(entry, section.place(name), [*states, *inputs])
        for name in states
        for entry in section.entries.get(name, [0] * columns)
    ]
    return _function(section, entries, (len(states), columns), states, inputs)


def _function(
    section: Section,
    entries: Sequence[expressions.Expression],
    shape: tuple[int, ...],
    states: Sequence[str],
    inputs: Sequence[str] = (),
) -> Field:
    def function(x: Any, u: Any = ()) -> Any:
        variables = {name: x[i] for i, name in enumerate(states)}
        variables |= {name: jnp.asarray(u)[i] for i, name in enumerate(inputs)}
        return jnp.stack([jnp.asarray(entry(section.constants, variables)) for entry in entries]).reshape(shape)

    return function
