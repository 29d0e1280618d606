"""The grammar of expressions. They are parsed into terms, and never executed as Python."""

import functools
import itertools
import math
from collections.abc import Collection
from typing import Any, NoReturn

from jaxsl import limits
from jaxsl.errors import InputError
from jaxsl.model.files import functions, rewrites, terms
from jaxsl.model.files.scope import Row, Scope
from jaxsl.model.files.terms import Term
from jaxsl.model.files.tokens import Token, is_decimal_comma, tokenize

_OR, _AND, _COMPARISON, _SUM, _PRODUCT = range(5)
_OPERATORS = {
    "or": (_OR, "logical_or"),
    "|": (_OR, "logical_or"),
    "and": (_AND, "logical_and"),
    "&": (_AND, "logical_and"),
    "<": (_COMPARISON, "less"),
    "<=": (_COMPARISON, "less_equal"),
    ">": (_COMPARISON, "greater"),
    ">=": (_COMPARISON, "greater_equal"),
    "==": (_COMPARISON, "equal"),
    "!=": (_COMPARISON, "not_equal"),
    "+": (_SUM, "add"),
    "-": (_SUM, "subtract"),
    "*": (_PRODUCT, "multiply"),
    "/": (_PRODUCT, "divide"),
}
_LIBRARY_CONSTANTS = {"pi": math.pi, "e": math.e}
_TOO_DEEP = f"it is nested more than {limits.EXPRESSION_DEPTH} deep. Name its parts under [definitions]."


def parse(text: str, scope: Scope, place: str, reads: Collection[str] = (), *, condition: bool = False) -> Term:
    """`place` says where the text stands, for messages, and `reads` which kinds of variable it may depend on.

    Unless a `condition` may stand there, `a + b > c` is refused: as a rate it is more likely a + (b > c).
    """
    parser = _Parser(text, scope, place, reads)
    if len(parser.tokens) > limits.EXPRESSION_TOKENS:
        parser.fail(f"it has more than {limits.EXPRESSION_TOKENS:,} parts. Shorten it.")
    if not condition and "=" in [token.text for token in parser.tokens[:6]] and "(" not in text.partition("=")[0]:
        parser.fail("give only what stands to the right of the '='. A test for equality is written (heater == 1).")
    try:
        term = parser.operation(_OR)
    except RecursionError:
        parser.fail(_TOO_DEEP)
    parser.close("")
    if not condition and _COMPARISON in parser.outermost and max(parser.outermost) > _COMPARISON:
        parser.fail(
            "put the comparison in parentheses, to show how far it reaches, as in q*(heater == 1) or (a + b > c)."
        )
    return term


class _Parser:
    """Precedence climbing. `^` binds tightest and to the right, so -x^2 is -(x^2)."""

    def __init__(self, text: str, scope: Scope, place: str, reads: Collection[str]) -> None:
        self.text, self.scope, self.place, self.reads = text, scope, place, frozenset(reads)
        self.tokens = tokenize(text)
        self.position = self.depth = 0
        self.outermost: set[int] = set()
        """The levels of the operators that stand outside all parentheses."""

    @property
    def token(self) -> Token:
        return self.tokens[self.position]

    def fail(self, problem: str, token: Token | None = None) -> NoReturn:
        column = (token or self.token).start
        excerpt = self.text[max(column - 40, 0) : column + 40]
        raise InputError(f"{self.place}, at character {column + 1} of {excerpt!r}: {problem}") from None

    def take(self, *symbols: str) -> str | None:
        if self.token.text not in symbols:
            return None
        self.position += 1
        return self.tokens[self.position - 1].text

    def close(self, closing: str) -> None:
        if self.token.text == closing:
            self.position += bool(closing)
        elif self.token.kind == "end":
            self.fail(f"a {closing!r} is missing.")
        else:
            self.fail(rewrites.misplaced(self.tokens, self.position, self.scope))

    def operation(self, lowest: int) -> Term:
        """Operands joined by operators of that level or above."""
        left = self._negation() if lowest <= _COMPARISON and self._at_not() else self._signed()
        while (level := self._level()) >= lowest:
            if not self.depth:
                self.outermost.add(level)
            if level == _COMPARISON:
                left = self._comparisons(left)
                continue
            operator = self.token
            self.position += 1
            operands = left, self.operation(level + 1)
            if level < _COMPARISON and not all(map(terms.is_truth, operands)):
                self.fail(f"{operator.text!r} joins two comparisons, as in a > 0 {operator.text} b == 1.", operator)
            left = terms.apply(_OPERATORS[operator.text][1], *operands)
        return left

    def _level(self) -> int:
        return _OPERATORS[self.token.text][0] if self.token.text in _OPERATORS else -1

    def _at_not(self) -> bool:
        return self.token.text == "not" and "not" not in self.scope

    def _negation(self) -> Term:
        operator = self.token
        self.position += 1
        if not terms.is_truth(operand := self.operation(_COMPARISON)):
            self.fail("'not' takes a comparison, as in not (a < b).", operator)
        return terms.apply("logical_not", operand)

    def _comparisons(self, left: Term) -> Term:
        """`a < x < b` holds when both comparisons do, as in mathematics."""
        links: list[Term] = []
        directions = set()
        while self._level() == _COMPARISON:
            symbol = self.token.text
            directions.add(symbol[0])
            if links and directions not in ({"<"}, {">"}):
                self.fail("a chain of comparisons must run one way, as in a < x <= b. Join others with `and`.")
            self.position += 1
            right = self.operation(_SUM)
            links.append(terms.apply(_OPERATORS[symbol][1], left, right))
            left = right
        return functools.reduce(functools.partial(terms.apply, "logical_and"), links)

    def _signed(self) -> Term:
        self.depth += 1
        if self.depth > limits.EXPRESSION_DEPTH:
            self.fail(_TOO_DEEP)
        if sign := self.take("+", "-"):
            term = terms.apply("negative", self._signed()) if sign == "-" else self._signed()
        else:
            term = self._atom()
            if self.token.kind == "superscript":
                term = terms.apply("power", term, self.token.value)
                self.position += 1
            elif self.take("^"):
                first = self.position - 1
                term = terms.apply("power", term, self._signed())
                self._refuse_matlab_chain(self.tokens[first : self.position])
        self.depth -= 1
        return term

    def _refuse_matlab_chain(self, tokens: list[Token]) -> None:
        """Here a^b^c is a^(b^c). MATLAB, where .^ comes from, reads it as (a^b)^c."""
        depths = itertools.accumulate((token.text == "(") - (token.text == ")") for token in tokens)
        powers = [token for token, depth in zip(tokens, depths, strict=True) if token.text == "^" and not depth]
        if len(powers) > 1 and any(self.text[token.start] == "." for token in powers):
            self.fail("a chain of powers with .^ is ambiguous. Write (a^b)^c or a^(b^c).", powers[1])

    def _atom(self) -> Term:
        token = self.token
        if self.take("("):
            term = self.operation(_OR)
            self.close(")")
            return term
        if token.kind == "number":
            if not math.isfinite(term := token.value):
                self.fail("this number is too large.")
        elif token.kind == "end":
            self.fail("it ends too early." if self.position else "it is empty.")
        elif token.kind not in ("name", "library"):
            found = rewrites.misplaced(self.tokens, self.position, self.scope) if token.kind == "symbol" else ""
            self.fail(f"expected a number, a name or '('{': ' + found if found else '.'}")
        elif self.tokens[self.position + 1].text == "(" and (functions.signature(token.text) or not self._is_own()):
            return self._call()
        else:
            term = self._name()
        self.position += 1
        return term

    def _is_own(self) -> bool:
        """Whether the token is a name that the file defines."""
        return self.token.kind == "name" and self.token.text in self.scope

    def _name(self) -> Term:
        name = self.token.text
        if self.token.kind == "library":
            return _LIBRARY_CONSTANTS.get(name) or self.fail("only pi, e and functions can be taken from a library.")
        if name not in self.scope:
            self.fail(rewrites.unknown_name(self.tokens, self.position, self.scope))
        meaning = self.scope.meanings[name]
        if meaning is None:
            self.fail(f"{name!r} has a meaning of its own in a rule, and the file defines it too. Rename the file's.")
        if isinstance(meaning, tuple):
            self.fail(f"{name!r} is a list, which only interp can read. Give each number a parameter of its own.")
        for kind in sorted(terms.reads(meaning) - self.reads):
            self.fail(f"{name!r} depends on the {kind}s, which cannot be read here.")
        return meaning

    def _call(self) -> Term:
        function, start = self.token, self.position
        if function.text == "last" and "last" in self.reads:
            self.position += 1
            if terms.reads(term := self._atom()) != {"input"}:
                self.fail("last takes an input, as in last(u).", function)
            return self.scope.a_period_earlier(term)
        if (signature := functions.signature(function.text)) is None:
            self.fail(rewrites.unknown_function(self.tokens, start, self.scope))
        if self._is_own() and signature.takes(1) and function.text not in functions.CALLED_EVEN_IF_DEFINED:
            name = function.text
            self.fail(
                f"the file defines {name!r} too. Write {name}*(...) for a product, or np.{name}(...) for the call."
            )
        self.position += 2
        arguments: list[Any] = []
        commas = []
        while not arguments or self.take(","):
            commas += [self.position - 1] if arguments else []
            arguments.append(self._row() if signature.operation == "interp" and self._at_row() else self.operation(_OR))
        open_ended = len(arguments) > 2 and signature.arguments.endswith("...")
        if not signature.takes(len(arguments)) or open_ended or self._any_spaced(commas):
            self._refuse_decimal_commas(commas, f" The call is {function.text}({signature.arguments}).")
        self.close(")")
        try:
            return functions.call(function.text, arguments)
        except InputError as error:
            self.fail(str(error), function)

    def _at_row(self) -> bool:
        return self.token.text == "[" or self._is_own() and isinstance(self.scope.meanings[self.token.text], tuple)

    def _row(self) -> Row:
        if not self.take("["):
            self.position += 1
            return self.scope.meanings[self.tokens[self.position - 1].text]  # type: ignore[return-value]
        entries: list[float] = []
        commas = []
        while not entries or self.take(",") and self.token.text != "]":
            commas += [self.position - 1] if entries else []
            first, entry = self.token, self.operation(_SUM)
            if not isinstance(entry, float) or not math.isfinite(entry):
                self.fail("a table holds finite numbers, which may use parameters but no states or inputs.", first)
            entries.append(float(entry))
        if self._any_spaced(commas):
            self._refuse_decimal_commas(commas)
        if self.token.kind == "number":
            self.fail("put commas between the numbers of a list.")
        self.close("]")
        return tuple(entries)

    def _any_spaced(self, commas: list[int]) -> bool:
        return any(self.tokens[comma].end < self.tokens[comma + 1].start for comma in commas)

    def _refuse_decimal_commas(self, commas: list[int], usage: str = "") -> None:
        for comma in (comma for comma in commas if is_decimal_comma(self.tokens, comma)):
            advice = rewrites.misplaced(self.tokens, comma, self.scope)
            self.fail(f"{advice} Between two numbers, put a space after the comma.{usage}", self.tokens[comma])
