"""Which mode may follow which, and how soon."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxsl import limits
from jaxsl.errors import InputError
from jaxsl.model import checks
from jaxsl.model.goal import Goal
from jaxsl.model.system import System
from jaxsl.numerics.precision import float64
from jaxsl.numerics.tracing.user_functions import fresh

Rule: TypeAlias = Callable[..., Any]

_ARGUMENTS = ("u", "last", "step")
_FEW_CALLS = 1 << 10  # Calling a rule this often is quicker than compiling it.
_BLOCK = 1 << 15  # Pairs of modes at a time: the arrays stay in the processor's cache.


class ArrayRule:
    """A rule that takes many modes at once: `u` and `last` broadcast, with the inputs on their last axis."""

    arguments: tuple[str, ...]

    def __call__(self, u: Any = None, last: Any = None, step: int = 0) -> Any:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, eq=False)
class Switching:
    """Limits on the sequence of modes.

        Switching(dwell=3, rules=[lambda u, last: abs(u - last) <= 1])

    `dwell` is the fewest periods between two switches. Each rule is a function that returns true or false, and every
    applied mode must meet them all. A rule takes, by name, any of

    - `u`: the inputs as the dynamics get them, or the mode's number if the system has no inputs;
    - `last`: the same for the period before. Such a rule does not bind the very first period;
    - `step`: the place in the pattern, from 0, for the goals `reach` and `recur`.
    """

    dwell: int = 1
    rules: Sequence[Rule] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.rules, (list, tuple)) or not all(map(callable, self.rules)):
            raise InputError("switching.rules must be a list of functions, such as [lambda u, last: u >= last].")
        vars(self).update(dwell=checks.count(self.dwell, "switching.dwell", limits.STEPS), rules=tuple(self.rules))
        for rule in self.rules:
            _arguments(rule)

    @property
    def reads_last(self) -> bool:
        return any("last" in _arguments(rule) for rule in self.rules)

    @property
    def reads_step(self) -> bool:
        return any("step" in _arguments(rule) for rule in self.rules)

    @float64
    def allowed(self, system: System, step: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """What the rules allow at that step: `first[now]` in the very first period, `following[last, now]` later."""
        first, following = np.ones(system.modes, bool), np.ones((system.modes, system.modes), bool)
        for number, rule in enumerate(self.rules, start=1):
            table = _table(rule, system, int(step), f"Switching rule {number}")
            following &= table
            if "last" not in _arguments(rule):
                first &= table[0]
        return first, following

    def check(self, system: System, goal: Goal) -> None:
        """Refuse rules that leave no mode to apply: at a step of the pattern, or else in the first two periods."""
        reads_step, length = self.reads_step, goal.steps if goal.has_horizon and goal.steps else 1
        if reads_step and not goal.has_horizon:
            raise InputError(
                f"A switching rule reads `step`, the place in a pattern, but the goal {goal.kind!r} has no patterns. "
                "Remove the rule, or use 'reach' or 'recur'."
            )
        possible, following = self.allowed(system)
        _require_any(possible, " at step 0" if reads_step else "")
        for period in range(1, length + (goal.kind != "reach")):
            step = period % length
            if reads_step:
                first, following = self.allowed(system, step)
                _require_any(first, f" at step {step}")
            before, possible = possible, following[possible].any(axis=0)
            when = f"at step {step}" if step else "in the second period" if length == 1 else "at step 0 of a repeat"
            _require_any(possible, f" {when}, whichever allowed modes came before")
            if not reads_step and np.array_equal(before, possible):
                break


def _require_any(modes: np.ndarray, when: str) -> None:
    if not modes.any():
        raise InputError(f"No mode meets the switching rules{when}. Loosen a rule, or add input values.")


def _arguments(rule: Rule) -> tuple[str, ...]:
    if isinstance(rule, ArrayRule):
        return rule.arguments
    with contextlib.suppress(TypeError, ValueError):
        parameters = inspect.signature(rule).parameters.values()
        named = [p.name for p in parameters if p.name in _ARGUMENTS and p.kind is not p.POSITIONAL_ONLY]
        if named and all(p.name in named or p.default is not p.empty for p in parameters):
            return tuple(named)
    raise InputError("A switching rule must name its arguments u, last or step, as in lambda u, last: u >= last.")


def _table(rule: Rule, system: System, step: int, what: str) -> np.ndarray:
    """Whether the rule holds, by the last mode (one row if it does not read that) and the mode now."""
    names = _arguments(rule)
    now = np.arange(system.modes) if system.inputs is None else system.inputs
    before = now if "last" in names else now[:1]
    table = np.empty((len(before), len(now)), bool)
    if isinstance(rule, ArrayRule):
        now, before = (np.asfortranarray(rows.reshape(len(rows), -1), np.float64) for rows in (now, before))
        height = max(_BLOCK // len(now), 1)
        for top in range(0, len(before), height):
            table[top : top + height] = rule(now[None], before[top : top + height, None], step)
        return table

    function = fresh(rule)

    def call(last: Any, u: Any) -> Any:
        given = {"u": u, "last": last, "step": step}
        return function(**{name: given[name] for name in names})

    if table.size > _FEW_CALLS and (compiled := _compiled(call, before, now)) is not None:
        # JAX clamps an index past the end, where NumPy objects.
        pairs = np.random.default_rng(0).integers(table.shape, size=(32, 2)).tolist() + [[0, 0], [-1, -1]]
        if all(compiled[a, b] == _verdict(call, before[a], now[b], what) for a, b in pairs):
            return compiled
    if table.size > limits.RULE_CALLS:
        _verdict(call, before[-1], now[-1], what)
        raise InputError(
            f"{what} would have to be called for each of {table.size:,} pairs of modes. Write it with jax.numpy, "
            "and with & and | in place of `and`, `or` and `if`, so that it can take them all at once."
        )
    table[:] = [[_verdict(call, last, u, what) for u in now] for last in before]
    return table


def _compiled(call: Rule, before: np.ndarray, now: np.ndarray) -> np.ndarray | None:
    """The whole table at once, if JAX can trace the rule."""
    try:
        table = np.asarray(jax.jit(jax.vmap(jax.vmap(call, (None, 0)), (0, None)))(before, now))
    except Exception:
        return None
    return table.reshape(table.shape[:2]) if table.dtype == bool and table.size == len(before) * len(now) else None


def _verdict(call: Rule, last: Any, u: Any, what: str) -> bool:
    try:
        result = np.asarray(call(last, u))
    except Exception as error:
        raise InputError(f"{what} failed for u = {u}: {type(error).__name__}: {error}. Correct it.") from error
    if result.dtype != bool or result.size != 1:
        raise InputError(f"{what} must return one true or false, not {result.tolist()!r}. Return a comparison.")
    return bool(result.item())
