"""Splits a formula into the kinds of part that the automaton can follow, or names the part that it cannot.

In normal form, ! stands only before a region, X never before & or |, and the operators are & | X U W:
F a is true U a, and G a is a W false.
A formula without U is safe: if it is false, a finite run shows it. One without W is co-safe: the same if it is true.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxsl import limits
from jaxsl.errors import InputError
from jaxsl.model.formula import Formula

TRUE, FALSE = Formula("true"), Formula("false")
_DUALS = {"&": "|", "|": "&", "F": "G", "G": "F", "X": "X", "true": "false", "false": "true"}


class Parts(NamedTuple):
    """The formula is the conjunction of all of these. Each is in normal form."""

    plain: list[Formula]
    """Safe and co-safe formulas, joined by & and |."""
    recurring: list[Formula]
    """Co-safe formulas that must hold at every instant. G F p and G(p -> F q) give these."""
    lasting: list[Formula]
    """Safe formulas that must hold from some instant on. F G p gives G p."""


def split(formula: Formula) -> Parts:
    parts = Parts([], [], [])
    for conjunct in dict.fromkeys(_conjuncts(_positive(formula))):
        operator, whole = conjunct.operator, _normal(conjunct)
        if _is_plain(whole):
            parts.plain.append(whole)
        elif operator == "G" and is_co_safe(whole.parts[0]):
            parts.recurring.append(whole.parts[0])
        elif operator == "F" and conjunct.parts[0].operator == "G" and is_safe(whole.parts[1]):
            parts.lasting.append(whole.parts[1])
        else:
            raise InputError(
                f"goal.formula asks for {str(conjunct)[:300]}, which is not supported. Join parts like these with &: "
                "formulas that a finite run can break or fulfil, such as G !p and p U q; G F p; G(p -> F q); F G p."
            )
    return parts


def is_finite(formula: Formula) -> bool:
    """Whether a formula, as it was written, is co-safe: every run that meets it comes to an end."""
    return is_co_safe(_normal(_positive(formula)))


def is_safe(formula: Formula) -> bool:
    return "U" not in _operators(formula)


def is_co_safe(formula: Formula) -> bool:
    return "W" not in _operators(formula)


def _operators(formula: Formula) -> set[str]:
    return {formula.operator}.union(*map(_operators, formula.parts))


def _size(formula: Formula) -> int:
    return 1 + sum(map(_size, formula.parts))


def _is_plain(formula: Formula) -> bool:
    joins = formula.operator in ("&", "|")
    return is_safe(formula) or is_co_safe(formula) or joins and all(map(_is_plain, formula.parts))


def _positive(formula: Formula, negated: bool = False) -> Formula:
    """The formula or its negation, with no ->, and with ! only before regions."""
    operator, parts = formula
    if operator == "!":
        return _positive(parts[0], not negated)
    if operator == "->":
        return _positive(Formula("|", (Formula("!", parts[:1]), parts[1])), negated)
    parts = tuple(_positive(part, negated) for part in parts)
    if operator in ("F", "G") and parts[0].operator == (_DUALS[operator] if negated else operator):
        return parts[0]
    if not negated:
        return Formula(operator, parts)
    if operator in ("U", "W"):
        if _size(parts[1]) > limits.FORMULA_TOKENS:  # It is about to be doubled.
            raise InputError("goal.formula negates too many nested U and W. Write it without that negation.")
        return Formula("W" if operator == "U" else "U", (parts[1], Formula("&", parts)))
    return Formula(_DUALS[operator], parts) if operator in _DUALS else Formula("!", (formula,))


def _conjuncts(formula: Formula) -> Iterator[Formula]:
    """G(a & b) is G a & G b, and G G a is G a."""
    if formula.operator == "&":
        for part in formula.parts:
            yield from _conjuncts(part)
    elif formula.operator == "G":
        yield from (part if part.operator == "G" else Formula("G", (part,)) for part in _conjuncts(formula.parts[0]))
    else:
        yield formula


def _normal(formula: Formula) -> Formula:
    operator, parts = formula.operator, tuple(map(_normal, formula.parts))
    if operator == "X":
        return _next(parts[0])
    if operator == "F":
        return Formula("U", (TRUE, *parts))
    return Formula("W", (*parts, FALSE)) if operator == "G" else Formula(operator, parts)


def _next(formula: Formula) -> Formula:
    """X(a | b) is X a | X b, and the same for &. In this form, a deadline subsumes any later one."""
    if formula.operator in ("&", "|"):
        return Formula(formula.operator, tuple(map(_next, formula.parts)))
    return Formula("X", (formula,))


def joined(operator: str, parts: Iterable[Formula]) -> Formula:
    """By & or |."""
    several = tuple(dict.fromkeys(parts))
    if len(several) > 1:
        return Formula(operator, several)
    return several[0] if several else TRUE if operator == "&" else FALSE


def readable(formula: Formula) -> Formula:
    """A normal form, with F and G put back."""
    operator, parts = formula.operator, tuple(map(readable, formula.parts))
    if operator == "U" and parts[0] == TRUE:
        return Formula("F", parts[1:])
    return Formula("G", parts[:1]) if operator == "W" and parts[1] == FALSE else Formula(operator, parts)
