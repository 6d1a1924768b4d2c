"""A result's draws in the layout that ArviZ reads."""

from typing import Any

import numpy as np

from backsim._contents import Contents
from backsim._errors import BacksimError, optional
from backsim._tables import time_axis
from backsim_core.report.arrays import entries_of, grouped

_DIMENSIONS = ("chain", "draw", "time")


def as_tree(result: Contents) -> Any:
    xarray = optional("xarray", "arviz")
    time = time_axis(result.time)

    def dataset(arrays: dict[str, Any], dimensions: tuple[str, ...], **labels: Any) -> Any:
        variables = {}
        for name, array in arrays.items():
            own = _own_dimensions(result, name)
            labels |= own
            # Independent draws count as one chain.
            shaped = array if array.ndim == len(dimensions) + len(own) else array[None]
            variables[name + "_" * (name in _DIMENSIONS)] = (*dimensions, *own), shaped
        made = xarray.Dataset(variables)
        made.attrs = {"inference_library": "backsim", "inference_library_version": result.version}
        return made.assign_coords(
            {d: labels.get(d, np.arange(size)) for d, size in made.sizes.items()}
        )

    def under(prefix: str) -> dict[str, Any]:
        arrays = result.arrays
        return {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}

    parameters = dataset(under("parameters/"), _DIMENSIONS[:2])
    stored = {"draw": result.arrays["path_draws"]} if "path_draws" in result.arrays else {}
    states = dataset(under("states/") | under("outputs/"), _DIMENSIONS, time=time, **stored)
    if result.task == "simulate":
        groups = {
            "prior": states.assign(parameters.data_vars),
            "prior_predictive": dataset(under("observations/"), _DIMENSIONS, time=time),
        }
    elif parameters:
        # Only some draws keep their trajectory, so the two cannot share a dimension.
        groups = {"posterior": parameters, "posterior_states": states}
    else:
        groups = {"posterior": states}
    groups["predictions"] = dataset(
        under("forecast/states/") | under("forecast/outputs/") | under("forecast/observations/"),
        _DIMENSIONS,
        time=time_axis(result.forecast.get("time", [])),
    )
    if not any(groups.values()):
        raise BacksimError(
            "no_draws",
            f"{result.method['name']} kept no draws here. Use to_pandas(), or run 'sample', or "
            "'smooth' by a method with 'trajectories'.",
        )
    for group, columns in zip(("observed_data", "constant_data"), data_of(result), strict=True):
        groups[group] = dataset(_stacked(result, columns), ("time",), time=time)
    return xarray.DataTree.from_dict({name: group for name, group in groups.items() if group})


def _own_dimensions(result: Contents, name: str) -> dict[str, Any]:
    """An array's axes with their coordinates. xarray cannot take one name twice."""
    found: dict[str, Any] = {}
    for place, axis in enumerate(result.axes.get(name, ())):
        dimension = axis.get("dimension") or f"{name}_dim_{place}"
        dimension += "_" * (dimension in _DIMENSIONS)
        while dimension in found:
            dimension += "_bis"
        found[dimension] = axis.get("labels") or np.arange(axis["size"])
    return found


def _stacked(result: Contents, columns: dict[str, Any]) -> dict[str, Any]:
    """With NaN for an entry that the model never reads."""
    singles, arrays = grouped(result.axes, columns)
    found, unread = {name: columns[name] for name in singles}, np.full(len(result.time), np.nan)
    for name in arrays:
        lines = [columns.get(entry, unread) for entry in entries_of(result.axes, name)]
        found[name] = np.stack(lines, -1).reshape(-1, *(a["size"] for a in result.axes[name]))
    return found


def data_of(result: Contents) -> tuple[dict[str, Any], dict[str, Any]]:
    """The observed columns and the inputs, with NaN for missing."""
    from backsim_core.model.checker import check_text
    from backsim_core.model.given import Given

    data = result.request.get("data")
    if not data:
        return {}, {}
    model = check_text(result.request["model"], given=Given.of(result.request.get("constants")))
    columns = {name: np.array(data[name], dtype=float) for name in model.columns if name in data}
    observed = {name: columns.pop(name) for name in model.observed if name in columns}
    return {} if result.task == "simulate" else observed, columns
