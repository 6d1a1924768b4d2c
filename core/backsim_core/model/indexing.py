"""Take entries from an array, as NumPy does, by indices that may be known only at run time."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from backsim_core.errors import suggestion
from backsim_core.ir.expressions import Expr, as_expr, where
from backsim_core.model.arrays import Axis, Value, array_of, axes_of, described, scalars, shape_of
from backsim_core.model.syntax import error_at

Index = Value | slice | str | tuple[str, ...]


def indexed(value: Value, indices: Sequence[tuple[Any, Index]]) -> Value:
    """Each index comes with its place in the text."""
    position = 0
    lists = [node for node, index in indices if isinstance(index, np.ndarray | tuple)]
    for node in lists[1:]:
        raise error_at(node, "Only one index can be a list. Take the others in a second step.")
    for node, index in indices:
        axes = axes_of(value)
        if position >= len(axes) or (isinstance(index, np.ndarray) and index.ndim > 1):
            given = (
                "so many indices" if isinstance(index, slice | str | tuple) else described(index)
            )
            raise error_at(node, f"Cannot index {described(value)} with {given}.")
        lines, kept = _taken(
            node, np.moveaxis(np.asarray(value), position, 0), axes[position], index
        )
        entries = np.moveaxis(np.array(lines, dtype=object), 0, position)
        value = array_of(entries, (*axes[:position], *kept, *axes[position + 1 :]))
        position += len(kept)
    return value


def run_time_cost(value: Value, index: Index) -> int:
    """An index that is not known when compiling is compared with every position."""
    if isinstance(index, slice | str | tuple):
        return 0
    return 3 * len(scalars(value)) * sum(entry.number is None for entry in scalars(index))


def _taken(node: Any, lines: Any, axis: Axis, index: Index) -> tuple[Any, list[Axis]]:
    """The chosen lines, and the axis that they make, if any."""
    if isinstance(index, slice):
        chosen = lines[index]
        if not len(chosen):
            raise error_at(node, f"This slice takes none of the {axis.size} entries.")
        is_whole = index.indices(axis.size) == (0, axis.size, 1)
        return chosen, [axis if is_whole else Axis(len(chosen))]
    if isinstance(index, tuple):
        return [_taken(node, lines, axis, label)[0][0] for label in index], [Axis(len(index))]
    if isinstance(index, str):
        if index not in axis.labels:
            hint = suggestion(index, axis.labels) if axis.labels else " Its entries go by number."
            raise error_at(node, f"This axis has no label '{index[:100]}'.{hint}")
        return [lines[axis.labels.index(index)]], []
    return [_line(node, lines, entry) for entry in scalars(index)], list(axes_of(index))


def _line(node: Any, lines: Any, index: Expr) -> Value:
    if index.number is not None:
        if not (index.number.is_integer() and -len(lines) <= index.number < len(lines)):
            reason = (
                f"An index here is a whole number from 0 to {len(lines) - 1}, or from -1 back "
                f"to -{len(lines)}."
            )
            raise error_at(node, reason)
        return lines[int(index.number)]
    chosen = [as_expr(math.nan)] * len(scalars(lines[0]))
    for position, line in enumerate(lines):
        pairs = zip(scalars(line), chosen, strict=True)
        chosen = [where(index.equals(position), entry, other) for entry, other in pairs]
    return array_of(chosen, tuple(map(Axis, shape_of(lines[0]))))
