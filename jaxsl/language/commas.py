"""Finds lists in which a comma may be a decimal comma: TOML reads [0, 0,1] as three numbers, and 0.1 may be meant."""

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
        read, meant = _shown(str(list(value))), _shown(other)
        thousands = " Write thousands with no comma." if re.search(r"[1-9]\d*,\d{3}\b", value.text) else ""
        yield (
            f"{place} is read as the {len(value)} values {read}, but with decimal commas it would be {meant}. "
            f"Write decimals with a point, and a space after each comma between values.{thousands}"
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
    numbers = [value for value in values if isinstance(value, (int, float))]
    if not distinct or len(set(numbers)) == len(numbers):
        return None
    # Decimals such as 0,1 repeat their whole part, so pair from the right: [0,0,1] is [0, 0.1].
    parts, joined = [part.strip() for part in body.split(",")], []
    while parts:
        part = parts.pop()
        if parts and part != "0" and may_hold_decimal_comma(f"[{parts[-1]},{part}]"):
            part = f"{parts.pop()}.{part}"
        joined.append(part)
    return f"[{','.join(reversed(joined))}]" if len(joined) < len(values) else None


def _shown(text: str) -> str:
    text = f"[{', '.join(part.strip() for part in text[1:-1].split(',') if part.strip())}]"
    return text if len(text) <= 200 else f"{text[:100]} ... {text[-95:]}"
