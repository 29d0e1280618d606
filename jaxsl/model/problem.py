"""A plant and a goal: the whole of what the user states."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxsl.errors import InputError
from jaxsl.model import checks
from jaxsl.model.claim import Claim
from jaxsl.model.conditions import conditions
from jaxsl.model.domain import Domain
from jaxsl.model.plant import Plant
from jaxsl.model.sets import Box, Region
from jaxsl.model.switching import Switching
from jaxsl.model.system import Field
from jaxsl.precision import float64


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Problem(Plant, Claim):
    """A switched system and what it must do. The fields are the keys of a problem file."""

    target: Region | None = None
    where: Sequence[Field] = ()
    """For `eventually` and `settle`: functions of one state, each true or ≥ 0 in the target. They may be all of it."""
    switching: Switching | None = None

    @float64
    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_claim()
        kind, settle = self.goal.kind, vars(self).update
        if kind == "capture":
            raise InputError("The goal 'capture' is for games. Give a [pursuer] and an [evader], or use jaxsl.Game.")
        if self.target is None and self.where and kind != "stay":
            settle(target=Box(np.full(self.dimension, -np.inf), np.inf))
        if (self.target is None) != (kind == "stay"):
            raise InputError(f"The goal {kind!r} {'takes no' if kind == 'stay' else 'needs a'} target set.")
        if self.target is not None:
            settle(target=self.checked_inside(self.target, "target"))
        if self.target is not None and not np.all(self.within_safe(self.target).bounds.widths > 0):
            raise InputError("The target is empty inside: one of its ranges has low = high. Widen it.")
        self._check_conditions()
        self._check_noise()
        self._check_switching()
        if self.goal.reference is not None:
            checks.vector(np.atleast_1d(self.goal.reference), "goal.reference", size=self.dimension)

    @property
    def domain(self) -> Domain:
        return self

    @property
    def reference(self) -> np.ndarray:
        """z_ref."""
        if self.goal.reference is not None:
            return checks.vector(self.goal.reference, "goal.reference")
        return self.within_safe(self.target or self.safe).center

    @property
    def start_set(self) -> Region | None:
        return self.start or (self.target if self.goal.kind == "recur" else None)

    @property
    def served_sets(self) -> list[Region]:
        """`recur` needs its target as well as its start set, to go on forever."""
        return [region for region in (self.start, self.target if self.goal.kind == "recur" else None) if region]

    def _check_conditions(self) -> None:
        vars(self)["where"] = conditions(self.where, self.dimension)
        if self.where and self.goal.kind not in ("eventually", "settle"):
            raise InputError("`where` conditions are for the target of 'eventually' or 'settle' only. Remove them.")

    def _check_switching(self) -> None:
        if self.switching is None:
            return
        if not isinstance(self.switching, Switching):
            raise InputError("switching must be a jaxsl.Switching, such as Switching(dwell=3).")
        if self.switching.rules:
            self.switching.check(self.system, self.goal)
        elif self.switching.dwell == 1:
            vars(self)["switching"] = None

    def _check_noise(self) -> None:
        if self.system.noise is None:
            if self.goal.risk is not None:
                raise InputError("goal.risk means nothing without noise. Add the noise, or remove the risk.")
        elif not self.goal.has_horizon:
            raise InputError(
                f"Noise is not supported for the goal {self.goal.kind!r}: its risk is bounded over one pattern of "
                "fixed length, and feedback has none. Use 'reach' or 'recur', or model it as a bounded disturbance."
            )
