"""Arithmetic expressions in problem files. They are parsed into postfix steps, and never executed as Python."""

import dataclasses
import functools
import math
import operator
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, NoReturn

import jax.numpy as jnp
import numpy as np

from jaxsl import limits
from jaxsl.errors import InputError, suggestion

FUNCTIONS = {name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "abs")}
FUNCTIONS |= {
    "asin": "arcsin",
    "acos": "arccos",
    "atan": "arctan",
    "atan2": "arctan2",
    "min": "minimum",
    "max": "maximum",
}
_OPERATORS = {
    "+": "add",
    "-": "subtract",
    "*": "multiply",
    "/": "divide",
    "^": "power",
    "neg": "negative",
    "==": "equal",
}
_BINARY = {"+", "-", "*", "/", "^", "==", "atan2", "min", "max"}
CONSTANTS = {"pi": math.pi, "π": math.pi}

_SPELLINGS = dict.fromkeys("−–—‐‑", "-") | dict.fromkeys("×·⋅∗∙", "*") | dict.fromkeys("÷∕⁄", "/")
_SPELLINGS |= {"**": "^", "≥": ">=", "≤": "<="}
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_TOKEN = re.compile(
    r"(?P<space>[\s\u200b\ufeff]+)"
    r"|(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+−–]?[0-9]+)?)"
    rf"|(?P<superscript>⁻?[{_SUPERSCRIPTS[:-1]}]+)"
    rf"|(?P<name>[^\W\d{_SUPERSCRIPTS}](?:[^\W{_SUPERSCRIPTS}]|[\u0300-\u036f'′])*)"
    r"|(?P<symbol>\*\*|[<>=]=|.)",
    re.DOTALL,
)


def canonical(name: str) -> str:
    """One spelling for names that look the same: composed accents, and the Greek letter for µ and Ω."""
    return unicodedata.normalize("NFC", name.strip()).replace("\u00b5", "\u03bc")


def is_name(text: str) -> bool:
    match = _TOKEN.fullmatch(text)
    return match is not None and match.lastgroup == "name"


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


@dataclasses.dataclass(frozen=True)
class Expression:
    steps: tuple[tuple[str, Any], ...]

    def __call__(self, constants: Mapping[str, float], variables: Mapping[str, Any] | None = None) -> Any:
        """The value. Parts that read no variable are worked out in float64; the rest is JAX code."""
        stack: list[Any] = []
        for kind, item in self.steps:
            if kind == "number":
                stack.append(item)
            elif kind == "name":
                stack.append(
                    variables[item] if variables and item in variables else (CONSTANTS | dict(constants))[item]
                )
            else:
                arity = 2 if item in _BINARY else 1
                stack[-arity:] = [_apply(item, stack[-arity:])]
        return stack[0]


def _apply(item: str, args: list[Any]) -> Any:
    name = _OPERATORS.get(item) or FUNCTIONS[item]
    if all(isinstance(arg, float) for arg in args):
        with np.errstate(all="ignore"):
            return float(getattr(np, name)(*args))
    if item == "^" and isinstance(args[1], float) and args[1].is_integer() and abs(args[1]) <= 512:
        return operator.pow(args[0], int(args[1]))
    return getattr(jnp, name)(*args) * 1.0 if item == "==" else getattr(jnp, name)(*args)


def parse(text: str, names: Collection[str], place: str) -> Expression:
    """`place` says where the text stands, for messages."""
    parser = _Parser(text, names, place)
    parser.sum()
    parser.finish()
    return Expression(tuple(parser.steps))


def parse_condition(text: str, names: Collection[str], place: str) -> Expression:
    """`a >= b` or `b <= a`, as the expression a − b."""
    parser = _Parser(text, names, place)
    parser.sum()
    comparison = parser.take(">=", "<=") or parser.fail("expected >= or <=, since sets are closed.")
    parser.sum()
    parser.finish()
    return Expression((*parser.steps, ("apply", "-"), *([("apply", "neg")] if comparison == "<=" else [])))


class _Parser:
    """Recursive descent. `^` binds tightest and to the right, so -x^2 is -(x^2)."""

    def __init__(self, text: str, names: Collection[str], place: str) -> None:
        self.text, self.names, self.place = text, [*names, *CONSTANTS], place
        self.tokens = [
            _Token(match.lastgroup or "", _SPELLINGS.get(match[0], match[0]), match.start())
            for match in _TOKEN.finditer(text)
            if match.lastgroup != "space"
        ]
        self.tokens.append(_Token("end", "", len(text)))
        self.position = self.depth = 0
        self.steps: list[tuple[str, Any]] = []
        if len(self.tokens) > limits.EXPRESSION_TOKENS:
            self.fail(f"it has more than {limits.EXPRESSION_TOKENS:,} parts. Shorten it.")

    @property
    def token(self) -> _Token:
        return self.tokens[self.position]

    def fail(self, problem: str) -> NoReturn:
        column = self.token.column
        excerpt = self.text[max(column - 40, 0) : column + 40]
        raise InputError(f"{self.place}, at character {column + 1} of {excerpt!r}: {problem}")

    def take(self, *symbols: str) -> str | None:
        if self.token.kind != "symbol" or self.token.text not in symbols:
            return None
        self.position += 1
        return self.tokens[self.position - 1].text

    def finish(self, closing: str = "") -> None:
        token, previous = self.token, self.tokens[self.position - 1]
        if token.text == closing:
            self.position += bool(closing)
        elif self._at_decimal_comma():
            self.fail(f"write decimals with a point, as in {previous.text}.{self.tokens[self.position + 1].text}.")
        elif (
            token.kind == "name"
            and previous.kind == "number"
            and canonical(token.text) not in self.names
            and self.tokens[self.position + 1].text != "("
        ):
            self.fail(f"{token.text!r} is no name here, and numbers carry no units. Write the number alone.")
        elif token.text in ("=", "=="):
            self.fail("a test for equality is written in parentheses, as in (heater == 1).")
        elif token.kind in ("name", "number") or token.text == "(":
            self.fail(f"an operator is missing. Did you mean {previous.text}*{token.text}?")
        else:
            self.fail("a ')' is missing." if token.kind == "end" else f"{token.text!r} does not belong here.")

    def _at_decimal_comma(self) -> bool:
        if self.token.text != ",":
            return False
        before, comma, after = self.tokens[self.position - 1 : self.position + 2]
        touching = before.column + len(before.text) == comma.column == after.column - 1
        return touching and before.kind == after.kind == "number" and before.text.isdigit()

    def _chain(self, operand: Callable[[], None], *symbols: str) -> None:
        operand()
        while symbol := self.take(*symbols):
            operand()
            self.steps.append(("apply", symbol))

    def sum(self) -> None:
        self._chain(functools.partial(self._chain, self._signed, "*", "/"), "+", "-")

    def _signed(self) -> None:
        self.depth += 1
        if self.depth > limits.EXPRESSION_DEPTH:
            self.fail(f"it is nested more than {limits.EXPRESSION_DEPTH} deep. Flatten it.")
        if sign := self.take("+", "-"):
            self._signed()
            self.steps += [("apply", "neg")] if sign == "-" else []
        else:
            self._atom()
            if self.token.kind == "superscript":
                exponent = self.token.text.translate(str.maketrans(_SUPERSCRIPTS, "0123456789-"))
                self.steps += [("number", float(exponent)), ("apply", "^")]
                self.position += 1
            elif self.take("^"):
                self._signed()
                self.steps.append(("apply", "^"))
        self.depth -= 1

    def _atom(self) -> None:
        kind, text, _ = self.token
        if self.take("("):
            self.sum()
            if self.take("=="):
                self.sum()
                self.steps.append(("apply", "=="))
            self.finish(")")
            return
        if kind == "number":
            value = float(re.sub("[−–]", "-", text))
            self.steps.append(("number", value if math.isfinite(value) else self.fail("this number is too large.")))
        elif kind != "name":
            self.fail("expected a number, a name or '('." if text else "it ends too early.")
        elif self.tokens[self.position + 1].text == "(" and (text in FUNCTIONS or canonical(text) not in self.names):
            self._call(text)
            return
        elif canonical(text) in self.names:
            self.steps.append(("name", canonical(text)))
        elif text in FUNCTIONS:
            self.fail(f"a function needs parentheses, as in {text}(x).")
        else:
            self.fail(f"the name {text!r} is unknown. {suggestion(text, self.names)}")
        self.position += 1

    def _call(self, function: str) -> None:
        if function not in FUNCTIONS:
            hint = "Did you mean 'log'?" if function == "ln" else suggestion(function, FUNCTIONS)
            self.fail(f"the function {function!r} is unknown. {hint}")
        self.position += 2
        self.sum()
        arguments, decimal_comma = 1, False
        while function in _BINARY and self.token.text == ",":
            decimal_comma |= self._at_decimal_comma()
            self.position += 1
            self.sum()
            self.steps.append(("apply", function))
            arguments += 1
        if arguments > 2 and decimal_comma:
            self.fail("a comma between digits is ambiguous. Write decimals with a point, and a space after a comma.")
        if function not in _BINARY:
            self.steps.append(("apply", function))
        elif arguments < 2 or function == "atan2" and arguments > 2:
            self.fail(f"{function} takes two arguments.")
        self.finish(")")
