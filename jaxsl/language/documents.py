"""Reads TOML as people save it, and applies KEY=VALUE overrides."""

import codecs
import re
import tomllib
from typing import Any

from jaxsl import limits
from jaxsl.errors import InputError
from jaxsl.files.atomic import PathLike
from jaxsl.language.expressions import canonical

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_WINDOWS_1252 = rb"[\x81\x8d\x8f\x90\x9d]|[\xa1-\xff]{4}"
_PIECE = re.compile(
    r'''(?P<kept>"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?\'{3,5}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|\#[^\n]*)'''
    r"|[“„”](?P<curly>[^“„”\"\n]*)[“”\"]|[‘’](?P<single>[^‘’\n]*)[‘’]"
    r"|(?P<word>[\w\u0300-\u036f][-\w\u0300-\u036f]*)"
    r"|(?P<minus>[−–—‐‑])|(?P<space>[^\S\n\t ])|(?P<nothing>[\u200b\ufeff\x1a])",
    re.DOTALL,
)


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
    """TOML, but outside strings it allows any letters in keys, curly quotes, and pasted minus signs and spaces."""
    try:
        return _canonical_keys(tomllib.loads(_PIECE.sub(_plain, text)))
    except RecursionError:
        raise InputError(f"{what} is nested too deeply. Flatten it.") from None
    except InputError:
        raise
    except ValueError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1 if number else -1].strip()[:120]
        if re.search(r"\d,\d", line) and "[" not in line:
            hint = "Write decimals with a point, not a comma."
        else:
            hint = 'Write key = value, once per key, with text and expressions in quotes, as in "pi/3".'
        raise InputError(f"{what} is not valid TOML: {error}: {line!r}. {hint}") from None


def _plain(match: re.Match[str]) -> str:
    kind = match.lastgroup or ""
    if kind == "word":
        return match[0] if match[0].isascii() else f'"{match[0]}"'
    if kind in ("curly", "single"):
        return f'"{match[kind]}"'
    return {"minus": "-", "space": " ", "nothing": ""}.get(kind, match[0])


def _canonical_keys(value: Any) -> Any:
    if isinstance(value, list):
        return [_canonical_keys(item) for item in value]
    if not isinstance(value, dict):
        return value
    table = {canonical(key): _canonical_keys(item) for key, item in value.items()}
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
