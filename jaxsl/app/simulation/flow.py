"""The reference flow: adaptive integration of the user's own functions. It shares nothing with the proofs."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.app.simulation.integrators import EXPLICIT, STIFF, Method, carried, in_equal_steps
from jaxsl.app.simulation.parameters import Parameters
from jaxsl.errors import InputError
from jaxsl.model.plant import Plant
from jaxsl.model.system import Field
from jaxsl.numerics.arrays import Array, to_host
from jaxsl.numerics.compiling import compiled
from jaxsl.numerics.tracing.equations import primitives_in

_FEW_RUNS = 8
_SLIDING_STEPS = 32 << np.arange(9)
"""The numbers of equal steps that are tried for a part of a period."""
_SLIDING_TOLERANCE = 1e-5
"""In widths of the safe set: how near a path must be to that of half as many steps."""
_STEPPING = {"sign", "floor", "ceil", "round", "rem", "lt", "le", "gt", "ge", "eq", "ne", "argmax", "argmin"}


def by_mode(plant: Plant, shared: Any, of_mode: Callable[..., Field]) -> Field:
    """`function(mode, x, *rest)`, for a mode that may be traced. `shared` is the system's dynamics or its noise."""
    system, periodic = plant.system, np.flatnonzero(plant.wraps).tolist()

    def function(mode: Any, x: Any, *rest: Any) -> Any:
        x = plant.wrapped(x, periodic)
        if system.inputs is not None and callable(shared):
            with contextlib.suppress(Exception):  # The function may need to know the value of u.
                return jnp.asarray(shared(x, jnp.asarray(system.inputs)[mode], *rest), jnp.float64)
        branches = [lambda x, *rest, a=a: of_mode(a, *rest)(x).astype(jnp.float64) for a in range(system.modes)]
        return jax.lax.switch(mode, branches, x, *rest)

    return function


def drift_of(plant: Plant) -> Field:
    """`function(mode, x, p)`. With no uncertain parameters, p is empty."""
    drift = by_mode(plant, plant.system.dynamics, plant.system.field)
    return drift if plant.system.uncertain is not None else lambda mode, x, _: drift(mode, x)


def rate_of(drift: Field, mode: Array, push: Array) -> Field:
    """One run's rate, as a function of its state. It is zero for the mode −1."""
    return lambda x: jnp.where(mode >= 0, drift(jnp.maximum(mode, 0), x) + push, 0.0)


def require_integrated(gave_up: np.ndarray, states: np.ndarray) -> None:
    """A run that the integrator cannot follow says nothing about the controller, so it is not reported as a failure."""
    for state in states[gave_up]:
        raise InputError(
            f"The run from ({', '.join(f'{x:.6g}' for x in state)}) needs over {STIFF.most_steps:,} steps for a small "
            "part of one period. Its dynamics may chatter on a jump, and be stiff or noisy as well. Smooth the jump, "
            "or start elsewhere."
        )


def _for_each(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` on each run. A few take turns, since vmap over its loops takes longer to trace than they to run."""

    def mapped(*runs: Array) -> Any:
        few = len(runs[0]) <= _FEW_RUNS
        return jax.lax.map(lambda one: function(*one), runs) if few else jax.vmap(function)(*runs)

    return compiled(mapped)


class Flow:
    """Carries many states through one period, each under its own mode, added rate and parameters."""

    def __init__(self, plant: Plant, samples: int, generator: np.random.Generator | None = None) -> None:
        self.plant, self.samples, self.drift = plant, samples, drift_of(plant)
        self.parameters = Parameters(plant.system, generator or np.random.default_rng(0))
        span = plant.period / samples

        def rate(mode: Array, push: Array, values: Array) -> Field:
            return rate_of(lambda mode, x: self.drift(mode, x, values), mode, push)

        def path(method: Method, start: Array, mode: Array, push: Array, values: Array) -> tuple[Array, Array]:
            def sample(carry: tuple[Array, Array], own: Array) -> tuple[Any, Any]:
                x, step, gave_up = carried(method, rate(mode, push, own), plant.safe.bounds, *carry, span)
                return (x, step), (x, gave_up)

            states, gave_up = jax.lax.scan(sample, (start, np.float64(span)), values)[1]
            return states, gave_up.any()

        def sliding(steps: Array, start: Array, mode: Array, push: Array, values: Array) -> Array:
            def sample(x: Array, own: Array) -> tuple[Array, Array]:
                x = in_equal_steps(rate(mode, push, own), x, span, steps)
                return x, x

            return jax.lax.scan(sample, start, values)[1]

        # All but the first are compiled only if they are needed.
        self.explicit, self.stiff = (_for_each(functools.partial(path, method)) for method in (EXPLICIT, STIFF))
        self.sliding = compiled(jax.vmap(sliding, (None, 0, 0, 0, 0)))

    def __call__(
        self, states: np.ndarray, modes: np.ndarray, pushes: np.ndarray, values: np.ndarray | None = None
    ) -> np.ndarray:
        """The paths, of shape (runs, samples, n). A run whose mode is −1 stands still, and one that blows up is NaN.

        `values` are the parameters, of shape (runs, samples, k). By default they are drawn.
        """
        values = self.parameters.draw(len(states), self.samples) if values is None else values
        modes = modes.astype(np.int32)
        paths, hard = (np.array(to_host(part)) for part in self.explicit(states, modes, pushes, values))
        if hard.any() and self._may_jump:
            runs = np.flatnonzero(hard)
            slid, settled = self._slide(*(part[runs] for part in (states, modes, pushes, values)))
            paths[runs], hard[runs] = slid, ~settled
        if hard.any():
            stiff_paths, gave_up = map(to_host, self.stiff(states, np.where(hard, modes, -1), pushes, values))
            require_integrated(gave_up, states)
            paths = np.where(hard[:, None, None], stiff_paths, paths)
        return np.where(modes[:, None, None] >= 0, paths, states[:, None])

    @functools.cached_property
    def _may_jump(self) -> bool:
        examples = np.zeros(self.plant.dimension), np.zeros(len(self.parameters.ranges))
        system = self.plant.system

        def every_mode(x: Array, p: Array) -> list[Array]:
            modes = np.unique(np.linspace(0, system.modes - 1, 32).astype(int)).tolist()
            return [system.field(mode, p)(x) for mode in modes]

        return bool(primitives_in(jax.make_jaxpr(every_mode)(*examples)) & _STEPPING or any(self.plant.wraps))

    def _slide(self, *arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The paths in ever more equal steps, and whether each has stopped changing."""
        runs = len(arguments[0])
        lanes = np.resize(np.arange(runs), 4 << 2 * math.ceil(math.log(max(runs / 4, 1), 4)))  # Few shapes to compile.
        paths, settled = np.full((runs, self.samples, self.plant.dimension), np.nan), np.zeros(runs, bool)
        for steps in _SLIDING_STEPS:
            last, paths = paths, to_host(self.sliding(steps, *(part[lanes] for part in arguments)))[:runs]
            settled = np.all(np.abs(paths - last) <= _SLIDING_TOLERANCE * self.plant.safe.bounds.widths, axis=(1, 2))
            if settled.all():
                break
        return paths, settled
