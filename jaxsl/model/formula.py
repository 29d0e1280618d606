"""Formulas of linear temporal logic over named regions, from their text."""

import re
from collections.abc import Collection
from typing import NamedTuple, NoReturn

from jaxsl import limits
from jaxsl.errors import InputError, suggestion

RESERVED = ("X", "F", "G", "U", "W", "true", "false")
_TOKEN = re.compile(r"\w+|<[-−–=]+>|[-−–=]+>|<\s*>|\[\s*\]|&&|\|\||/\\|\\/|[^\s\u200b\ufe0e\ufe0f]")
_SPELLINGS = {
    "!": "not ~ ¬ ∼",
    "&": "and && ∧ ⋀ /\\",
    "|": "or || ∨ ⋁ \\/",
    "->": "implies => --> ==> −> –> → ⇒ ⟶ ⟹",
    "X": "next ○ ◯",
    "F": "eventually finally <> ◇ ◊ ♢ ⋄ ⬦",
    "G": "always globally [] □ ◻ ☐",
    "U": "until",
    "true": "true ⊤",
    "false": "false ⊥",
}
"""Other ways to write each operator, with words in any case. A region of the same name comes first."""
_REWRITES = {
    "&": ", *",
    "|": "+",
    "W": "unless",
    "G !": "never",
    "true": "1",
    "false": "0",
    "(a -> b) & (b -> a)": "<-> <=> <--> ↔ ⇔ iff",
    "(a & !b) | (b & !a)": "xor ^ ⊕",
    "b W (a & b)": "R V release",
    "b U (a & b)": "M",
}
"""What is refused, since it has several meanings or no operator here, by what to write in its place."""
_READ, _HINTED = (
    {word: ours for ours, words in table.items() for word in words.split()} for table in (_SPELLINGS, _REWRITES)
)
_TEMPORAL = ("X", "F", "G")
_LEVELS = (("->",), ("|",), ("&",), ("U", "W"))
"""From the loosest binding to the tightest. The operators with one operand bind tighter still."""


class Formula(NamedTuple):
    operator: str
    """One of ! & | -> X F G U W, or with no parts: true, false or a region's name."""
    parts: tuple["Formula", ...] = ()

    @property
    def regions(self) -> tuple[str, ...]:
        """The names that it reads, in the order in which they first appear."""
        if not self.parts:
            return () if self.operator in RESERVED else (self.operator,)
        return tuple(dict.fromkeys(name for part in self.parts for name in part.regions))

    def __str__(self) -> str:
        texts = [f"({part})" if len(part.parts) > 1 else str(part) for part in self.parts]
        if len(texts) == 1:
            return self.operator + " " * (self.operator != "!") + texts[0]
        return f" {self.operator} ".join(texts) or self.operator


def parse(text: str, regions: Collection[str]) -> Formula:
    parser = _Parser(text, regions)
    formula = parser.joined(0, 0)
    if parser.tokens:
        parser.refuse("an operator such as & or U")
    return formula


class _Parser:
    def __init__(self, text: str, regions: Collection[str]) -> None:
        self.text, self.regions = text, regions
        tokens = ("".join(token.split()) for token in _TOKEN.findall(text))
        # GF is G F, unless a region has that name.
        groups = (list(t) if re.fullmatch("[XFG]+", t) and t not in regions else [t] for t in tokens)
        self.typed = [token for group in groups for token in group][::-1]
        self.tokens = [token if token in regions else _READ.get(token.lower(), token) for token in self.typed]
        if len(self.tokens) > limits.FORMULA_TOKENS:
            raise InputError(f"goal.formula has more than {limits.FORMULA_TOKENS:,} parts. Shorten it.")

    def take(self, *options: str) -> str | None:
        return self.tokens.pop() if self.tokens and self.tokens[-1] in options else None

    def joined(self, level: int, depth: int) -> Formula:
        """Operands joined by the operators of this level. ->, U and W group to the right."""
        if level == len(_LEVELS):
            return self.operand(depth)
        parts = [self.joined(level + 1, depth)]
        while operator := self.take(*_LEVELS[level]):
            if operator not in "&|":
                return Formula(operator, (parts[0], self.joined(level, depth + 1)))
            parts.append(self.joined(level + 1, depth))
        return Formula(_LEVELS[level][0], tuple(parts)) if len(parts) > 1 else parts[0]

    def operand(self, depth: int, outer: str = "") -> Formula:
        if depth > limits.FORMULA_DEPTH:
            raise InputError(f"goal.formula is nested more than {limits.FORMULA_DEPTH} deep. Simplify it.")
        if operator := self.take("!", *_TEMPORAL):
            word, bracketed = self.typed[len(self.tokens)], self.tokens[-1:] == ["("]
            inner = self.operand(depth + 1, operator)
            if operator != "!" and word != operator and word.isalpha():
                self._require_clear_reach(word, operator, outer, bracketed=bracketed)
            return Formula(operator, (inner,))
        if self.take("("):
            inner = self.joined(0, depth + 1)
            if not self.take(")"):
                self.refuse("an operator or )")
            return inner
        return Formula(self.take("true", "false", *self.regions) or self.refuse("a region"))

    def _require_clear_reach(self, word: str, operator: str, outer: str, *, bracketed: bool) -> None:
        """`G a -> b` is `(G a) -> b`, but in English and in PSL `always a -> b` is `always (a -> b)`."""
        following = self.tokens[:-3:-1]
        if len(following) < 2 or not any(following[0] in level for level in _LEVELS):
            return
        if (operator, *following) in (("G", "&", "G"), ("G", "&", "F")) or (outer, *following) == ("G", "&", "G"):
            return  # A list of demands, as in "always safe and eventually home".
        if bracketed and following in (["&", operator], ["|", operator]):  # As in "always (a) or always (b)".
            return
        joiner = self.typed[len(self.tokens) - 1]
        raise InputError(
            f"goal.formula = {self.text[:200]!r} does not show how far {word!r} reaches. Add brackets, as in "
            f"{word} (a {joiner} b) or ({word} a) {joiner} b."
        )

    def refuse(self, expected: str) -> NoReturn:
        start = f"goal.formula = {self.text[:200]!r}"
        if not self.tokens:
            raise InputError(f"{start} ends where {expected} should come. Complete it.")
        found = self.typed[len(self.tokens) - 1]
        raise InputError(f"{start} has {found!r} where {expected} should come. {self._hint()}".strip())

    def _hint(self) -> str:
        token = self.tokens[-1]
        if token in self.regions or token in RESERVED:
            return ""
        if ours := _HINTED.get(token) or _HINTED.get(token.lower()):
            return f"For a {token} b, write {ours}." if "(" in ours else f"Write {ours} for it."
        if token.upper() in RESERVED:
            return f"Did you mean {token.upper()}?"
        if (glued := re.fullmatch(r"([XFG]+)(\w+)", token)) and glued[2] in self.regions:
            return f"Write {' '.join(glued[1])} {glued[2]}, with spaces."
        if token in "[]{}":
            return "Use round brackets. Operators take no time bounds: for p within two periods, write p | X p | X X p."
        if token in "<>=" or set(self.tokens[-2:]) & set("<>="):
            return 'A formula reads regions only. Name one under [regions], such as hot = { where = ["x >= 1"] }.'
        return suggestion(token, self.regions) if token.isidentifier() else ""
