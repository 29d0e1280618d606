"""A quick test, on the device in use, of the assumption that its float64 keeps to the rules and to our pads."""

import functools
import os
import re

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl.errors import InputError
from jaxsl.numerics.arithmetic import point
from jaxsl.numerics.operations import OPERATIONS

_BINARY = ("add", "sub", "mul", "div", "pow", "atan2")
_CHECKED = tuple(name for name, operation in OPERATIONS.items() if operation.error and name != "integer_pow")
_FAST_FLAG = re.compile(r"--(xla_\w*enable_fast_(?:math|min_max))(?:=[\"']?(\w*))?")
_FAST_OPTION = re.compile(r"enable-(?:unsafe|no-nans|no-infs|approx-func)-fp-math")


def _arguments(name: str, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    return (x, y) if name in _BINARY else (x,)


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(names: tuple[str, ...], x: np.ndarray, y: np.ndarray) -> jax.Array:
    return jnp.stack([OPERATIONS[name].value(*_arguments(name, x, y)) for name in names])


@jax.jit
def _rules(nan: jax.Array, infinity: jax.Array, one: jax.Array, large: jax.Array) -> dict[str, jax.Array]:
    """Results that must all be NaN, under the rule that each tests. An enclosure that is undefined relies on them."""
    results = {
        "NaN": [jnp.maximum(nan, one), jnp.maximum(one, nan), jnp.minimum(nan, one), jnp.minimum(one, nan), nan * 0]
        + [jnp.where((nan == nan) | (nan <= one) | (nan > one), one, nan)],
        "infinity": [infinity - infinity, infinity * 0, jnp.where(infinity < np.inf, one, nan)],
        "the order of sums": [jnp.where((one + large) - large == 0, nan, one)],
    }
    return {rule: jnp.stack(values) for rule, values in results.items()}


def _require_strict_rules(device: jax.Device) -> None:
    """Refuse fast math: by its flags, since it need not show in a small test, and by what it does, however set."""
    flags = os.environ.get("XLA_FLAGS", "")
    fast = [name for name, value in dict(_FAST_FLAG.findall(flags)).items() if value.lower() not in ("false", "0")]
    if fast := fast + _FAST_OPTION.findall(flags):
        raise InputError(f"XLA_FLAGS sets {fast[0]}. No proof holds under fast-math flags, so remove it.")
    # The length is odd, so that vector code and its scalar remainder both run. One is lost in a sum with 1e20.
    values = [np.full(67, value) for value in (np.nan, np.inf, 1.0, 1e20)]
    results = _rules(*jax.device_put(values, device))
    if broken := [rule for rule, result in results.items() if not np.isnan(np.asarray(result)).all()]:
        raise InputError(
            f"On {device}, compiled code breaks the rules of float64 for {' and '.join(broken)}, so no proof holds. "
            "Use another device, and no fast-math flags in XLA_FLAGS."
        )


@functools.cache
def faulty_operations(device: jax.Device, used: frozenset[str]) -> tuple[str, ...]:
    """Those of the operations `used`, and of + − × ÷ √, whose jitted results on `device` leave the host's enclosure.

    A device that computes with fast math is refused outright.
    """
    _require_strict_rules(device)
    names = tuple(name for name in _CHECKED if name in used or name in ("add", "sub", "mul", "div", "sqrt"))
    generator = np.random.default_rng(0)
    scales = np.concatenate([np.ones(256), 10.0 ** generator.uniform(-12, 3, 256)])
    x, y = generator.uniform(-1, 1, (2, 512)) * scales
    results = np.asarray(_evaluate(names, *jax.device_put((x, y), device)))
    faulty = []
    for name, result in zip(names, results, strict=True):
        lo, hi = OPERATIONS[name].enclosure(*map(point, _arguments(name, x, y)))
        if not np.all((lo <= result) & (result <= hi) | np.isnan(lo)):
            faulty.append(name)
    return tuple(faulty)
