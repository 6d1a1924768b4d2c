"""The result of a job, as Python users read it."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backsim._summary import summarize

Arrays = dict[str, NDArray[Any]]


class Result:
    """What a job found. Made by `Job.result` and `backsim.run`.

    The attributes are the fields of the JSON result, with the statistics of each series as NumPy
    arrays. A field that the task does not give is None, or empty if it is a dict.
    """

    def __init__(self, document: dict[str, Any], arrays: Arrays | Callable[[], Arrays]) -> None:
        self._document = document
        self._arrays = arrays
        fields = self.to_dict()
        self.task: str = fields["task"]
        self.seed: int = fields["seed"]
        self.version: str = fields["version"]
        self.method: dict[str, Any] = fields["method"]
        self.time: list[int | float | str] = fields["time"]
        self.log_likelihood: float | None = fields.get("log_likelihood")
        self.log_likelihood_se: float | None = fields.get("log_likelihood_se")
        self.parameters: dict[str, dict[str, Any]] = fields.get("parameters", {})
        self.states: dict[str, dict[str, Any]] = _with_arrays(fields.get("states", {}))
        self.observations: dict[str, dict[str, Any]] = _with_arrays(fields.get("observations", {}))
        self.diagnostics: dict[str, Any] = fields["diagnostics"]
        self.warnings: list[dict[str, str]] = fields["warnings"]
        self.timing: dict[str, float] = fields["timing"]

    @cached_property
    def arrays(self) -> Arrays:
        """All draws and trajectories, such as `parameters/phi`; downloaded on first use."""
        return self._arrays() if callable(self._arrays) else self._arrays

    def summary(self) -> str:
        """The result as tables of text, followed by its warnings."""
        return summarize(self._document)

    def to_dict(self) -> dict[str, Any]:
        """A copy of the result as the HTTP API gives it, ready for `json.dumps`."""
        return copy.deepcopy(self._document)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return f"<backsim.Result: {self.task} by {self.method['name']}, {len(self.time)} rows>"

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy takes the draws with it, and neither the connection nor its key.
        return Result, (self._document, self.arrays)


def _with_arrays(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_arrays(item) for key, item in value.items()}
    return np.array(value, dtype=float) if isinstance(value, list) else value
