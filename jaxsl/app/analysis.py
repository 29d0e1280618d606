"""A system's constants over a set: estimates beside proved bounds."""

import functools
from typing import Any

import jax
import numpy as np

from jaxsl.app.estimates import estimate
from jaxsl.design.grids.norms import learn_norm
from jaxsl.design.survey import survey
from jaxsl.errors import InputError
from jaxsl.model import checks
from jaxsl.model.game import ROLES, Game
from jaxsl.model.plant import Plant
from jaxsl.model.sets import Box, Region, spread
from jaxsl.model.system import Field, System
from jaxsl.numerics.arithmetic import up
from jaxsl.numerics.compiling import compiled
from jaxsl.numerics.norm import Norm
from jaxsl.numerics.precision import float64
from jaxsl.paper.mean_square import degree
from jaxsl.reach import dynamics as fields
from jaxsl.reach import lipschitz
from jaxsl.reach.branch_and_bound import Bound
from jaxsl.reach.unknowns import Unknowns

_NAMES = ("osl", "lipschitz", "speed")


@float64
def bound(
    field: Field, region: Region, constant: str = "osl", *, tolerance: float = 1e-3, max_boxes: int | None = None
) -> Bound:
    """A proved upper bound on "osl", "lipschitz" or "speed" (see `estimate`), in the Euclidean norm.

    Branch and bound stops within the relative `tolerance`, or after `max_boxes` with a looser bound and its `gap`.
    """
    checks.choice(constant, "constant", _NAMES)
    checks.vector(region.bounds.widths, "The region's widths")
    system = System([field])
    if constant == "osl":
        system.check(region.dimension)
    dynamics = fields.of_system(system, region.dimension, region=region)
    tolerance = checks.positive(tolerance, "tolerance")
    return lipschitz.bound(dynamics, 0, region, constant, tolerance=tolerance, max_boxes=max_boxes)


@float64
def constants(problem: Plant | Game, *, norm: str = "euclidean", tolerance: float = 1e-3) -> dict[str, Any]:
    """Per mode, λ, L, sup‖f‖ and C over the safe set, and with noise L_g, G and D: what `jaxsl constants` prints.

    With norm="learned" they are in the weighted norm with the lowest worst λ. A constant without a bound has None.
    With uncertain parameters, each is the largest over their ranges too.
    """
    checks.choice(norm, "norm", ("euclidean", "learned"))
    checks.positive(tolerance, "tolerance")
    if isinstance(problem, Game):
        reports = {
            role: constants(plant, norm=norm, tolerance=tolerance)
            for role, plant in zip(ROLES, problem.plants, strict=True)
        }
        modes = [mode | {"name": f"{role}: {mode['name']}"} for role in ROLES for mode in reports[role]["modes"]]
        return {"norm": {role: reports[role]["norm"] for role in ROLES}, "modes": modes}
    if problem.discrete:
        raise InputError("These constants are about rates, so they say nothing of a problem in discrete time.")
    system = problem.system
    dynamics = fields.of_system(system, problem.dimension, region=problem.safe, unknowns=Unknowns.of(problem))
    surveyed = survey(problem, dynamics)
    weighted = None
    if norm == "learned":
        weights = learn_norm(surveyed).weights
        weighted = Norm(weights / weights[0, 0])
    measured = {name: _measure(problem, dynamics, name, weighted, tolerance) for name in _NAMES}
    measured["euler"] = [
        _entry(a["estimate"] * b["estimate"], up(a["bound"] * b["bound"]), b["maximiser"])
        for a, b in zip(measured["lipschitz"], measured["speed"], strict=True)
    ]
    if system.noise is not None:
        diffusion = fields.of_noise(system, problem.dimension, region=problem.safe)
        for key, name in (("noise_lipschitz", "lipschitz"), ("noise_size", "speed")):
            measured[key] = _measure(problem, diffusion, name, weighted, tolerance, noise=True)
        measured["growth"] = _measure(problem, dynamics, "growth", weighted, tolerance)
    modes = [{"name": name} | {key: measured[key][a] for key in measured} for a, name in enumerate(system.mode_names)]
    weights = np.eye(problem.dimension) if weighted is None else weighted.weights
    return _plain({"norm": weights.tolist(), "modes": modes})


def _measure(
    plant: Plant, dynamics: fields.Dynamics, name: str, norm: Norm | None, tolerance: float, *, noise: bool = False
) -> list[dict[str, Any]]:
    """One constant for every mode, of the fields or of the diffusions."""
    system, weights = plant.system, None if norm is None else norm.weights
    given, of_mode = (system.noise, system.diffusion) if noise else (system.dynamics, system.field)
    degrees = [degree(dynamics, a, plant.safe) if name == "growth" else 0 for a in range(system.modes)]

    def of_field(field: Field, mode: int) -> Any:
        return estimate(field, plant.safe, name, weights=weights, degree=degrees[mode])

    def worst(mode: int, values: np.ndarray) -> Any:
        found = jax.vmap(lambda p: of_field(system.field(mode, p), mode))(values)
        return [part[found[0].argmax()] for part in found]

    if system.uncertain is not None and not noise:
        values = np.vstack([system.uncertain.T, spread(Box(*system.uncertain.T), 30)])
        estimates = [compiled(functools.partial(worst, mode))(values) for mode in range(system.modes)]
    elif system.inputs is not None and len(dynamics.value.pieces) == len(set(degrees)) == 1 and callable(given):
        together = compiled(jax.vmap(lambda u: of_field(lambda x: given(x, u), 0)))(system.inputs)
        estimates = list(zip(*together, strict=True))
    else:
        estimates = [compiled(lambda a=a: of_field(of_mode(a), a))() for a in range(system.modes)]
    entries = []
    for mode, (value, maximiser) in enumerate(estimates):
        found = lipschitz.bound(dynamics, mode, plant.safe, name, norm, degree=degrees[mode], tolerance=tolerance)
        entries.append(_entry(value, found.bound, maximiser) | ({"degree": degrees[mode]} if name == "growth" else {}))
    return entries


def _entry(value: Any, upper: float, maximiser: Any) -> dict[str, Any]:
    value, upper = float(value), float(upper)
    return {"estimate": value, "bound": upper, "gap": upper - value, "maximiser": np.asarray(maximiser).tolist()}


def _plain(value: Any) -> Any:
    """`value` with None for what JSON cannot hold."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
