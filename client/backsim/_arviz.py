"""A result's draws in the layout that ArviZ reads."""

from typing import Any

import numpy as np

from backsim._contents import Contents
from backsim._errors import BacksimError, optional
from backsim._tables import time_axis

_DIMENSIONS = ("chain", "draw", "time")


def as_tree(result: Contents) -> Any:
    xarray = optional("xarray", "arviz")
    time = time_axis(result.time)

    def dataset(arrays: dict[str, Any], dimensions: tuple[str, ...], **labels: Any) -> Any:
        # Independent draws count as one chain.
        shaped = {
            name + "_" * (name in _DIMENSIONS): a if a.ndim == len(dimensions) else a[None]
            for name, a in arrays.items()
        }
        made = xarray.Dataset({name: (dimensions, a) for name, a in shaped.items()})
        made.attrs = {"inference_library": "backsim", "inference_library_version": result.version}
        return made.assign_coords(
            {d: labels.get(d, np.arange(size)) for d, size in made.sizes.items()}
        )

    def under(prefix: str) -> dict[str, Any]:
        arrays = result.arrays
        return {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}

    parameters = dataset(under("parameters/"), _DIMENSIONS[:2])
    stored = {"draw": result.arrays["path_draws"]} if "path_draws" in result.arrays else {}
    states = dataset(under("states/"), _DIMENSIONS, time=time, **stored)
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
        under("forecast/states/") | under("forecast/observations/"),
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
        groups[group] = dataset(columns, ("time",), time=time)
    return xarray.DataTree.from_dict({name: group for name, group in groups.items() if group})


def data_of(result: Contents) -> tuple[dict[str, Any], dict[str, Any]]:
    """The observed columns and the inputs, with NaN for missing."""
    from backsim_core.model.checker import check_text

    data = result.request.get("data")
    if not data:
        return {}, {}
    model = check_text(result.request["model"])
    columns = {name: np.array(data[name], dtype=float) for name in model.columns if name in data}
    observed = {name: columns.pop(name) for name in model.observed if name in columns}
    return {} if result.task == "simulate" else observed, columns
