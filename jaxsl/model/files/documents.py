"""Reads TOML as people save it, and applies KEY=VALUE overrides."""

import codecs
import collections
import json
import re
import tomllib
from collections.abc import Iterator
from typing import Any

from jaxsl import limits
from jaxsl.errors import InputError
from jaxsl.model.files import hints
from jaxsl.model.files.tokens import canonical
from jaxsl.runtime.atomic import PathLike

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_WINDOWS_1252 = rb"[\x81\x8d\x8f\x90\x9d]|[\xa1-\xff]{4}"
_STRING = r"""(?:"{3}(?:\\.|[^\\])*?"{3,5}|'{3}.*?'{3,5}|"(?:\\.|[^"\\\n])*"|'[^'\n]*')"""
_KEPT = rf"(?P<kept>{_STRING}|\#[^\n]*)"
_PIECE = re.compile(
    rf"{_KEPT}"
    r"|[“„”](?P<curly>[^“„”\"\n]*)[“”\"]|[‘’](?P<single>[^‘’\n]*)[‘’]"
    r"|(?P<word>[\w\u0300-\u036f][-\w\u0300-\u036f]*)"
    r"|(?P<minus>[−–—‐‑])|(?P<space>[^\S\n\t ])|(?P<nothing>[\u200b\ufeff\x1a])",
    re.DOTALL,
)
_LOOSE = re.compile(
    rf"{_KEPT}|(?P<dropped>;(?=[ \t]*(?:\#|\n|\Z))|(?<![^\n])```\w*)"
    r"|(?<=[=\[,\s])(?:(?P<number>[-+]?(?:\.\d+|\d+\.)(?:[eE][-+]?\d+)?)"
    r"|(?P<infinity>[-+]?(?:Inf|INF|Infinity|∞|(?:np|jnp|numpy|math)\.(?:inf|pi)))|(?P<truth>True|False|TRUE|FALSE))"
    r"(?=[ \t]*(?:[],};\#\n]|\Z))",
    re.DOTALL,
)
_FLAT_LIST = re.compile(rf"""{_KEPT}|\[(?:{_STRING}|\#[^\n]*|[^][{{}}"'\#])*+\]""", re.DOTALL)
_TYPED = "\0typed "
_TIGHT = re.compile(r"(?<=[\[,\s])([-+]?\d+),(\d+(?:[eE][-+]?\d+)?)(?=[\],\s])")


class _TypedList(list[Any]):
    """A list that remembers how it was typed, short of comments."""

    text = ""


def read_text(path: PathLike) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with plain line ends."""
    try:
        with open(path, "rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path.") from None
    if len(data) > limits.FILE_BYTES:
        raise InputError(
            f"{path} is larger than {limits.in_units(limits.FILE_BYTES)}, the limit. Is it the right file?"
        )
    encodings = [encoding for mark, encoding in _MARKS.items() if data.startswith(mark)][:1]
    if not encodings and b"\0" in data:
        encodings = ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    try:
        text = data.decode([*encodings, "utf-8-sig"][0])
    except UnicodeDecodeError as error:
        # Western text has its accents one or two at a time, and they do not happen to form UTF-8.
        if encodings or re.search(_NOT_WINDOWS_1252, data) or not data.decode("utf-8", "ignore").isascii():
            line = data[: error.start].count(b"\n") + 1
            raise InputError(
                f"{path}, line {line}: the text's encoding is mixed or unknown. Save it as UTF-8."
            ) from None
        text = data.decode("cp1252")
    if not text.strip():
        raise InputError(f"{path} is empty. `jaxsl examples two-tank` prints a problem to start from.")
    return re.sub("\r+\n?", "\n", text)


def parse(text: str, what: str) -> dict[str, Any]:
    """TOML, and outside strings whatever else has one meaning.

    That is any letters in keys, curly quotes, pasted minus signs and spaces, `.5`, `5.`, `Inf`, `True`, a final `;`,
    and the fence of a Markdown block.
    """
    plain = _PIECE.sub(_plain, text)
    try:
        try:
            document = tomllib.loads(plain)
        except tomllib.TOMLDecodeError:
            document = tomllib.loads(plain := _LOOSE.sub(_strict, plain))
        marked = _FLAT_LIST.sub(_with_own_text, plain)
        return _cleaned(document if marked == plain else tomllib.loads(marked))
    except RecursionError:
        raise InputError(f"{what} is nested too deeply. Flatten it.") from None
    except InputError:
        raise
    except ValueError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.rstrip().split("\n")[: int(number[1]) if number else None][-1].strip()
        hint = hints.invalid_line(line[:400], str(error))
        raise InputError(f"{what} is not valid TOML: {error}: {line[:120]!r}. {hint}") from None


def _plain(match: re.Match[str]) -> str:
    kind = match.lastgroup or ""
    if kind == "word":
        return match[0] if match[0].isascii() else f'"{match[0]}"'
    if kind in ("curly", "single"):
        return f'"{match[kind]}"'
    return {"minus": "-", "space": " ", "nothing": ""}.get(kind, match[0])


def _strict(match: re.Match[str]) -> str:
    if match.lastgroup == "number":
        return re.sub(r"\.(?!\d)", ".0", re.sub(r"(?<!\d)\.", "0.", match[0]))
    return {"dropped": "", "infinity": f'"{match[0]}"', "truth": match[0].lower()}.get(match.lastgroup or "", match[0])


def _with_own_text(match: re.Match[str]) -> str:
    """Carry a list's text through the TOML parser, as its first entry."""
    if match["kept"]:
        return match[0]
    bare = re.sub(_KEPT, lambda kept: "" if kept[0][0] == "#" else kept[0].replace(",", ";"), match[0], flags=re.DOTALL)
    if not _may_hold_decimal_comma(bare):
        return match[0]
    return f"[{json.dumps(_TYPED + bare, ensure_ascii=False)}, {match[0][1:]}"


def _cleaned(value: Any) -> Any:
    """With one spelling for each key, and the lists that carry their text made `_TypedList`s."""
    if isinstance(value, list) and value and isinstance(value[0], str) and value[0].startswith(_TYPED):
        typed = _TypedList(value[1:])
        typed.text = value[0].removeprefix(_TYPED)
        return typed
    if isinstance(value, list):
        return [_cleaned(item) for item in value]
    if not isinstance(value, dict):
        return value
    table = {canonical(key): _cleaned(item) for key, item in value.items()}
    if len(table) < len(value):
        raise InputError(f"Two of the keys {list(value)} are the same name, spelt differently. Keep one.")
    return table


def override(document: dict[str, Any], assignment: str) -> None:
    """Apply `goal.steps=7`. The value is TOML, or else plain text. A number in the key picks from a list, from 0."""
    key, equals, text = assignment.partition("=")
    *parents, last = [canonical(part).strip('"') for part in key.split(".")]
    if not (equals and last and text.strip() and all(parents)):
        raise InputError(f"An override must be KEY=VALUE, such as goal.steps=7, not {assignment!r}.")
    try:
        (value,) = parse(f"value = {text}", "The value").values()
    except ValueError:
        value = text.strip()
    holder: Any = document
    for depth, part in enumerate([*parents, last]):
        if isinstance(holder, list) and part in map(str, range(len(holder))):
            place: Any = int(part)
        elif isinstance(holder, dict):
            place = part
            holder.setdefault(part, {})
        else:
            raise InputError(f"Cannot set {key.strip()}: {'.'.join(parents[:depth])} has no part {part!r}.")
        if depth == len(parents):
            holder[place] = value
        holder = holder[place]


def _may_hold_decimal_comma(text: str) -> bool:
    return _TIGHT.search(text) is not None


def decimal_comma_doubts(value: Any, place: str = "") -> Iterator[str]:
    """A warning for each list that may hold a decimal comma: TOML reads [0, 0,1] as three numbers, not as [0, 0.1]."""
    if isinstance(value, _TypedList) and (other := _other_reading(value, distinct="inputs" in place.split("."))):
        grouped = re.sub(r"(?<![\d.])([1-9]\d{0,2}),(\d{3})(?![\d.])", r"\1\2", value.text)
        thousands = f" (or, if commas mark thousands, {_shown(grouped)})" if grouped != value.text else ""
        yield (
            f"{place} is read as the {len(value)} values {_shown(str(list(value)))}, but with decimal commas it would "
            f"be {_shown(other)}{thousands}. Write decimals with a point, and a space after each comma between values."
        )
    if isinstance(value, (dict, list)):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from decimal_comma_doubts(item, f"{place}.{key}" if place else str(key))


def _other_reading(values: _TypedList, distinct: bool) -> str | None:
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
        if repeats and part not in ("0", whole) and _may_hold_decimal_comma(f"[{whole},{part}]"):
            joined[-1], whole = f"{whole}.{part}", ""
        else:
            joined.append(whole := part)
    return f"[{','.join(joined)}]" if len(joined) < len(parts) else None


def _shown(text: str) -> str:
    text = f"[{', '.join(part.strip() for part in text[1:-1].split(',') if part.strip())}]"
    return text if len(text) <= 200 else f"{text[:100]} ... {text[-95:]}"
