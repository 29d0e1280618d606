"""What synthesis returns."""

import dataclasses
import functools
import shutil
import textwrap
from typing import Any

import numpy as np

from jaxsl.controller.lookup import Controller
from jaxsl.model.claim import Claim
from jaxsl.model.game import ROLES, Game
from jaxsl.model.grid import Grid
from jaxsl.model.listing import modes_in_words
from jaxsl.model.problem import Problem
from jaxsl.model.system import System

_OVERLAID_CELLS = 1 << 16
_KINDS = ("proved", "impossible", "undecided")
_MEANINGS = {
    "proved": "the controller meets the goal",
    "refuted": "no controller can meet the goal",
    "estimated": "the check passes, but on estimates: this is no proof",
    "unknown": "neither proved nor refuted",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """`print` it for a report; `summary()` gives the same as plain data."""

    problem: Claim
    controller: Controller
    impossible_parts: np.ndarray
    """Per part of `controller.partition`: whether no state in it can meet the goal."""
    witness: np.ndarray | None
    """A start state from which the goal is provably out of reach."""
    method: str
    substeps: int
    seconds: dict[str, float]
    advice: tuple[str, ...]
    details: dict[str, Any]

    @property
    def verdict(self) -> str:
        """`proved`, `refuted`, `estimated` or `unknown`."""
        return self.controller.verdict

    @property
    def cells(self) -> tuple[int, ...]:
        """Those of the grid. For tiles, those of a grid that is laid over them for `proved` and `impossible`."""
        partition = self.controller.partition
        if isinstance(partition, Grid):
            return partition.cells
        return (int(np.clip(round(_OVERLAID_CELLS ** (1 / partition.dimension)), 4, 1024)),) * partition.dimension

    @functools.cached_property
    def proved(self) -> np.ndarray:
        """Per cell, in the shape of the grid: whether the controller serves all of it."""
        return self._on_grid(self.controller.served)

    @functools.cached_property
    def impossible(self) -> np.ndarray:
        """Per cell, in the shape of the grid: whether no state in it can meet the goal."""
        return self._on_grid(self.impossible_parts)

    def _on_grid(self, parts: np.ndarray) -> np.ndarray:
        partition = self.controller.partition
        if isinstance(partition, Grid):
            return parts.reshape(self.cells)
        return partition.on_grid(parts, Grid(partition.box, self.cells, partition.periodic))

    @property
    def proved_share(self) -> float:
        """The part of the volume of the safe set's box that the controller serves."""
        return self.controller.partition.share(self.controller.served)

    @property
    def impossible_share(self) -> float:
        return self.controller.partition.share(self.impossible_parts)

    @property
    def undecided_share(self) -> float:
        return max(1 - self.proved_share - self.impossible_share, 0.0)

    @property
    def assumptions(self) -> tuple[str, ...]:
        return self.controller.assumptions

    @property
    def _systems(self) -> dict[str, System]:
        """By the label that the report gives their modes."""
        if isinstance(self.problem, Game):
            return {f"{role} ": plant.system for role, plant in zip(ROLES, self.problem.plants, strict=True)}
        assert isinstance(self.problem, Problem)
        return {"": self.problem.system}

    def summary(self) -> dict[str, Any]:
        """The contents of summary.json."""
        proved, impossible = int(np.count_nonzero(self.proved)), int(np.count_nonzero(self.impossible))
        return {
            "name": self.controller.name,
            "goal": self.controller.kind,
            "method": self.method,
            "verdict": self.verdict,
            "modes": len(self.controller.mode_names),
            "total_cells": self.impossible.size,
            "proved_cells": proved,
            "impossible_cells": impossible,
            "undecided_cells": self.impossible.size - proved - impossible,
            **{f"{kind}_share": getattr(self, f"{kind}_share") for kind in _KINDS},
            "witness": None if self.witness is None else self.witness.tolist(),
            "cells": list(self.cells),
            "substeps": self.substeps,
            "seconds": {stage: round(seconds, 4) for stage, seconds in self.seconds.items()},
            "assumptions": list(self.assumptions),
            "advice": list(self.advice),
            "warnings": list(self.problem.warnings),
            "details": self.details,
        }

    def __repr__(self) -> str:
        return f"<Result for {self.controller.name!r}: {self.verdict}>"

    def __str__(self) -> str:
        summary, tiled = self.summary(), not isinstance(self.controller.partition, Grid)
        amounts = {kind: f"{summary[f'{kind}_share']:.2%}" for kind in _KINDS}
        meaning = _MEANINGS[self.verdict]
        if self.verdict == "proved" and self.problem.start_set is None:
            meaning = f"the goal is met from {amounts['proved']} of the states"
        elif self.verdict == "proved":
            meaning += " from every state of the start set"
        if tiled:
            rows = [("tiles", f"{self.controller.partition.size:,}")]
        else:
            rows = [
                ("grid", f"{' x '.join(map(str, self.cells))} cells, {self.substeps:,} substeps, method {self.method}")
            ]
        rows += [("modes", label + modes_in_words(system)) for label, system in self._systems.items()]
        for kind, share in amounts.items():
            label = "passing" if kind == "proved" and not self.controller.rigorous else kind
            rows.append((label, share if tiled else f"{summary[f'{kind}_cells']:,} cells ({share})"))
        if self.witness is not None:
            pairs = zip(self.controller.states, self.witness.tolist(), strict=True)
            rows.append(("witness", ", ".join(f"{name} = {value!r}" for name, value in pairs)))
        if self.problem.goal.cost is not None and self.controller.served.any():
            promised = self.controller.values[: self.controller.partition.size][self.controller.served]
            rows.append(("cost", f"promised from {promised.min():.4g} to {promised.max():.4g}, by the start state"))
        if "most_steps" in self.details:
            rows.append(("steps", f"at most {self.details['most_steps']:,}"))
        stages = ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in self.seconds.items())
        rows.append(("time", f"{sum(self.seconds.values()):.2f} s ({stages})"))
        notes = {"assumes": self.assumptions, "advice": self.advice, "warning": self.problem.warnings}
        for label, sentences in notes.items():
            rows += [("" if position else label, sentence) for position, sentence in enumerate(sentences)]
        width = min(max(shutil.get_terminal_size((110, 0)).columns, 50), 110)
        body = (
            textwrap.fill(text, width, initial_indent=f"  {label:12}", subsequent_indent=" " * 16)
            for label, text in rows
        )
        return "\n".join([f"{summary['name']} ({summary['goal']}): {self.verdict}, {meaning}", *body])
