"""What a job gives its model before that is compiled."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from backsim_core.errors import JobError
from backsim_core.ir.curves import Curve
from backsim_core.model.arrays import Axes, described_shape, sizes


@dataclass(frozen=True)
class Given:
    constants: tuple[tuple[str, tuple[int, ...], tuple[float, ...]], ...] = ()
    """Each with its name, shape and entries."""
    covariates: tuple[Curve, ...] = ()
    """Each is named after the input, or the entry of one, that it stands for."""

    @classmethod
    def of(cls, constants: Mapping[str, Any] | None) -> Self:
        arrays = {name: as_array("constants", name, v) for name, v in (constants or {}).items()}
        return cls(tuple((name, a.shape, tuple(a.ravel().tolist())) for name, a in arrays.items()))


def as_array(field: str, name: str, value: Any) -> Any:
    try:
        return np.array(value, dtype=np.float64)
    except ValueError:
        message = f"The lists of '{name[:100]}' in '{field}' differ in length or depth."
        raise JobError("invalid_job", message) from None


def shape_mismatch(field: str, name: str, shape: tuple[int, ...], axes: Axes) -> str:
    return (
        f"'{name}' is {described_shape(sizes(axes))} in the model, but '{field}' gives "
        f"{described_shape(shape)}."
    )
