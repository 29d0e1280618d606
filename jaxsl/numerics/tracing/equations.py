"""What the rules for a jaxpr's equations share. Their arguments and results are arrays of node numbers."""

import dis
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

from jaxsl.errors import InputError, UnsupportedError
from jaxsl.numerics.tracing.diagnosis import is_users_file, line_of
from jaxsl.numerics.tracing.graph import Graph

CALLS = {"jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"}
JAX_FOLDER = str(Path(jax.__file__).parent)


def callee(equation: Any) -> Any:
    """The jaxpr that one of the `CALLS` runs."""
    return equation.params["jaxpr"] if "jaxpr" in equation.params else equation.params["call_jaxpr"]


def primitives_in(closed: Any) -> set[str]:
    equations = getattr(closed, "jaxpr", closed).eqns
    inner = (primitives_in(jaxpr) for equation in equations for jaxpr in jaxprs_in_params(equation.params))
    return {equation.primitive.name for equation in equations}.union(*inner)


def constants(graph: Graph, value: Any) -> np.ndarray:
    return elementwise(graph.constant, np.asarray(value).astype(np.float64))


def elementwise(function: Callable[..., int], *arrays: np.ndarray) -> np.ndarray:
    spread = np.broadcast_arrays(*arrays)
    results = [function(*items) for items in zip(*(array.ravel().tolist() for array in spread), strict=True)]
    return np.array(results, dtype=np.int64).reshape(spread[0].shape)


def numbers_of(graph: Graph, equation: Any, args: list[np.ndarray], keep: slice = slice(0)) -> list[np.ndarray]:
    """The arguments as numbers. Those in `keep` stay node numbers, as floats; the others must be fixed."""
    arrays = []
    for position, (atom, nodes) in enumerate(zip(equation.invars, args, strict=True)):
        if position in range(len(args))[keep]:
            arrays.append(nodes.astype(np.float64))
            continue
        values = [graph.value(node) for node in nodes.flat]
        if None in values:
            raise unsupported(f"{equation.primitive.name} at an index that is not fixed")
        arrays.append(np.array(values).astype(atom.aval.dtype).reshape(nodes.shape))
    return arrays


def bind(equation: Any, arrays: list[np.ndarray], **overrides: Any) -> list[np.ndarray]:
    """The equation's results on these numbers, by JAX."""
    with jax.ensure_compile_time_eval():
        results = equation.primitive.bind(*arrays, **(equation.params | overrides))
    return [np.asarray(result) for result in (results if equation.primitive.multiple_results else [results])]


def unsupported(what: str) -> UnsupportedError:
    return UnsupportedError(
        f"The dynamics use the primitive '{what}', which jaxsl cannot enclose. Rewrite that part with the operations "
        "in docs/reference/api.md, or pass allow_estimates=True to go on without a proof."
    )


def made_by(equation: Any, *names: str) -> bool:
    """Whether the equation comes from a function of JAX's own with one of these words in its name."""
    return any(name in frame.function_name for frame in _frames_of_jax(equation) for name in names)


def routine_of(equation: Any) -> str:
    """The function of `jax.numpy` that the user called, such as "repeat". Empty for plain indexing."""
    frames = [frame for frame in _frames_of_jax(equation) if Path(frame.file_name).parent.name == "numpy"]
    if all(Path(frame.file_name).stem in ("array_methods", "indexing") for frame in frames):
        return ""
    return frames[-1].function_name.partition(".<locals>")[0]


def _frames_of_jax(equation: Any) -> Iterator[Any]:
    """The calls that led from the nearest code outside JAX to the equation."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    return itertools.takewhile(lambda frame: frame.file_name.startswith(JAX_FOLDER), frames)


def _users_frame(equation: Any) -> Any:
    """The place in the user's code that made the equation, if there is one."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    own = itertools.takewhile(lambda frame: frame.function_name != "jaxpr_of", frames)
    return next((frame for frame in own if is_users_file(frame.file_name)), None)


def words_of_call(equation: Any) -> set[str]:
    """The names and texts among the last arguments of the very call into JAX that made the equation.

    They are read from the caller's bytecode, back to the call before it. A line may hold several calls, a call may
    take several lines, and code that is typed at a prompt has no lines.
    """
    frames = zip(*equation.source_info.traceback.raw_frames(), strict=True)
    code, offset = next((frame for frame in frames if not frame[0].co_filename.startswith(JAX_FOLDER)), (None, 0))
    if code is None:  # Within a jitted routine, the traceback ends at that routine.
        return set()
    *before, _ = (step for step in dis.get_instructions(code) if step.offset <= offset)
    own = itertools.takewhile(lambda step: not step.opname.startswith("CALL") and step.argval != "get", before[::-1])
    return {step.argval.lower() for step in own if isinstance(step.argval, str)}


def located(error: InputError, equation: Any) -> InputError:
    """`error` with the line of the user's code that made the equation, if there is one."""
    frame = _users_frame(equation)
    return error if frame is None else type(error)(f"{error} See {line_of(frame.file_name, frame.line_num)}.")
