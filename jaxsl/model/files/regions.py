"""Sets in problem files: boxes, balls and `where` conditions."""

import math
from collections.abc import Sequence

from jaxsl.errors import InputError
from jaxsl.model import checks
from jaxsl.model.files import terms
from jaxsl.model.files.sections import Section
from jaxsl.model.files.terms import Function, Node, Term
from jaxsl.model.files.tokens import canonical
from jaxsl.model.sets import Ball, Box, Region


def region(section: Section, states: Sequence[str]) -> Region:
    if not section.entries or section.entries == {"where": []}:
        raise InputError(
            f"The set {section.path} is empty. Give it state = [low, high], a center and a radius, or where."
        )
    extra, where = ((), []) if "where" in states else (("where",), _conditions(section))
    has_center = "center" in section and "center" not in states
    if has_center or "radius" in section and not isinstance(section.get("radius"), list):
        section.allow(("center", "radius", *extra))
        radius = checks.positive(section.number("radius"), section.place("radius"))
        return Ball(section.numbers("center", len(states)), radius, where=where)
    section.allow((*states, *extra))
    for name in (name for name in states if type(section.entries.get(name)) in (int, float)):
        value = section.get(name)
        raise InputError(
            f"{section.place(name)} must be a range, [low, high]. For one value, write [{value}, {value}]."
        )
    ranges = [section.numbers(name, 2, infinite=True) if name in section else (-math.inf, math.inf) for name in states]
    for name, (low, high) in zip(states, ranges, strict=True):
        if low > high:
            raise InputError(f"{section.place(name)} = [{low:g}, {high:g}] is reversed, so empty. Write [low, high].")
    return Box(*zip(*ranges, strict=True), where=where)


def obstacles(root: Section, states: Sequence[str]) -> list[Region]:
    tables = root.entries.get("avoid", [])
    numbered = enumerate(tables if isinstance(tables, list) else [tables])
    return [region(root.child(table, f"{root.place('avoid')}.{number}"), states) for number, table in numbered]


def named(section: Section, states: Sequence[str]) -> dict[str, Region]:
    for name in section.entries:
        section.refuse_stray(name)
    return {canonical(name): region(section.table(name), states) for name in section.entries}


def _conditions(section: Section) -> list[Function]:
    """The set's `where`, as functions of one state that are all ≥ 0 in it."""
    place, margins = section.place("where"), []
    for text in section.texts("where") if "where" in section else ():
        pending, seen = [section.term(text, place, ("state",), condition=True)], set()
        while pending:
            if (term := pending.pop()) in seen:
                continue
            seen.add(term)
            if isinstance(term, Node) and term.operation == "logical_and":
                pending += reversed(term.arguments)
            else:
                margins.append(_margin(term, f"{place} has {text!r}"))
    return [Function([margin], (), place) for margin in margins]


def _margin(term: Term, what: str) -> Term:
    if isinstance(term, terms.Truth):
        return term - 0.5
    if isinstance(term, Node) and term.operation in ("greater_equal", "less_equal"):
        return terms.apply("subtract", *term.arguments[:: 1 if term.operation == "greater_equal" else -1])
    if isinstance(term, Node) and term.operation == "logical_or":
        raise InputError(f"{what}, but all conditions must hold. For a >= 0 or b >= 0, write max(a, b) >= 0.")
    raise InputError(f"{what}: expected >= or <=, since sets are closed.")
