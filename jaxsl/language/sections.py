"""Typed access to a table of a TOML document, with errors that name the key."""

import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import Any

from jaxsl.errors import InputError, suggestion
from jaxsl.language import expressions


@dataclasses.dataclass(frozen=True)
class Section:
    entries: dict[str, Any]
    path: str = ""
    constants: Mapping[str, float] = dataclasses.field(default_factory=dict)
    """The parameters that its expressions may use."""

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def place(self, key: str) -> str:
        return f"{self.path}.{key}" if self.path else key

    def allow(self, keys: Collection[str], elsewhere: Collection[str] = ()) -> "Section":
        """Refuse other keys. Those of `elsewhere` belong at the top of the file."""
        for key in (key for key in self.entries if key not in keys):
            hint = "Move it above the first [table]." if key in elsewhere else suggestion(key, keys)
            if key in self.constants and not self.path:
                hint = f"Did you mean 'parameters.{key}'?"
            raise InputError(f"The key {self.place(key)!r} is unknown. {hint}")
        return self

    def get(self, key: str) -> Any:
        if key not in self.entries:
            raise InputError(f"The key {self.place(key)!r} is missing. Add it.")
        return self.entries[key]

    def child(self, entries: Any, path: str) -> "Section":
        if not isinstance(entries, dict):
            raise InputError(f"{path} must be a table, such as [{path}] with keys below it, not {_shown(entries)}.")
        return Section(entries, path, self.constants)

    def table(self, key: str, *, required: bool = False) -> "Section":
        return self.child(self.get(key) if required else self.entries.get(key, {}), self.place(key))

    def items(self, key: str) -> list[Any]:
        if not isinstance(value := self.get(key), list):
            raise InputError(f"{self.place(key)} must be a list in brackets, not {_shown(value)}.")
        return value

    def text(self, key: str) -> str:
        if not isinstance(value := self.get(key), str):
            raise InputError(f"{self.place(key)} must be text in quotes, not {_shown(value)}.")
        return value

    def names(self, key: str) -> list[str]:
        if not all(isinstance(item, str) for item in self.items(key)):
            raise InputError(f"{self.place(key)} must be a list of names in quotes, not {_shown(self.get(key))}.")
        return [expressions.canonical(item) for item in self.items(key)]

    def number(self, key: str) -> float:
        return self._number(self.get(key), self.place(key))

    def numbers(self, key: str, count: int | None = None, *, infinite: bool = False) -> list[float]:
        values = self.items(key)
        if not values or count not in (None, len(values)):
            hint = " Write decimals with a point, not a comma." if len(values) > (count or 0) else ""
            raise InputError(f"{self.place(key)} must have {count or 'some'} numbers, not {_shown(values)}.{hint}")
        return [self._number(value, self.place(key), infinite) for value in values]

    def expression(self, value: Any, place: str, variables: Collection[str] = ()) -> expressions.Expression:
        if isinstance(value, bool) or not isinstance(value, (int, float, str)):
            raise InputError(f"{place} must be a number, or an expression in quotes, not {_shown(value)}.")
        if isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"{place} is {value}. Give a finite number.")
        return expressions.parse(str(value), [*variables, *self.constants], place)

    def _number(self, value: Any, place: str, infinite: bool = False) -> float:
        if infinite and str(value).strip() in ("inf", "+inf", "-inf") and "inf" not in self.constants:
            return float(value)
        result = self.expression(value, place)(self.constants)
        if not math.isfinite(result):
            raise InputError(f"{place} = {_shown(value)} comes to {result}. Give a finite number.")
        return result


def _shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."
