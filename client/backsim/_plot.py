"""A result as a matplotlib figure."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from backsim._arviz import data_of
from backsim._contents import Contents
from backsim._errors import BacksimError, optional
from backsim._summary import state_title
from backsim._tables import time_axis
from backsim_core.errors import suggestion
from backsim_core.report.tables import forecast_series, is_single_run

_PAST, _AHEAD, _DATA = "#0072b2", "#d55e00", "#222222"
_MOST_PANELS = 24


def draw(result: Contents, names: Sequence[str]) -> Any:
    pyplot = optional("matplotlib.pyplot", "plot")
    data, _ = data_of(result)
    series = list(dict.fromkeys([*data, *result.observations, *result.states]))
    known = [*series, *result.parameters]
    for name in names:
        if name not in known:
            hint = suggestion(name, known) or f" It has {', '.join(known)}."
            raise ValueError(f"The result has no {name!r} to plot.{hint}")
    # One draw of a parameter makes no picture.
    shown = names or (series if is_single_run(result.task, result.method) else known)
    if not shown:
        raise BacksimError("no_such_table", "This result has only its log-likelihood.")
    if not names and len(shown) > _MOST_PANELS:
        raise ValueError(f"Name some of the {len(shown)} to plot, as in plot({shown[0]!r}).")

    heights = [2.2 if name in series else 1.6 for name in shown]
    figure = pyplot.figure(figsize=(9, sum(heights) + 0.3), layout="constrained")
    grid = figure.add_gridspec(len(shown), 2, height_ratios=heights, width_ratios=[2, 3])
    shared = None
    for row, name in enumerate(shown):
        if name in series:
            shared = figure.add_subplot(grid[row, :], sharex=shared)
            _series(shared, result, name, data.get(name))
        elif result.task == "fit":
            _estimate(figure.add_subplot(grid[row, :]), result, name)
        else:
            _posterior([figure.add_subplot(grid[row, k]) for k in (0, 1)], result, name)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _series(axes: Any, result: Contents, name: str, observed: Any) -> None:
    time = time_axis(result.time)
    if name in result.states:
        _band(axes, time, result.states[name], _PAST, state_title(result.task).split()[0].lower())
    elif name in result.observations:
        label = "simulated" if result.task == "simulate" else "fitted"
        _band(axes, time, result.observations[name], _PAST, label)
    elif name in result.predictions:
        _band(axes, time, result.predictions[name], _PAST, "one step ahead")
    if observed is not None:
        size = 4 if len(time) < 200 else 2
        axes.plot(time, observed, ".", color=_DATA, markersize=size, label="data")
    if ahead := forecast_series(result.forecast).get(name):
        _band(axes, time_axis(result.forecast["time"]), ahead, _AHEAD, "forecast")
    if time.dtype.kind == "M":
        dates = optional("matplotlib.dates", "plot")
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
    elif time.dtype.kind == "i":
        axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set_title(name, loc="left", fontweight="bold")
    axes.set_xlabel(result.request.get("time") or "row", parse_math=False)
    axes.margins(x=0.01)
    legend = axes.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=3,
        frameon=False,
        borderaxespad=0,
        fontsize=9,
    )
    legend.set_in_layout(False)  # it shares the title's line


def _band(axes: Any, time: Any, summary: dict[str, Any], colour: str, label: str) -> None:
    low, high = summary["quantiles"]["0.025"], summary["quantiles"]["0.975"]
    label += ": mean, 95%" if np.any(high > low) else ""
    if len(time) == 1:
        axes.vlines(time, low, high, color=colour, alpha=0.3, linewidth=5)
    else:
        axes.fill_between(time, low, high, color=colour, alpha=0.2, linewidth=0)
    style = "o" if len(time) == 1 else "-"
    axes.plot(time, summary["mean"], style, color=colour, linewidth=1.2, label=label)


def _posterior(pair: list[Any], result: Contents, name: str) -> None:
    density, trace = pair
    chains, summary = result.arrays[f"parameters/{name}"], result.parameters[name]
    # A heavy tail would leave the bulk in one bar.
    reach = np.quantile(chains, [0.001, 0.999])
    density.hist(chains.ravel(), bins=40, range=tuple(reach), density=True, color=_PAST, alpha=0.5)
    for level, value in summary["quantiles"].items():
        density.axvline(value, color=_DATA, linewidth=1, linestyle="-" if level == "0.5" else ":")
    density.set_title(name, loc="left", fontweight="bold")
    density.set_title("median, 95%", loc="right", fontsize=9)
    density.set_yticks([])
    trace.plot(np.transpose(chains), linewidth=0.4, alpha=0.7)
    trace.set_title("draws, by chain", loc="right", fontsize=9)
    trace.margins(x=0)


def _estimate(axes: Any, result: Contents, name: str) -> None:
    found = result.parameters[name]
    estimate, reach = found["estimate"], 1.96 * found.get("se", 0)
    axes.axhspan(estimate - reach, estimate + reach, color=_PAST, alpha=0.2, linewidth=0)
    axes.axhline(estimate, color=_PAST, linewidth=1.2)
    iterates = result.arrays.get(f"iterates/{name}", ())
    axes.plot(iterates, ".-" if len(iterates) < 100 else "-", color=_DATA, linewidth=0.8)
    axes.set_title(name, loc="left", fontweight="bold")
    axes.set_title(
        "iterates, and the estimate" + " ± 1.96 se" * bool(reach), loc="right", fontsize=9
    )
    axes.xaxis.get_major_locator().set_params(integer=True)
