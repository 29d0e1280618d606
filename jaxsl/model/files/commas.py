"""Finds lists in which a comma may be a decimal comma: TOML reads [0, 0,1] as three numbers, and 0.1 may be meant."""

import collections
import re
from collections.abc import Iterator
from typing import Any

_TIGHT = re.compile(r"(?<=[\[,\s])([-+]?\d+),(\d+(?:[eE][-+]?\d+)?)(?=[\],\s])")


class TypedList(list[Any]):
    """A list that remembers how it was typed, short of comments."""

    text = ""


def may_hold_decimal_comma(text: str) -> bool:
    return _TIGHT.search(text) is not None


def doubts(value: Any, place: str = "") -> Iterator[str]:
    """A warning for each doubtful list in a document."""
    if isinstance(value, TypedList) and (other := _other_reading(value, distinct="inputs" in place.split("."))):
        grouped = re.sub(r"(?<![\d.])([1-9]\d{0,2}),(\d{3})(?![\d.])", r"\1\2", value.text)
        thousands = f" (or, if commas mark thousands, {_shown(grouped)})" if grouped != value.text else ""
        yield (
            f"{place} is read as the {len(value)} values {_shown(str(list(value)))}, but with decimal commas it would "
            f"be {_shown(other)}{thousands}. Write decimals with a point, and a space after each comma between values."
        )
    if isinstance(value, (dict, list)):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from doubts(item, f"{place}.{key}" if place else str(key))


def _other_reading(values: TypedList, distinct: bool) -> str | None:
    """The list with decimal points, if something speaks for it: commas spaced in two ways, or an input value twice."""
    text = values.text
    body = text[1:-1].strip().rstrip(",")
    # A long list may be typed without spaces and still be broken into lines.
    in_lines = "\n" in body and all(line.strip(" \t,").count(",") <= 1 for line in body.split("\n"))
    if re.search(r",[ \t]+\S|\S[ \t]+,", body) or in_lines:
        return _TIGHT.sub(r"\1.\2", text)
    return _without_repeats([part.strip() for part in body.split(",")]) if distinct else None


def _without_repeats(parts: list[str]) -> str | None:
    """Decimals share their digits, so they show as values that come twice: [0,0,5,1] is [0, 0.5, 1]."""
    counts = collections.Counter(part.replace("-0", "0") for part in parts)
    joined, whole = [parts[0]], parts[0]
    for part in parts[1:]:
        repeats = max(counts[whole.replace("-0", "0")], counts[part]) > 1
        if repeats and part not in ("0", whole) and may_hold_decimal_comma(f"[{whole},{part}]"):
            joined[-1], whole = f"{whole}.{part}", ""
        else:
            joined.append(whole := part)
    return f"[{','.join(joined)}]" if len(joined) < len(parts) else None


def _shown(text: str) -> str:
    text = f"[{', '.join(part.strip() for part in text[1:-1].split(',') if part.strip())}]"
    return text if len(text) <= 200 else f"{text[:100]} ... {text[-95:]}"
