"""Proved bounds on one mode's constants over a whole set."""

from collections.abc import Sequence

import numpy as np

from jaxsl.model.sets import Region
from jaxsl.numerics import arithmetic as ia
from jaxsl.numerics import matrices
from jaxsl.numerics.arithmetic import FUNCTION_PAD, Interval, point
from jaxsl.numerics.norm import Norm
from jaxsl.reach.branch_and_bound import Bound, maximise
from jaxsl.reach.dynamics import Dynamics


def bound(
    dynamics: Dynamics,
    mode: int,
    region: Region,
    constant: str,
    norm: Norm | None = None,
    *,
    degree: int = 0,
    tolerance: float = 1e-3,
    max_boxes: int | None = None,
) -> Bound:
    """Bound "osl", "lipschitz", "speed" or "growth", as `jaxsl.estimate` defines them. No `norm` means Euclidean."""
    size = region.dimension
    quantity = (dynamics.value if constant == "speed" else dynamics.jacobian).of_mode(mode)

    def ceiling(boxes: Sequence[Interval]) -> np.ndarray:
        values = quantity.enclose(boxes)
        count = values.lo.shape[1]
        if norm is not None:
            values = ia.matmul(point(norm.weights), Interval(*(end.reshape(count, size, -1) for end in values)))
        if constant == "speed":
            return matrices.length(ia.magnitude(values).reshape(count, -1))
        values = Interval(*(end.reshape(count, -1, size) for end in values))
        if norm is not None:
            values = ia.matmul(values, norm.inverse)
        if constant != "growth":
            return matrices.log_norm(values) if constant == "osl" else matrices.spectral_norm(values)
        least = ia.down(sum(ia.absolute(box).lo ** 2 for box in boxes) ** (degree / 2), FUNCTION_PAD) if degree else 0.0
        return ia.up(matrices.spectral_norm(values) ** 2 / (1 + least))

    if max_boxes is None:
        max_boxes = int(np.clip(4e7 / dynamics.cost, 4096, 400_000))
    axes = range(size) if degree else quantity.axes
    return maximise(ceiling, region, axes, tolerance=tolerance, max_boxes=max_boxes)
