"""The [switching] table. Its rules are about the decimals that the user wrote, not about their binary neighbours.

In float64, 0.3 − 0.2 is below 0.1 and 0.4 − 0.3 is above it. So each value carries a slack that covers its rounding,
and two values within their slacks of each other are equal. A truth value is 1, 0, or NaN where it is undefined.
"""

import re
from typing import Any, NamedTuple

import numpy as np

from jaxsl.errors import InputError
from jaxsl.model.files import terms
from jaxsl.model.files.scope import Scope
from jaxsl.model.files.sections import Section
from jaxsl.model.files.terms import Term
from jaxsl.model.switching import ArrayRule, Switching
from jaxsl.model.system import System

_RELATIVE_SLACK = 2.0**-44
"""Room for 512 roundings. Numbers that differ within their first 12 digits stay distinct."""


def read(root: Section, system: System) -> Switching | None:
    if "switching" not in root:
        return None
    section = root.table("switching").allow(("dwell", "rules"))
    scoped = section.within(_scope_of_rules(section, system))
    rules = []
    for text in section.texts("rules") if "rules" in section else ():
        term = scoped.term(text, section.place("rules"), ("input", "last", "step"), condition=True)
        if not terms.is_truth(term):
            raise InputError(f"{section.place('rules')} has {text!r}, which is no comparison. Write one, as a <= b.")
        rules.append(_Rule(term, str(text)))
    dwell: Any = section.number("dwell") if "dwell" in section else 1
    if dwell % 1:
        raise InputError(f"switching.dwell counts periods, so it cannot be {dwell:g}. Divide a time by the period.")
    return Switching(dwell, rules)


def _scope_of_rules(section: Section, system: System) -> Scope:
    """Rules read `step` too. With no inputs they read `mode`, and compare it with the names of the modes."""
    named = system.inputs is None
    scope = with_modes(section, "rules", system, terms.variable("input")) if named else section.scope.copy()
    scope.offer("step", terms.variable("step"))
    return scope


def with_modes(section: Section, key: str, system: System, mode: Term) -> Scope:
    """A scope for that key which has `mode`, and the names of the modes for their numbers."""
    scope, reads_mode = section.scope.copy(), re.search(r"\bmode\b", str(section.entries.get(key)))
    scope.offer("mode", mode)
    for number, name in enumerate(system.mode_names):
        if reads_mode and re.fullmatch(r"[-+]?[0-9]+", name) and int(name) != number:
            raise InputError(
                f"{section.place(key)} reads `mode`, which is {number} for the mode named {name!r}, since modes count "
                f"from 0. Give the modes names that begin with a letter, and compare `mode` with those."
            )
        scope.offer(name, float(number))
    return scope


class _Rounded(NamedTuple):
    value: Any
    slack: Any


class _Rule(ArrayRule):
    def __init__(self, term: Term, text: str) -> None:
        self.text = text
        self.recipe = terms.Recipe([term], "A switching rule", unfold=True)
        with np.errstate(all="ignore"):
            (read,) = self.recipe.run(_variables_read)
        self.arguments = ("u", *(name for name in ("last", "step") if isinstance(read, set) and name in read))

    def __call__(self, u: Any = None, last: Any = None, step: int = 0) -> Any:
        def compute(operation: str, arguments: list[Any], detail: Any) -> _Rounded:
            if operation == "step":
                return _rounded(np.float64(step))
            if operation == "input" or operation == "last" and last is not None:
                return _rounded(np.atleast_1d(np.asarray(u if operation == "input" else last, float))[..., detail])
            if operation in terms.VARIABLES:  # In a branch that a constant condition leaves out.
                return _rounded(np.float64(np.nan))
            return _apply(operation, list(map(_rounded, arguments)), detail)

        with np.errstate(all="ignore"):
            return np.asarray(_rounded(self.recipe.run(compute)[0]).value == 1)


def _variables_read(operation: str, arguments: list[Any], detail: Any) -> Any:
    """The kinds of variable that a step reads, short of branches that are never taken. With none, its value."""
    if operation in terms.VARIABLES:
        return {operation}
    if operation == "where" and not isinstance(arguments[0], set):
        condition = arguments[0].value
        return _rounded(np.float64(np.nan)) if np.isnan(condition) else arguments[1 if condition else 2]
    read = [argument for argument in arguments if isinstance(argument, set)]
    return set().union(*read) if read else _apply(operation, list(map(_rounded, arguments)), detail)


def _rounded(value: Any) -> _Rounded:
    return value if isinstance(value, _Rounded) else _Rounded(value, _RELATIVE_SLACK * np.abs(value))


def _apply(operation: str, arguments: list[_Rounded], detail: Any) -> _Rounded:
    first, last = arguments[0], arguments[-1]
    if operation in terms.COMPARISONS:
        gap = _apply("subtract", arguments, None).value
        return _Rounded(np.where(np.isnan(gap), np.nan, getattr(np, operation)(gap, 0.0)), 0.0)
    if operation == "logical_not":
        return _Rounded(np.subtract(1.0, first.value), 0.0)
    if operation in ("logical_and", "logical_or"):
        decisive = float(operation == "logical_or")
        decided = (first.value == decisive) | (last.value == decisive)
        return _Rounded(np.where(decided, decisive, np.maximum(first.value, last.value)), 0.0)
    if operation in ("sign", "floor", "ceil"):
        return _rounded(getattr(np, operation)(_snapped(first, np.rint(first.value))))
    if operation == "mod":
        turns = _apply("floor", [_apply("divide", arguments, None)], None)
        return _apply("subtract", [first, _apply("multiply", [turns, last], None)], None)
    values = [argument.value for argument in arguments]
    value = terms.evaluate(np, operation, values, detail)
    if operation in ("add", "subtract"):
        result = _Rounded(value, first.slack + last.slack)
        return _Rounded(_snapped(result, 0.0), result.slack)
    if operation in ("minimum", "maximum"):
        return _Rounded(value, np.where(value == first.value, first.slack, last.slack))
    if operation in ("abs", "negative", "indicator"):
        return _Rounded(value, first.slack)
    if operation == "where":
        value = np.where(np.isnan(first.value), np.nan, value)
        return _Rounded(value, np.where(first.value, arguments[1].slack, last.slack))
    slack = _rounded(value).slack
    for position, argument in enumerate(arguments):
        moved = [*values[:position], argument.value + argument.slack, *values[position + 1 :]]
        slack = slack + _finite(np.abs(terms.evaluate(np, operation, moved, detail) - value))
    return _Rounded(value, _finite(slack))


def _snapped(number: _Rounded, nearest: Any) -> Any:
    return np.where(np.abs(number.value - nearest) <= _finite(number.slack), nearest, number.value)


def _finite(slack: Any) -> Any:
    return np.where(np.isfinite(slack), slack, 0.0)
