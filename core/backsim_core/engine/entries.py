"""Spell out, entry by entry, what a job says of whole arrays."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from backsim_core.errors import JobError
from backsim_core.model.arrays import described_shape, entry_names, sizes
from backsim_core.model.given import as_array, shape_mismatch
from backsim_core.model.model import Model


def values_by_entry(model: Model, field: str, given: Mapping[str, Any]) -> dict[str, float]:
    """One number serves a whole array, and a single entry goes before its array."""
    found: dict[str, float] = {}
    for name in sorted(given, key=lambda name: name not in model.arrays):
        values, axes = as_array(field, name, given[name]), model.arrays.get(name, ())
        entries = entry_names(name, axes)
        if axes and entries[0] not in model.parameters:
            entries, values = [name], np.zeros(())  # Left for screening to refuse by its name.
        if values.shape not in ((), sizes(axes)) and entries[0] in model.parameters:
            raise JobError("invalid_parameter", shape_mismatch(field, name, values.shape, axes))
        numbers = np.resize(values, len(entries)).tolist()
        found.update(zip(entries, numbers, strict=True))
    return found


def headers_by_entry(
    model: Model, mapping: Mapping[str, str | Sequence[str]], headers: Collection[str]
) -> dict[str, str]:
    """With no mapping, an array may find its entries under their labels."""
    found: dict[str, str] = {}
    for name, header in _by_labels(model, headers).items():
        found |= {} if name in mapping else header
    for name, given in mapping.items():
        axes = model.arrays.get(name, ())
        entries, listed = entry_names(name, axes), [given] if isinstance(given, str) else given
        if len(entries) != len(listed):
            raise JobError(
                "invalid_job",
                f"'columns' gives {len(listed)} header(s) for '{name[:100]}', which is "
                f"{described_shape(sizes(axes))} in the model.",
            )
        pairs = zip(entries, listed, strict=True)
        unread = set(model.inputs).difference(model.columns) if axes else ()
        found |= {entry: header for entry, header in pairs if entry not in unread}
    return found


def _by_labels(model: Model, headers: Collection[str]) -> dict[str, dict[str, str]]:
    """Only where one array alone could claim them."""
    claims = {
        name: dict(zip(entries, axes[0].labels, strict=True))
        for name, axes in model.arrays.items()
        if len(axes) == 1 and axes[0].labels and set(axes[0].labels) <= set(headers)
        if set(entries := entry_names(name, axes)) <= set(model.columns)
        if name not in headers and set(entries).isdisjoint(headers)
        if set(axes[0].labels).isdisjoint(model.columns)
    }
    return claims if len(claims) == 1 else {}


def columns_by_entry(model: Model, table: dict[str, list[Any]]) -> dict[str, list[Any]]:
    """A column whose cells are lists holds an array, and becomes a column for each entry."""
    split: dict[str, list[Any]] = {}
    for name, cells in table.items():
        axes = model.arrays.get(name, ())
        if not axes or not any(isinstance(cell, list) for cell in cells):
            split.setdefault(name, cells)
            continue
        entries, rows = entry_names(name, axes), []
        for row, cell in enumerate(cells, 1):
            values = np.full(sizes(axes), None) if cell is None else np.array(cell, dtype=object)
            if values.shape != sizes(axes):
                message = shape_mismatch("data", name, values.shape, axes)
                raise JobError("invalid_data", f"{message[:-1]} at row {row}.")
            rows.append(values.ravel())
        split.update(zip(entries, np.array(rows).T.tolist(), strict=True))
    return split
