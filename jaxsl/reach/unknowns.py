"""What the dynamics read besides the state and the inputs: uncertain parameters, and an adversary's disturbance.

They are traced as further states, so that nothing takes one for a constant. Only the finished programs tell them
apart. There each becomes an `uncertain` step, whose enclosure is its whole range, or one of the adversary's values.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsl.model.plant import Plant
from jaxsl.numerics.tracing.graph import Node
from jaxsl.numerics.tracing.program import Program

_MOST_PIECES = 1 << 21
"""Times the modes and the steps of a program."""


class Unknowns(NamedTuple):
    states: int
    ranges: np.ndarray
    """A row (low, high) for each parameter, and then for each of the `disturbed` states."""
    disturbed: tuple[int, ...] = ()
    """The states whose disturbance is among them."""
    values: np.ndarray | None = None
    """The adversary's choices, a row each. A mode then becomes one mode per row, with nothing left uncertain."""

    @staticmethod
    def of(plant: Plant) -> "Unknowns | None":
        """The plant's parameters, each anywhere in its range."""
        return None if plant.system.uncertain is None else Unknowns(plant.dimension, plant.system.uncertain)

    @staticmethod
    def adversarial(plant: Plant, shares: np.ndarray) -> "Unknowns":
        """Each row of `shares` says where each unknown lies, from 0 (low) to 1 (high). All are legal."""
        ranges = ranges_of(plant)
        values = np.clip(ranges[:, 0] * (1 - shares) + ranges[:, 1] * shares, *ranges.T)
        return Unknowns(plant.dimension, ranges, tuple(np.flatnonzero(plant.disturbance).tolist()), values)

    def joined(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function(x, p, *inputs)` plus the disturbance w, as a function of the vector (x, p, w) and the inputs."""
        first_disturbed = self.states + len(self.ranges) - len(self.disturbed)
        places = {axis: first_disturbed + index for index, axis in enumerate(self.disturbed)}

        def whole(z: Any, *inputs: Any) -> Any:
            rates = jnp.asarray(function(z[: self.states], z[self.states : first_disturbed], *inputs))
            return jnp.stack([rates[i] + z[places[i]] if i in places else rates[i] for i in range(self.states)])

        return whole

    def bound(self, program: Program, numbers: np.ndarray) -> tuple[Program, np.ndarray]:
        """A program of the states alone, from one of the joined vector."""
        modes = numbers.shape[1]
        rows = list(numbers if self.values is None else np.repeat(numbers, len(self.values), axis=1))
        steps: list[Node] = []
        places: list[int] = []

        def number(row: np.ndarray) -> int:
            steps.append(Node("number", detail=len(rows)))
            rows.append(np.tile(row, modes))
            return len(steps) - 1

        for step in program.steps:
            index = int(step.detail or 0) - self.states if step.op == "state" else -1
            if index < 0:
                steps.append(step._replace(args=tuple(places[arg] for arg in step.args)))
            elif self.values is None:
                low, high = self.ranges[index]
                steps.append(Node("uncertain", tuple(map(number, (np.clip((low + high) / 2, low, high), low, high)))))
            else:
                number(self.values[:, index])
            places.append(len(steps) - 1)
        table = np.reshape(rows, (len(rows), modes * (1 if self.values is None else len(self.values))))
        return Program(tuple(steps), tuple(places[output] for output in program.outputs)), table


def ranges_of(plant: Plant) -> np.ndarray:
    """All that an adversary may choose: a row (low, high) per parameter, and then per disturbed state."""
    bounds = plant.disturbance[plant.disturbance > 0, None] * [-1.0, 1.0]
    return bounds if plant.system.uncertain is None else np.vstack([plant.system.uncertain, bounds])


def at_middle(program: Program) -> Program:
    """The program with each parameter held at the value that it has in floating point."""
    steps = (step._replace(args=step.args[:1] * 3) if step.op == "uncertain" else step for step in program.steps)
    return Program(tuple(steps), program.outputs)


def in_pieces(program: Program, numbers: np.ndarray) -> tuple[list[np.ndarray], tuple[int, int]]:
    """The numbers with the parameters' box cut into pieces that cover it, and the shape (pieces, modes) that they fit.

    The hull over the pieces is an enclosure too, and a far tighter one where a parameter occurs twice, as in m/(1 + m).
    """
    rows, modes = list(numbers), numbers.shape[1]
    ends = [step.args[1:] for step in program.steps if step.op == "uncertain"]
    most = np.clip(_MOST_PIECES / modes / len(program.steps), 1, 4096)
    cuts = int(min(most ** (1 / max(len(ends), 1)), 256))
    places = np.indices((cuts,) * len(ends)).reshape(len(ends), cuts ** len(ends))
    for pair, place in zip(ends, places, strict=True):
        low, high = (int(program.steps[end].detail or 0) for end in pair)
        edges = np.clip(np.linspace(rows[low], rows[high], cuts + 1), rows[low], rows[high])  # Its ends are exact.
        rows[low], rows[high] = edges[place], edges[place + 1]
    return rows, (places.shape[1], modes)


def outputs_from(program: Program, is_source: Callable[[Node, Sequence[Node]], bool]) -> list[bool]:
    """Per output, whether it depends on a step for which `is_source(step, steps)` holds."""
    reached: list[bool] = []
    for step in program.steps:
        reached.append(is_source(step, program.steps) or any(reached[arg] for arg in step.args))
    return [reached[output] for output in program.outputs]


def is_parameter(step: Node, _: Sequence[Node]) -> bool:
    return step.op == "uncertain"


def is_jump(step: Node, steps: Sequence[Node]) -> bool:
    """Of a Jacobian's program. A test for NaN steps only where the function itself is undefined."""
    return step.op == "steady" and steps[step.args[0]].op != "is_number"
