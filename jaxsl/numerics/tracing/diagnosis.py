"""Says why a user's function could not be traced: where, the cause, and the fix."""

import dis
import linecache
import sysconfig
from pathlib import Path
from types import TracebackType

import jax
import numpy as np

COUNT_FROM_ZERO = "Indices start at 0, so the first of two entries is x[0] and the last is x[1]."

_LIBRARIES = (*(Path(file).parent for file in (jax.__file__, np.__file__)), Path(__file__).parents[2])
_PYTHON = Path(sysconfig.get_path("stdlib"))


def diagnosis(error: Exception) -> str:
    """The rest of a sentence that begins with the function's name."""
    place = _users_line(error)
    said = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0].rstrip('.')}."
    if place is None:
        return f"failed: {said} {_misfit(error)}".rstrip()
    code = place.tb_frame.f_code
    instruction = dis.opname[code.co_code[place.tb_lasti]]
    return f"failed at {line_of(code.co_filename, place.tb_lineno)}: {_cause(error, instruction, said)}"


def line_of(file: str, number: int) -> str:
    text = linecache.getline(file, number).strip()
    return f"line {number} of {Path(file).name}" + (f", `{text[:120]}`" if text else "")


def is_users_file(file: str) -> bool:
    """Whether it is not of Python, JAX, NumPy or jaxsl."""
    library = Path(file).is_relative_to(_PYTHON) and "site-packages" not in file
    return not library and not any(map(Path(file).is_relative_to, _LIBRARIES))


def _users_line(error: Exception) -> TracebackType | None:
    """The last step before the error in the user's files. An installed package counts if there is no other."""
    steps, step = [], error.__traceback__
    while step is not None:
        if is_users_file(step.tb_frame.f_code.co_filename):
            steps.append(step)
        step = step.tb_next
    own = [step for step in steps if "site-packages" not in step.tb_frame.f_code.co_filename]
    return (own or steps)[-1] if steps else None


def _cause(error: Exception, instruction: str, said: str) -> str:
    errors = jax.errors
    converts = isinstance(error.__cause__ or error, (errors.ConcretizationTypeError, errors.TracerArrayConversionError))
    if instruction == "STORE_SUBSCR" and (converts or "immutable" in said):
        return (
            "it assigns to an item of an array, which JAX cannot follow. "
            "Build the result with jnp.array([...]), or write dx = dx.at[i].set(value) for a JAX array dx."
        )
    if isinstance(error, errors.TracerBoolConversionError):
        return (
            "a Python `if`, `while`, `and`, `or`, `not`, min or max tests a value that depends on the state. "
            "Use jnp.where(condition, a, b), the operators &, | and ~, or jnp.minimum and jnp.maximum."
        )
    if isinstance(error, errors.NonConcreteBooleanIndexError):
        return "it picks entries with a mask that depends on the state. Use jnp.where(mask, a, b)."
    if isinstance(error, errors.TracerIntegerConversionError) or converts and instruction == "BINARY_SUBSCR":
        return "an index or a count depends on the state. Choose with jnp.where, or look values up with jnp.interp."
    if isinstance(error, errors.TracerArrayConversionError):
        return (
            "a NumPy or SciPy function is applied to a value that depends on the state. "
            "Use the one from jax.numpy, such as jnp.sin for np.sin and jnp.array for np.array."
        )
    if converts:
        return (
            "float(), int() or a function from `math` needs a plain number, but its argument depends on the state. "
            "Use jax.numpy, such as jnp.sin for math.sin, and leave out the conversion."
        )
    if isinstance(error, IndexError):
        return f"an index is out of range ({said[:-1]}). {COUNT_FROM_ZERO}"
    if "object is not callable" in said and "Tracer" in said:
        return f"an array is called like a function. Write x[0] for x(1). {COUNT_FROM_ZERO}"
    if isinstance(error, TypeError) and said.startswith("TypeError: xor does not accept"):
        return "in Python ^ is not a power. Write x**2."
    return said


def _misfit(error: Exception) -> str:
    """Advice for an error outside the function's body: in calling it, or in reading its result."""
    if isinstance(error, TypeError) and "argument" in str(error) and "()" in str(error):
        return (
            "It has the wrong number of arguments. A function takes the state alone, as f(x), "
            "or the state and the input, as f(x, u), if it is the one function of a System with `inputs`."
        )
    if "None" in str(error):
        return "It returns None. Add a `return`."
    return "It must return one array of numbers, such as jnp.array([a, b]), whose entries all have one shape."
