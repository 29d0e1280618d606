"""Primitives that move values about. They are run on node numbers in place of values.

JAX reads the nearest entry for an index out of range, and drops such a write. Neither is what the user meant, so both
are errors here, unless the user asked for mode="clip". JAX's own routines drop writes on purpose, so of
them only those that take the user's indices are checked.
"""

from typing import Any

import jax
import numpy as np

from jaxsl.errors import InputError
from jaxsl.numerics.tracing.diagnosis import COUNT_FROM_ZERO
from jaxsl.numerics.tracing.equations import bind, located, made_by, numbers_of, routine_of, words_of_call
from jaxsl.numerics.tracing.graph import FROM_REFUSAL, Graph
from jaxsl.numerics.tracing.program import evaluate

_WRITES_AS_TOLD = ("", "bincount", "ufunc.at", "ufunc._at_via_scan")
MOVES: dict[str, slice] = dict.fromkeys(["gather", "dynamic_slice"], slice(0, 1)) | {
    "dynamic_update_slice": slice(0, 2),
    "scatter": slice(0, 3, 2),
}
"""Which arguments of each are values. The others are indices."""
MOVES |= dict.fromkeys(["slice", "squeeze", "broadcast_in_dim", "reshape", "transpose", "concatenate"], slice(None))
MOVES |= dict.fromkeys(["stack", "unstack", "split", "pad", "rev", "tile"], slice(None))


def check(graph: Graph, equation: Any, args: list[np.ndarray]) -> None:
    """Refuse a write that would be dropped, or the choice of a branch that is not there."""
    name = equation.primitive.name
    if name.startswith("scatter") and routine_of(equation) in _WRITES_AS_TOLD:
        _require_written(equation, numbers_of(graph, equation, args, MOVES["scatter"]))
    elif name == "select_n" and equation.invars[0].aval.dtype != bool:
        _require_branch(graph, args[0], len(args) - 1)
    elif name == "clamp" and equation.invars[1].aval.dtype.kind in "iu" and made_by(equation, "switch"):
        _require_branch(graph, args[1], int(graph.value(args[2].flat[0]) or 0) + 1)


def check_call(graph: Graph, equation: Any, args: list[np.ndarray]) -> None:
    """Refuse an index that one of JAX's routines is about to bring into range, where NumPy's would raise an error."""
    name = equation.params.get("name")
    routine = routine_of(equation) if name in ("clip", "_where") else ""
    if name == "clip" and routine in ("insert", "bincount", "delete"):
        indices, _, *top = (_known(graph, arg) for arg in args)
        outside = np.any(indices < 0) or top and np.any(indices > top[0].max() - (routine == "delete"))
    elif name == "_where" and routine in ("put", "unravel_index") and made_by(equation, "unravel_index.<locals>"):
        outside = _known(graph, args[0]).any()
    else:
        return
    if outside:
        raise InputError(f"The dynamics give jnp.{routine} an index out of range. {COUNT_FROM_ZERO}")


def move(graph: Graph, equation: Any, args: list[np.ndarray]) -> list[np.ndarray]:
    """The nodes of the results of one of the `MOVES`."""
    if (results := rearranged(equation, args)) is not None:
        return results
    name = equation.primitive.name
    arrays = numbers_of(graph, equation, args, MOVES[name])
    if name == "gather":
        return [_gather(graph, equation, arrays)]
    if name in ("dynamic_slice", "dynamic_update_slice"):
        reads = name == "dynamic_slice"
        sizes = equation.params["slice_sizes"] if reads else arrays[1].shape
        starts = np.array(arrays[1 if reads else 2 :], np.int64)
        if np.any((starts < 0) | (starts + sizes > arrays[0].shape)) and not (reads and _gets_clipped(equation)):
            raise _out_of_range("read" if reads else "write", arrays[0])
    return bind(equation, arrays)


def rearranged(equation: Any, args: list[np.ndarray]) -> list[np.ndarray] | None:
    """The results of the common moves by NumPy, which saves compiling them. None for any other equation."""
    name, params = equation.primitive.name, equation.params
    if name not in MOVES:
        return None
    first, shape = args[0], equation.outvars[0].aval.shape
    if name == "slice":
        strides = params["strides"] or [None] * first.ndim
        return [first[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
    if name == "squeeze" or name == "reshape" and params["dimensions"] is None:
        return [first.reshape(shape)]
    if name == "broadcast_in_dim" and list(params["broadcast_dimensions"]) == sorted(params["broadcast_dimensions"]):
        added = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
        return [np.broadcast_to(np.expand_dims(first, added), shape)]
    if name == "transpose":
        return [first.transpose(params["permutation"])]
    if name == "concatenate":
        return [np.concatenate(args, params["dimension"])]
    if name == "stack":
        return [np.stack(args, params["axis"])]
    if name == "unstack":
        return list(np.moveaxis(first, params["axis"], 0))
    return None


def scatter_add(graph: Graph, equation: Any, args: list[np.ndarray]) -> np.ndarray:
    operand, indices, updates = numbers_of(graph, equation, args, MOVES["scatter"])
    result = args[0].copy()
    for position, node in enumerate(args[2].flat):
        probe = np.zeros(updates.size)
        probe[position] = 1
        landed = bind(equation, [np.zeros_like(operand), indices, probe.reshape(updates.shape)])[0]
        for target in np.flatnonzero(landed):
            result.flat[target] = graph("add", int(result.flat[target]), int(node))
    return result


def _clips(equation: Any) -> bool:
    """Whether the user asked for that. Under `vmap`, JAX also gives this mode to a plain x[i]."""
    clips = equation.params["mode"] == jax.lax.GatherScatterMode.CLIP
    return clips and (not made_by(equation, "dynamic_slice", "dynamic_update_slice") or _gets_clipped(equation))


def _gets_clipped(equation: Any) -> bool:
    """x.at[i].get() leaves the same trace with and without mode="clip", so the user's own call must tell."""
    return made_by(equation, "Ref.get") and "clip" in words_of_call(equation)


def _gather(graph: Graph, equation: Any, arrays: list[np.ndarray]) -> np.ndarray:
    """Only the entries that are read out of range are refused, since a `where` may well discard them."""
    if _clips(equation):
        return bind(equation, arrays)[0]
    nodes = bind(equation, arrays, mode=jax.lax.GatherScatterMode.FILL_OR_DROP, fill_value=-1.0)[0]
    if np.all(nodes >= 0):
        return nodes
    return np.where(nodes < 0, graph.refusal(located(_out_of_range("read", arrays[0]), equation), ()), nodes)


def _require_written(equation: Any, arrays: list[np.ndarray]) -> None:
    """Add a one for each update, at its index. They must all arrive."""
    operand, indices, updates = arrays
    if not _clips(equation):
        arrived = jax.lax.scatter_add(
            np.zeros_like(operand), indices, np.ones_like(updates), equation.params["dimension_numbers"], mode="drop"
        )
        if np.sum(np.asarray(arrived)) != updates.size:
            raise _out_of_range("write", operand)


def _known(graph: Graph, nodes: np.ndarray) -> np.ndarray:
    """The values, in every mode, of those nodes that read no state."""
    known = [node for node in nodes.ravel().tolist() if not (graph.reads[node] or graph.origins[node] & FROM_REFUSAL)]
    return evaluate(graph, known)


def _require_branch(graph: Graph, indices: np.ndarray, count: int) -> None:
    for index in _known(graph, indices).flat:
        if not 0 <= index < count:
            raise InputError(f"The dynamics choose branch {index:g} of {count}. {COUNT_FROM_ZERO}")


def _out_of_range(verb: str, operand: np.ndarray) -> InputError:
    return InputError(
        f"The dynamics {verb} at an index out of range, in an array of shape {operand.shape}. {COUNT_FROM_ZERO}"
    )
