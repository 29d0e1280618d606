"""Code for dynamics that cannot be enclosed. It serves estimates, and never a proof."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.numerics.arithmetic import Interval
from jaxsl.numerics.arrays import Array
from jaxsl.numerics.tracing.user_functions import Field


@dataclasses.dataclass(frozen=True, eq=False)
class Sampled:
    """A function that we can only run. Its "enclosure" is the hull of three points of each box: an estimate."""

    function: Field
    axes: tuple[int, ...]

    @functools.cached_property
    def _mapped(self) -> Field:
        return jax.jit(jax.vmap(lambda x: jnp.ravel(self.function(x))))

    def __call__(self, states: Sequence[Array], numbers: Sequence[Array]) -> list[Array]:
        points = jnp.stack(jnp.broadcast_arrays(*states), axis=-1)
        values = self._mapped(points.reshape(-1, len(states))).astype(jnp.float64)
        return list(values.T.reshape(-1, *points.shape[:-1]))

    def enclose(self, states: Sequence[Interval], numbers: Sequence[Array]) -> list[Interval]:
        samples = np.array([self([lo + t * (hi - lo) for lo, hi in states], numbers) for t in (0.0, 0.5, 1.0)])
        return list(map(Interval, samples.min(0), samples.max(0)))
