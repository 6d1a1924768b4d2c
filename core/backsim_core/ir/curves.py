"""A function of time that is known at some times, and is a straight line between them."""

from typing import Any

import numpy as np

from backsim_core.numerics.arrays import Floats

_ROUNDING = 1e-7
"""Relative to the times: what is lost when they are saved in single precision, or to 8 digits."""
_SHARE_OF_GAP = 1e-3
"""Times such as Unix seconds are large but exact, so rounding is also small beside their gaps."""


class Curve:
    """Equal curves hash alike, so that a job's model and kernels are found in their caches."""

    def __init__(self, name: str, times: Floats, values: Floats, span: str = "") -> None:
        """`times` rise, and there are at least two. `span` spells their range, for messages."""
        self.name, self.span = name, span
        packed = np.array([times, values], dtype=np.float64).tobytes()
        self._identity = name, span, packed
        self.points = np.frombuffer(packed).reshape(2, -1)
        """The times, then the values."""
        size = max(abs(times[0]), abs(times[-1]))
        slack = min(_ROUNDING * size, _SHARE_OF_GAP * np.diff(times).min()) + 4 * np.spacing(size)
        self.earliest, self.latest = float(times[0] - slack), float(times[-1] + slack)

    def __call__(self, time: Any) -> Any:
        """NaN outside the known times, beyond rounding."""
        is_covered = (self.earliest <= time) & (time <= self.latest)
        return np.where(is_covered, np.interp(time, *self.points), np.nan)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Curve) and self._identity == other._identity
