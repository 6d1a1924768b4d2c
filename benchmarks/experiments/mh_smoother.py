"""Marginal smoothers on the growth model: Gao and Zhang (2018), Table 1."""

from typing import Any

import numpy as np
from measuring import header, line

from experiments import quadrature
from experiments.jobs import EVERY_ROW, EXAMPLES, run, simulate
from experiments.study import Study
from experiments.summaries import mean_with_error

MODEL, ROWS = EXAMPLES / "growth" / "model.txt", 100
METHODS: dict[str, dict[str, Any]] = {
    "`particle_filter`": {"name": "particle_filter"},
    "`ffbsm`": {"name": "ffbsm"},
    "`tanizaki`": {"name": "tanizaki"},
    "`ffbsi`": {"name": "ffbsi"},
    "`mh_marginal`": {"name": "mh_marginal"},
    "`mh_marginal`, `as_published`": {"name": "mh_marginal", "as_published": True},
}


def errors(study: Study) -> None:
    series, sizes = study.size((100, (100, 200, 500, 1000)), (4, (200,)))
    # Estimated less true states, by method, size, series and row. The last size is the exact limit.
    gaps = np.zeros((len(METHODS), len(sizes) + 1, series, ROWS))
    for index in range(series):
        data, truth = simulate(MODEL, ROWS, index)
        job = {"model": MODEL, "data": data}
        exact = quadrature.growth(data["y"], 10, 1, first_variance=10, shift=1)
        _, filtered = exact.filter()
        limits = {"filter": filtered @ exact.grid, "smooth": exact.smooth(filtered) @ exact.grid}
        for row, method in zip(gaps, METHODS.values(), strict=True):
            task = "filter" if method["name"] == "particle_filter" else "smooth"
            row[-1, index] = limits[task] - truth
            for column, particles in enumerate(sizes):
                options = {"particles": particles, "replicates": 1, **EVERY_ROW, **method}
                if method["name"] == "ffbsi":
                    options["trajectories"] = particles
                found = run(task, job, 1000 + index, **options)
                row[column, index] = found.states["x"]["mean"] - truth

    # The paper does not say which way round it averaged, so both are given.
    columns = [*(f"N = {size:,}" for size in sizes), "quadrature"]
    header("RMSE of each series, averaged", *columns)
    for label, by_size in zip(METHODS, np.sqrt(np.mean(gaps**2, axis=3)), strict=True):
        line(label, *(mean_with_error(each, 2) for each in by_size))
    header("RMSE at each row, averaged", *columns)
    for label, by_size in zip(METHODS, np.sqrt(np.mean(gaps**2, axis=2)), strict=True):
        line(label, *(f"{each.mean():.2f}" for each in by_size))
