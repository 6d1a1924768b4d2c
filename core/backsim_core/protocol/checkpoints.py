"""Checkpoints and outputs, which are named arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Arrays = dict[str, NDArray[Any]]
"""Named numeric arrays, some with no dimensions. `numpy.savez` stores them without pickle."""


def prefixed(prefix: str, arrays: Arrays) -> Arrays:
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def under(prefix: str, arrays: Arrays) -> Arrays:
    """The inverse of `prefixed`."""
    start = f"{prefix}/"
    return {
        name.removeprefix(start): array for name, array in arrays.items() if name.startswith(start)
    }


def joined(slices: Sequence[Arrays]) -> Arrays:
    names = dict.fromkeys(name for output in slices for name in output)
    parts = {name: [output[name] for output in slices if name in output] for name in names}
    return {name: np.concatenate(found) if found[1:] else found[0] for name, found in parts.items()}
