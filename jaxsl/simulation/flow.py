"""The reference flow: adaptive integration of the user's own functions. It shares nothing with the proofs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.arrays import Array, to_host
from jaxsl.errors import InputError
from jaxsl.model.plant import Plant
from jaxsl.model.system import Field
from jaxsl.simulation.integrators import EXPLICIT, STIFF, Method, carried


def by_mode(plant: Plant, shared: Any, of_mode: Callable[[int], Field]) -> Field:
    """`function(mode, x)`, for a mode that may be traced. `shared` is the system's dynamics or its noise."""
    system, periodic = plant.system, np.flatnonzero(plant.wraps).tolist()
    if system.inputs is not None and callable(shared):

        def with_input(mode: Any, x: Any) -> Any:
            return jnp.asarray(shared(plant.wrapped(x, periodic), jnp.asarray(system.inputs)[mode]), jnp.float64)

        try:
            jax.eval_shape(with_input, 0, np.zeros(plant.dimension))
        except Exception:  # The function needs to know the value of u.
            pass
        else:
            return with_input
    branches = [lambda x, f=f: f(x).astype(jnp.float64) for f in map(of_mode, range(system.modes))]
    return lambda mode, x: jax.lax.switch(mode, branches, plant.wrapped(x, periodic))


def rate_of(drift: Field, mode: Array, push: Array) -> Field:
    """One run's rate, as a function of its state. It is zero for the mode −1."""
    return lambda x: jnp.where(mode >= 0, drift(jnp.maximum(mode, 0), x) + push, 0.0)


def require_integrated(gave_up: np.ndarray, states: np.ndarray) -> None:
    """A run that the integrator cannot follow says nothing about the controller, so it is not reported as a failure."""
    for state in states[gave_up]:
        raise InputError(
            f"The run from {state.tolist()} needs over {STIFF.most_steps:,} steps for a small part of one period. "
            "Its dynamics may chatter on a jump, as with sign(x). Smooth the jump, or start elsewhere."
        )


class Flow:
    """Carries many states through one period, each under its own mode and added rate."""

    def __init__(self, plant: Plant, samples: int) -> None:
        drift, span = by_mode(plant, plant.system.dynamics, plant.system.field), plant.period / samples

        def path(method: Method, start: Array, mode: Array, push: Array) -> tuple[Array, Array]:
            def sample(carry: tuple[Array, Array], _: None) -> tuple[Any, Any]:
                x, step, gave_up = carried(method, rate_of(drift, mode, push), plant.safe.bounds, *carry, span)
                return (x, step), (x, gave_up)

            states, gave_up = jax.lax.scan(sample, (start, np.float64(span)), length=samples)[1]
            return states, gave_up.any()

        # The second is compiled only if it is needed.
        self.explicit, self.stiff = (jax.jit(jax.vmap(functools.partial(path, method))) for method in (EXPLICIT, STIFF))

    def __call__(self, states: np.ndarray, modes: np.ndarray, pushes: np.ndarray) -> np.ndarray:
        """The paths, of shape (runs, samples, n). A run whose mode is −1 stands still, and one that blows up is NaN."""
        paths, hard = map(to_host, self.explicit(states, modes.astype(np.int32), pushes))
        if hard.any():
            stiff_paths, gave_up = map(to_host, self.stiff(states, np.where(hard, modes, -1).astype(np.int32), pushes))
            require_integrated(gave_up, states)
            paths = np.where(hard[:, None, None], stiff_paths, paths)
        return np.where(modes[:, None, None] >= 0, paths, states[:, None])
