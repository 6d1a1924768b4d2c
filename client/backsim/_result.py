"""The result of a job, as Python users read it."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backsim import _saving, _tables
from backsim._arviz import as_tree
from backsim._plot import draw
from backsim._saving import FilePath
from backsim._summary import summarize, summarize_in_html

Arrays = dict[str, NDArray[Any]]
_SERIES = ("states", "observations", "predictions")


class Result:
    """What a job found. Made by `Job.result` and `backsim.run`.

    The attributes are the fields of the JSON result, with the statistics of each series as NumPy
    arrays, NaN where there is none. A field that the task does not give is None, or empty if it is
    a dict.
    """

    def __init__(
        self,
        document: dict[str, Any],
        arrays: Arrays | Callable[[], Arrays],
        request: dict[str, Any] | Callable[[], dict[str, Any]] = dict,
    ) -> None:
        self._document = document
        self._arrays = arrays
        self._request = request
        # The series become new arrays, so copying their long lists would be wasted.
        fields = {k: v if k in _SERIES else copy.deepcopy(v) for k, v in document.items()}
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
        self.predictions: dict[str, dict[str, Any]] = _with_arrays(fields.get("predictions", {}))
        self.forecast: dict[str, Any] = {
            key: part if key == "time" else _with_arrays(part)
            for key, part in fields.get("forecast", {}).items()
        }
        self.diagnostics: dict[str, Any] = fields["diagnostics"]
        self.warnings: list[dict[str, str]] = fields["warnings"]
        self.timing: dict[str, float] = fields["timing"]

    @cached_property
    def arrays(self) -> Arrays:
        """All draws and trajectories, such as `parameters/phi`; downloaded on first use."""
        return self._arrays() if callable(self._arrays) else self._arrays

    @cached_property
    def request(self) -> dict[str, Any]:
        """The job: its `model`, the `data` that it read and the rest; downloaded on first use."""
        return self._request() if callable(self._request) else self._request

    def summary(self) -> str:
        """The result as tables of text, followed by its warnings."""
        return summarize(self._document)

    def to_dict(self) -> dict[str, Any]:
        """A copy of the result as the HTTP API gives it, ready for `json.dumps`."""
        return copy.deepcopy(self._document)

    def to_pandas(self, table: str | None = None) -> Any:
        """One of the result's tables as a data frame.

        Args:
            table: `parameters`, `states`, `observations`, `predictions`, `forecast` or `draws`.
                The default is the first of these that the result has.
        """
        return _tables.as_frame(self, table)

    def to_csv(self, path: FilePath, table: str | None = None) -> None:
        """Write a table of `to_pandas`, which needs no pandas."""
        _saving.write(path, _tables.as_csv(self, table).encode())

    def to_arviz(self) -> Any:
        """The draws as an `xarray.DataTree`, in the groups that ArviZ reads."""
        return as_tree(self)

    def plot(self, *names: str) -> Any:
        """Draw the named observations, states and parameters, or all; return the figure."""
        return draw(self, names)

    def report(self, path: FilePath) -> None:
        """Write plots and tables as one HTML file that needs no other."""
        from backsim_core.report import render

        _saving.write(path, render(self._document, self.request, self.arrays).encode())

    def save(self, path: FilePath) -> None:
        """Write the result, its draws and its job to one file, for `backsim.load`."""
        _saving.save(path, self._document, self.arrays, self.request)

    def _repr_html_(self) -> str:
        return summarize_in_html(self._document)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return f"<backsim.Result: {self.task} by {self.method['name']}, {len(self.time)} rows>"

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy takes the draws with it, and neither the connection nor its key.
        return Result, (self._document, self.arrays, self.request)


def load(path: FilePath) -> Result:
    """Read what `Result.save` wrote, in this release or an earlier one. No code in it is run."""
    with _saving.damage_reported(path):
        return Result(*_saving.read(path))


def _with_arrays(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_arrays(item) for key, item in value.items()}
    return np.array(value, dtype=float) if isinstance(value, list) else value
