"""A base for frozen dataclasses that normalise their fields, and still work with `dataclasses.replace`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Normalised:
    """A field's normalised value may depend on other fields, as an obstacle's does on the periodic states.

    `dataclasses.replace` hands the normalised values to the new object, which must begin from those that were given.
    """

    _given: Mapping[str, tuple[Any, Any]] = dataclasses.field(default_factory=dict, repr=False)
    """By field: its normalised value, and the one that was given."""

    def _store(self, **values: Any) -> None:
        for name, value in values.items():
            given = self._given[name][1] if name in self._given else vars(self)[name]
            vars(self).update({name: value, "_given": {**self._given, name: (value, _snapshot(given))}})

    def _restore_given(self) -> set[str]:
        """Put back what was given for the fields that `dataclasses.replace` has carried over, and name them."""
        carried = {name: given for name, (value, given) in self._given.items() if vars(self)[name] is value}
        vars(self).update(carried, _given={})
        return set(carried)


def _snapshot(value: Any) -> Any:
    """A copy that later changes to the user's lists and arrays do not reach. Functions stay the same objects."""
    if isinstance(value, Mapping):
        return {key: _snapshot(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_snapshot(item) for item in value]
    if type(value) is tuple:
        return tuple(map(_snapshot, value))
    is_array = hasattr(value, "__array__") or isinstance(value, Sequence) and not isinstance(value, (str, tuple))
    return np.array(value) if is_array and not isinstance(value, np.generic) and not callable(value) else value
