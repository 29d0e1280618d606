"""What every route takes and gives."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from jaxsl.controller.lookup import Controller
from jaxsl.errors import InputError
from jaxsl.grid.placement import Placement
from jaxsl.intervals.selfcheck import faulty_operations
from jaxsl.model.claim import Claim
from jaxsl.model.grid import Grid
from jaxsl.model.plant import Plant
from jaxsl.model.tiling import Tiling
from jaxsl.tracing.dynamics import Dynamics

CHOICES = {"method": ("budget", "paper"), "norm": ("learned", "euclidean")}

Progress: TypeAlias = Callable[[str, float | None], None]
"""Is told the stage at work, and how far it has come if that is known."""


@dataclasses.dataclass
class Monitor:
    """Times the stages and reports progress."""

    progress: Progress | None = None
    seconds: dict[str, float] = dataclasses.field(default_factory=dict)
    label: str = ""

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[Callable[[float], None]]:
        def advance(share: float | None) -> None:
            if self.progress is not None:
                self.progress(f"{self.label}{name}", share)

        started = time.perf_counter()
        advance(None)
        yield advance
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - started


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options of `synthesize` that routes read."""

    method: str
    cells: tuple[int, ...] | None
    substeps: int | None
    norm: str
    local_constants: bool
    allow_estimates: bool
    samples: int
    seed: int
    placement: Placement
    monitor: Monitor

    def on_one_device(self) -> "Settings":
        """For the routes that are not sharded. Each process then does the whole of the work."""
        return dataclasses.replace(self, placement=Placement(tuple(self.placement.local[:1])))


class Outcome(NamedTuple):
    """What one grid gives. The proved cells are those that the controller serves."""

    controller: Controller
    impossible: np.ndarray
    substeps: int
    advice: list[str]
    """What to try if the claim is left open."""
    details: dict[str, Any]
    """Figures for the summary."""
    notes: tuple[str, ...] = ()
    """What limits the proved region, whether or not the claim is proved."""
    trivial: bool = False
    """Nothing is proved but what holds without a move."""
    final: bool = False
    """A finer grid could not help."""


class Route(Protocol):
    @property
    def most_cells(self) -> int:
        """How many cells its 32-bit tables can index."""

    @property
    def first_cells(self) -> int:
        """The most cells that an automatic grid begins with."""

    def proportions(self) -> np.ndarray:
        """Cells per axis, up to a common factor, for a grid that is chosen automatically."""

    def memory(self, cells: float) -> float:
        """The bytes that `run` needs at its peak, in each process."""

    def run(self, grid: Grid) -> Outcome: ...


def controller_of(claim: Claim, plant: Plant, partition: Grid | Tiling, **tables: Any) -> Controller:
    """`plant` is the one that is controlled: the problem itself, or a game's pursuer."""
    system = plant.system
    return Controller(
        name=str(claim.name),
        kind=claim.goal.kind,
        period=plant.period,
        states=tuple(claim.domain.states),
        mode_names=system.mode_names,
        input_names=system.input_names,
        inputs=None if system.inputs is None else system.inputs.reshape(system.modes, -1).astype(np.float64),
        partition=partition,
        source=claim.source,
        **tables,
    )


def require_sound_device(dynamics: Dynamics, placement: Placement) -> None:
    for device in placement.local:
        if faulty := faulty_operations(device, dynamics.operations):
            raise InputError(
                f"On {device}, the float64 errors of {', '.join(faulty)} exceed what jaxsl's proofs allow for. "
                "Use another device, and no fast-math flags in XLA_FLAGS."
            )


def assumptions(plant: Plant, *, rigorous: bool, continuous: bool) -> list[str]:
    """What any verdict on this plant rests on."""
    sentences = [
        "The model is exact, with each of its numbers read as a float64, and modes switch at once every period.",
        "Float64 errors stay within 2^-50 (relative) for arithmetic and 2^-40 for library functions, as spot-checked "
        "on this device.",
        "Safety holds at all times." if continuous else "Safety is checked at the sampling instants only.",
    ]
    if not rigorous:
        sentences.insert(0, "The constants are sampled estimates, not bounds, so nothing here is a proof.")
    if plant.disturbance.any():
        sentences.append("The disturbance stays within its bounds.")
    sentences.append(
        "Measurements err by at most their bounds." if plant.measurement.any() else "The state is measured exactly."
    )
    return sentences
