"""The modes of a system in the forms that later stages need: programs to run, and enclosures on boxes."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.arrays import Array
from jaxsl.errors import InputError, UnsupportedError
from jaxsl.intervals.arithmetic import Interval
from jaxsl.model.domain import Domain
from jaxsl.model.plant import Plant
from jaxsl.model.system import Field, System
from jaxsl.tracing import calculus
from jaxsl.tracing.graph import Graph
from jaxsl.tracing.interpreter import trace
from jaxsl.tracing.periodicity import repeats
from jaxsl.tracing.program import Program, extract


class Code(Protocol):
    """A function from one array per state to a list of arrays. It is hashable, so kernels take it as static."""

    @property
    def axes(self) -> tuple[int, ...]: ...
    def __call__(self, states: Sequence[Array], numbers: Sequence[Array]) -> list[Array]: ...
    def enclose(self, states: Sequence[Interval], numbers: Sequence[Array | Interval]) -> list[Interval]: ...


class Piece(NamedTuple):
    """Code shared by some modes, with a column of numbers for each."""

    code: Code
    numbers: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Quantity:
    """An array-valued function of the state, for every mode.

    States come as one array per axis, all of one rank, which need only broadcast. Results have the shape
    (modes, *that broadcast shape, *shape), with length 1 along what they do not depend on.
    """

    pieces: tuple[Piece, ...]
    shape: tuple[int, ...]

    @functools.cached_property
    def axes(self) -> tuple[int, ...]:
        """The states that it depends on in some mode."""
        return tuple(sorted({axis for piece in self.pieces for axis in piece.code.axes}))

    @functools.cached_property
    def per_mode(self) -> tuple[Piece, ...]:
        return tuple(Piece(code, numbers[:, [a]]) for code, numbers in self.pieces for a in range(numbers.shape[1]))

    def of_mode(self, mode: int) -> "Quantity":
        return Quantity((self.per_mode[mode],), self.shape)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Floating-point values at points of shape (count, n), with the shape (modes, count, *shape)."""
        values = self._gather([code(list(points.T), list(numbers[..., None])) for code, numbers in self.pieces], 1)
        return np.broadcast_to(values, (len(values), len(points), *self.shape))

    def enclose(self, states: Sequence[Interval]) -> Interval:
        rank = states[0].lo.ndim
        results = [
            code.enclose(states, list(numbers.reshape(*numbers.shape, *[1] * rank))) for code, numbers in self.pieces
        ]
        return Interval(*(self._gather([[entry[end] for entry in part] for part in results], rank) for end in (0, 1)))

    def _gather(self, results: list[list[Array]], rank: int) -> np.ndarray:
        shapes = [((1,) * (rank + 1) + np.shape(entry))[-rank:] for part in results for entry in part]
        batch = np.broadcast_shapes(*shapes)
        parts = [
            np.stack([np.broadcast_to(entry, (piece.numbers.shape[1], *batch)) for entry in part], axis=-1)
            for piece, part in zip(self.pieces, results, strict=True)
        ]
        return np.concatenate(parts).reshape(-1, *batch, *self.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Dynamics:
    value: Quantity
    jacobian: Quantity
    rounding: Quantity
    """Its enclosure bounds the error of `value` in floating point."""
    operations: frozenset[str]
    rigorous: bool = True
    """False if the enclosures are only the hull of samples."""
    seams: tuple[int, ...] = ()
    """The periodic axes across whose seam it may jump."""

    @property
    def modes(self) -> int:
        return len(self.value.per_mode)

    @property
    def affine(self) -> bool:
        return self.rigorous and not self.jacobian.axes

    @property
    def cost(self) -> int:
        """Roughly the operations of one mode's Jacobian."""
        return max(len(code.steps) if isinstance(code, Program) else 200 for code, _ in self.jacobian.pieces)


def of_system(system: System, dimension: int, *, allow_estimates: bool = False, wrap: Field = jnp.asarray) -> Dynamics:
    """The vector fields of all modes, each read at `wrap(x)`."""
    return _of_modes(system, system.dynamics, system.field, dimension, allow_estimates, wrap)


def of_noise(system: System, dimension: int, *, allow_estimates: bool = False) -> Dynamics:
    """The diffusion matrices of all modes."""
    return _of_modes(system, system.noise, system.diffusion, dimension, allow_estimates, jnp.asarray)


def of_plant(plant: Plant, *, allow_estimates: bool = False) -> Dynamics:
    """The fields on the whole unwrapped space, where tubes run."""
    return _periodic(
        plant, lambda wrap: of_system(plant.system, plant.dimension, allow_estimates=allow_estimates, wrap=wrap)
    )


def of_condition(domain: Domain, condition: Field) -> Quantity:
    return _periodic(domain, lambda wrap: of_functions([lambda x: condition(wrap(x))], domain.dimension)).value


def _periodic(domain: Domain, build: Callable[[Field], Dynamics]) -> Dynamics:
    """A function means what it says within the safe range of a periodic state, and repeats beyond it.

    If its form shows that it does so anyway, it stays as it is. Otherwise the state is wrapped, and the seam is a jump.
    """
    plain, turns = build(jnp.asarray), domain.safe.bounds.widths
    seams = tuple(
        axis
        for axis in np.flatnonzero(domain.wraps).tolist()
        if not all(
            isinstance(code, Program) and repeats(code, own, axis, turns[axis]) for code, own in plain.value.pieces
        )
    )
    return dataclasses.replace(build(lambda x: domain.wrapped(x, seams)), seams=seams) if seams else plain


def _of_modes(
    system: System, given: object, of_mode: Callable[[int], Field], dimension: int, allow_estimates: bool, wrap: Field
) -> Dynamics:
    if system.inputs is not None and callable(given):
        # One graph for all modes, unless the function needs the exact value of u: to index with it, say, or round it.
        with contextlib.suppress(Exception):
            graph, nodes = trace(lambda x, u: jnp.asarray(given(wrap(x), u)), dimension, system.inputs[0])
            if not _needs_exact_inputs(graph):
                return _assemble([(graph, nodes, system.inputs.reshape(system.modes, -1))], dimension)
    functions = [lambda x, f=f: f(wrap(x)) for f in map(of_mode, range(system.modes))]
    try:
        return of_functions(functions, dimension)
    except UnsupportedError:
        if not allow_estimates:
            raise
    return _sampled(functions, dimension)


def _needs_exact_inputs(graph: Graph) -> bool:
    """Whether something that is no constant, and reads no state, is rounded or is an exponent."""
    lasts = (
        node.args[-1]
        for node in graph.nodes
        if node.op in ("pow", "floor", "ceil", "trunc", "round_even", "round_away")
    )
    return any(not graph.reads[last] and graph.value(last) is None for last in lasts)


def of_functions(functions: Sequence[Field], dimension: int) -> Dynamics:
    """Functions of one state that all return the same shape, as if they were modes."""
    return _assemble([(*trace(function, dimension), np.zeros((1, 0))) for function in functions], dimension)


def _assemble(traced: list[tuple[Graph, np.ndarray, np.ndarray]], dimension: int) -> Dynamics:
    shape = traced[0][1].shape
    if any(nodes.shape != shape for _, nodes, _ in traced):
        raise InputError("The modes return different shapes. Give them all the same one, with zeros where needed.")

    def quantity(derive: Callable[[Graph, list[int]], list[int]], shape: tuple[int, ...]) -> Quantity:
        pieces = (extract(graph, derive(graph, nodes.ravel().tolist()), inputs) for graph, nodes, inputs in traced)
        return Quantity(tuple(Piece(*piece) for piece in pieces), shape)

    operations = frozenset(node.op for graph, _, _ in traced for node in graph.nodes)
    return Dynamics(
        quantity(lambda _, outputs: outputs, shape),
        quantity(lambda graph, outputs: calculus.jacobian(graph, outputs, dimension), (*shape, dimension)),
        quantity(calculus.rounding_error, shape),
        operations,
    )


@dataclasses.dataclass(frozen=True, eq=False)
class _Sampled:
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


def _sampled(fields: Sequence[Field], dimension: int) -> Dynamics:
    def quantity(functions: Sequence[Field], shape: tuple[int, ...]) -> Quantity:
        axes = tuple(range(dimension))
        return Quantity(tuple(Piece(_Sampled(function, axes), np.zeros((0, 1))) for function in functions), shape)

    shape = jax.eval_shape(fields[0], np.zeros(dimension)).shape
    return Dynamics(
        quantity(fields, shape),
        quantity([jax.jacfwd(field) for field in fields], (*shape, dimension)),
        quantity([lambda _: jnp.zeros(shape)] * len(fields), shape),
        frozenset(),
        rigorous=False,
    )
