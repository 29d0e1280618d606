"""The keys that a problem and a player of a game share."""

from typing import Any

import numpy as np

from jaxsl import limits
from jaxsl.errors import InputError
from jaxsl.model import checks
from jaxsl.model.files import regions, systems
from jaxsl.model.files.sections import Section

KEYS = ("states", *systems.KEYS, "disturbance", "measurement", "safe", "avoid", "periodic")


def read(root: Section) -> dict[str, Any]:
    """The arguments of `Plant`, but for the period. `root.scope` gains the plant's names."""
    states = root.names("states")
    checks.count(len(states), "The number of states", limits.STATES)
    root.scope.declare("state", states, root.place("states"))
    system = systems.read(root)
    safe = regions.region(root.table("safe", required=True), states)
    for name in np.array(states)[~np.isfinite(safe.bounds.widths)].tolist():
        raise InputError(f"{root.place('safe')} must bound every state. Add {name} = [low, high].")
    plant = {
        "states": states,
        "system": system,
        "safe": safe,
        "avoid": regions.obstacles(root, states),
        "periodic": root.names("periodic") if "periodic" in root else (),
    }
    for key in ("disturbance", "measurement"):
        bounds = root.table(key).allow(states)
        plant[key] = [_bound(bounds, name) if name in bounds else 0.0 for name in states]
    return plant


def _bound(section: Section, name: str) -> float:
    """A bound on an absolute value: a number, or a range that is symmetric about 0."""
    if not isinstance(section.get(name), list):
        return section.number(name)
    low, high = section.numbers(name, 2)
    if low == -high <= 0:
        return high
    if low > high:
        fix = "Write [low, high]."
    elif section.path.endswith("disturbance"):
        fix = f"Add {(low + high) / 2:.15g} to the rate of {name}, and write {name} = {(high - low) / 2:.15g}."
    else:
        fix = f"The bound {name} = {max(-low, high):.15g} covers it."
    raise InputError(f"{section.place(name)} = [{low:g}, {high:g}] is no range symmetric about 0. {fix}")
