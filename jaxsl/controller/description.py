"""What every controller says about its plant and its claim, whatever its policy is."""

import dataclasses

import numpy as np

from jaxsl.model.source import Source


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Description:
    """`kind`, `steps`, `formula` and `risk` are the goal's. `inputs` has a row of input values per mode."""

    name: str
    kind: str
    period: float
    states: tuple[str, ...]
    mode_names: tuple[str, ...]
    evader_mode_names: tuple[str, ...] = ()
    input_names: tuple[str, ...]
    inputs: np.ndarray | None = None
    steps: int | None = None
    formula: str | None = None
    risk: float | None = None
    source: Source | None
    statement: np.ndarray | None = None
    """The problem as the checker reads it: the bytes of its JSON."""
    verdict: str = "unknown"
    """On the whole claim. Whatever it is, the states that the controller serves are guaranteed if `rigorous`."""
    rigorous: bool = True
    assumptions: tuple[str, ...] = ()

    @property
    def terminates(self) -> bool:
        """Whether a run is done once it has no periods to go."""
        return self.kind in ("eventually", "formula", "capture") or self.kind == "stay" and self.steps is not None
