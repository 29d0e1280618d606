"""What to write in place of a line that is not TOML, or of a key that is unknown or missing."""

import re
from collections.abc import Collection
from typing import Any

from jaxsl.errors import suggestion
from jaxsl.language import rewrites
from jaxsl.language.scope import Scope

_TOP_KEYS = ("name", "states", "period", "periodic", "avoid")
"""TOML puts a key into the table whose header stands above it, which is easily overlooked for these."""
MOVE_UP = "Move it above the first [table]."
_SYNONYMS = {
    "avoid": "unsafe obstacle obstacles forbidden",
    "start": "initial init",
    "period": "dt ts tau sample_time sampling_time sampling_period",
    "parameters": "params constants",
    "inputs": "controls control",
    "dynamics": "ode odes equations rates",
    "center": "centre",
    "kind": "type",
    "steps": "horizon",
    "count": "num n points",
    "from": "start min low",
    "to": "stop end max high",
}
_BY_SYNONYM = {word: key for key, words in _SYNONYMS.items() for word in words.split()}
_RANGE = "Write evenly spaced values as { from = -1, to = 1, count = 21 }, where count includes both ends."
_NUMBER = r"[-+−]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def unknown_key(key: str, path: str, keys: Collection[str], scope: Scope) -> str:
    states = scope.variables.get("state", [])
    if path and key in _TOP_KEYS:
        return MOVE_UP
    if not path and key in scope.parameters:
        return f"Did you mean 'parameters.{key}'?"
    if path.endswith("dynamics") or "modes." in path:
        if state := rewrites.state_of_rate(key, states):
            return _rate_rewrite(key, state)
        if key not in states and key not in scope:
            return f"{suggestion(key, keys, plurals=False)} A quantity that is no state goes under [definitions]."
    if path.endswith("linear") and key in ("C", "D"):
        return (
            "The rate is A·x + B·u + c, with a vector c, and all states are measured. Leave out the outputs' C and D."
        )
    if "count" in keys and key == "step":
        return _RANGE
    if _BY_SYNONYM.get(key.lower()) in keys:
        return f"Did you mean {_BY_SYNONYM[key.lower()]!r}?"
    return suggestion(key, keys, plurals=path != "parameters" and not set(states) & set(keys))


def missing_key(key: str, path: str, entries: dict[str, Any]) -> str:
    homes = [name for name, table in entries.items() if isinstance(table, dict) and key in table]
    return f"It stands under [{homes[0]}]. {MOVE_UP}" if homes and not path and key in _TOP_KEYS else "Add it."


def _rate_rewrite(key: str, state: str) -> str:
    if key.count("'") > 1:
        return f'Give first derivatives only: add a state v, and write {state} = "v" and v = "..." under [dynamics].'
    return f'Under [dynamics] a state\'s own name stands for its rate: write {state} = "...".'


def list_rewrite(text: str) -> str | None:
    """The TOML for a list as MATLAB or NumPy has it."""
    if re.search(rf"linspace|arange|range\(|{_NUMBER}\s*(:|\.\.)", text):
        return _RANGE
    if not (match := re.fullmatch(r"\s*(?:(?:np|jnp)\.array)?\(?\[([^][]*)\]\)?\s*;?\s*|\s*[({]([^][]*)[)}]\s*", text)):
        return "Write the list alone, as [[0, 1], [-1, 0]]." if "array" in text else None
    rows = [re.split(r"\s*,\s*|\s+", row.strip()) for row in (match[1] or match[2] or "").split(";") if row.strip()]
    if not rows or not all(re.fullmatch(_NUMBER, entry) for row in rows for entry in row):
        return 'Put commas between the entries, and names and expressions in quotes, as in ["-pi", "pi"].'
    if re.search(r"\d,\d", text) and re.search(r"[\d,]\s+[-+\d]|;", text.rstrip("; ")):
        return "Put commas between the entries, and write decimals with a point, not a comma."
    lists = [f"[{', '.join(row)}]" for row in rows]
    return f"Write {lists[0]}." if len(rows) == 1 else f"Write [{', '.join(lists)}]."


def invalid_line(line: str, error: str) -> str:
    """For a line that the TOML parser refuses with that error."""
    key, equals, value = (part.strip() for part in re.sub(r"\s+#.*", "", line).partition("="))
    if "overwrite" in error or "twice" in error:
        return "Give each key and each table once. Several obstacles are each headed [[avoid]]."
    if mark := re.match(r"%|//|/\*|;|--", line) or re.search(r"""(?:[]"'}]\s*|\d\s+)(%|//)\s*[^\s\d]""", line):
        return f"A comment starts with #, not with {mark[mark.lastindex or 0]}."
    if not equals:
        if re.match(r"[\w.]+\s*:\s", line):
            return "Write key = value, with = in place of the colon."
        if re.match(r"[^\W\d]|[-*_]{3}", line):
            return "If this line is a title or a remark, put # before it. Otherwise write key = value."
    rate = re.fullmatch(r"(\w+)\s*['′’]+(?:\(t\))?|d\(?(\w+)\)?\s*/\s*dt|d/dt\s*\(?(\w+)\)?|(?:der|dot)\((\w+)\)", key)
    if rate:
        return _rate_rewrite(key, rate[rate.lastindex or 0])
    if re.fullmatch(r"\w+\s*[([].*[])]", key):
        return 'A key is a name, with no index or argument. Under [dynamics], write each state\'s name = "its rate".'
    return _invalid_value(key, value.rstrip("; ") if equals else line)


def _invalid_value(key: str, value: str) -> str:
    comma = re.search(r"(?<![\w.])(-?\d+),(0\d+)" if "[" in value else r"(?<![\w.])(-?\d+),(\d+)", value)
    if comma and "(" not in value:
        return f"A number takes a point, not a comma. {rewrites.readings(*comma.groups())}"
    if "=" not in value and not value.startswith(('"', "'")) and (rewrite := list_rewrite(value)):
        return rewrite
    if re.fullmatch(rf"{_NUMBER}\s*(?:[^\W\d]|[%°])[\w/°]*", value) and not value.endswith("pi"):
        return "Numbers carry no units: convert it to the units that the rest of the file uses. A product takes a *."
    if re.fullmatch(r"[-+]?0\d+(\.\d*)?", value):
        return "Write the number without leading zeros."
    if re.fullmatch(r"[\w.]+", key) and re.fullmatch(r"[^][{}\"'=%]+", value):
        return f'Put text and expressions in quotes: {key} = "{value}".'
    return 'Write key = value, with commas between the entries of a list, and text and expressions in quotes: "pi/3".'
