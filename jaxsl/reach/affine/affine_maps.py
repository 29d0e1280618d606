"""Images of boxes under affine maps, in a few operations per cell.

`jaxsl.reach.maps` serves them too, at many times the cost, but it can tell when an image only touches a face.
"""

import jax.numpy as jnp
import numpy as np

from jaxsl.numerics.arithmetic import up
from jaxsl.numerics.arrays import Array
from jaxsl.reach import nagumo
from jaxsl.reach.affine.exact import Map, box_after, joined, rounded
from jaxsl.reach.affine.exponential import coefficients
from jaxsl.reach.flow import BoxImage, Coverage, Flow, FlowProblem, Move
from jaxsl.reach.geometry import Axes


def of_boxes(problem: FlowProblem, radii: np.ndarray) -> Flow[BoxImage]:
    """A·x + b + w is within |A|·radii + W of A·c + b, for x within `radii` of c."""
    plant, box = problem.plant, problem.plant.safe.bounds
    assert plant.discrete and problem.dynamics.affine and plant.system.uncertain is None

    def make(part: FlowProblem) -> tuple[list[Move[BoxImage]], Coverage]:
        matrix, vector = coefficients(part.dynamics)
        ends = rounded(joined(matrix, vector), np.maximum(-box.low, box.high) + problem.rounding)
        spreads = up(box_after(matrix, radii, plant.disturbance) + ends.error)
        return [Move(_image, None, (Map(*end), spread)) for *end, spread in zip(*ends, spreads, strict=True)], Coverage(
            1.0
        )

    return Flow(problem, make, plant.dimension**2)


def _image(_: None, numbers: tuple[Map, Array], start: Axes) -> BoxImage:
    end, spread = numbers
    return BoxImage(end.at(start), list(spread), jnp.isfinite(spread).all(), None, jnp.bool_(False), nagumo.NONE)
