"""What problems and games share: a goal, a start set, and the grid asked for."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jaxsl import limits
from jaxsl.errors import InputError
from jaxsl.model import checks
from jaxsl.model.domain import Domain
from jaxsl.model.goal import Goal
from jaxsl.model.grid import cell_counts
from jaxsl.model.normalised import Normalised
from jaxsl.model.plant import Plant
from jaxsl.model.sets import Region
from jaxsl.model.source import Source


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Claim(Normalised):
    goal: Goal
    start: Region | None = None
    name: str = "problem"
    cells: Any = None
    substeps: int | None = None
    source: Source | None = dataclasses.field(default=None, init=False, repr=False)
    """Set by `load_problem`. It is not copied by `dataclasses.replace`, whose result the text no longer describes."""
    warnings: tuple[str, ...] = dataclasses.field(default=(), repr=False)
    """Places where the user may have meant something else. Those about a file's text are dropped with `source`."""

    @property
    def domain(self) -> Domain:
        """The states that the controller looks at."""
        raise NotImplementedError

    @property
    def start_set(self) -> Region | None:
        """The set that the claim is about."""
        return self.start

    @property
    def served_sets(self) -> list[Region]:
        """The sets whose every state the controller must serve."""
        return [self.start] if self.start else []

    def read_from(self, source: Source, doubts: Sequence[str]) -> None:
        """Record the text that states this very claim, and what is doubtful in it."""
        vars(self)["source"] = source
        self._store(warnings=(*self.warnings, *doubts))

    def _check_claim(self, plants: Sequence[Plant]) -> None:
        if not isinstance(self.goal, Goal):
            raise InputError('goal must be a jaxsl.Goal, such as Goal("recur", steps=5).')
        vars(self)["goal"] = self.goal.in_time(discrete=plants[0].discrete)
        self._store(warnings=(*self.warnings, *(doubt for plant in plants for doubt in plant.system.doubts)))
        if self.start is not None:
            self._store(start=self.domain.checked_inside(self.start, "start"))
        if self.cells is not None:
            self._store(cells=cell_counts(self.cells, self.domain.dimension))
        if self.substeps is not None:
            vars(self)["substeps"] = checks.count(self.substeps, "substeps", limits.SUBSTEPS)
