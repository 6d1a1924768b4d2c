"""A model's arrays in a result, whose summaries go by entry and whose draws keep their axes."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import product
from typing import Any

Axes = Mapping[str, list[dict[str, Any]]]
"""A result's field `axes`."""

LARGE = 12
"""An array with more entries than this is drawn whole, since their charts would fill a screen."""


def entries_of(axes: Axes, name: str) -> list[str]:
    """In the order of the flattened draws. A name that is no array's is its own one entry."""
    keys = [axis.get("labels") or map(str, range(axis["size"])) for axis in axes.get(name, ())]
    return [f"{name}[{','.join(key)}]" for key in product(*keys)] if keys else [name]


def grouped(axes: Axes, names: Iterable[str]) -> tuple[list[str], dict[str, list[str]]]:
    """Those that are single numbers, and those that are entries, by array."""
    singles: list[str] = []
    arrays: dict[str, list[str]] = {}
    for name in names:
        owner = name.partition("[")[0]
        (arrays.setdefault(owner, []) if owner in axes else singles).append(name)
    return singles, arrays


def key_of(entry: str) -> str:
    """What stands between the brackets."""
    return entry.partition("[")[2][:-1]


class DrawsByEntry(Mapping[str, Any]):
    """Stored draws under keys such as `states/S[north]`. An array is read once, when first used."""

    def __init__(self, axes: Axes, arrays: Mapping[str, Any]) -> None:
        self._axes, self._arrays = axes, arrays
        self._read: dict[str, Any] = {}
        self._places = {
            f"{group}{slash}{entry}": (key, place)
            for key in arrays
            for group, slash, name in [key.rpartition("/")]
            for place, entry in enumerate(entries_of(axes if group else {}, name))
        }

    def __getitem__(self, key: str) -> Any:
        stored, place = self._places[key]
        if stored == key:
            return self._arrays[key]
        if stored not in self._read:
            whole, own = self._arrays[stored], len(self._axes[stored.rpartition("/")[2]])
            self._read[stored] = whole.reshape(*whole.shape[:-own], -1)
        return self._read[stored][..., place]

    def __contains__(self, key: object) -> bool:
        return key in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)
