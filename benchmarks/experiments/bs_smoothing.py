"""Backward simulation as a smoother: Lindsten and Schön, Figure 3.3, Table 3.1 and Figure 5.1."""

import itertools
from functools import partial
from typing import Any

import numpy as np
from measuring import TRACK, header, line, rms, timed

from experiments import quadrature
from experiments.jobs import BS_GROWTH, EVERY_ROW, run, simulate
from experiments.study import Study
from experiments.summaries import mean_with_error

ROWS = 100


def particles_and_trajectories(study: Study) -> None:
    runs = study.size(50, 5)
    particles = study.size((10, 30, 100, 300, 1000, 3000), (10, 3000))
    trajectories = study.size((10, 100, 1000), (10, 1000))
    job, exact = _growth_series()
    seeds = itertools.count(2)

    def error(**sizes: int) -> float:
        found = run("smooth", job, next(seeds), "ffbsi", replicates=1, **EVERY_ROW, **sizes)
        return rms(found.states["x"]["mean"] - exact)

    header("trajectories", *(f"N = {count:,}" for count in particles))
    with study.plot() as axes:
        for m in trajectories:
            errors = [[error(particles=n, trajectories=m) for _ in range(runs)] for n in particles]
            line(f"M = {m:,}", *(mean_with_error(each, 2) for each in errors))
            axes.loglog(particles, np.mean(errors, axis=1), "o-", label=f"M = {m:,}")
        axes.set(xlabel="filter particles, N", ylabel="RMSE from the exact means")
        axes.set_xticks(particles, [f"{count:,}" for count in particles])
        axes.set_yticks([0.1, 1, 10], ["0.1", "1", "10"])


def early_stopping(study: Study) -> None:
    particles, trajectories, series = study.size((5000, 1000, 5), (500, 100, 1))
    samplers: dict[str, dict[str, Any]] = {
        "exhaustive": {"backward": "exhaustive"},
        "rejection": {"backward": "rejection"},
        **{
            f"K = M/{share}": {"backward": "early_stopping", "trials": trajectories // share}
            for share in (5, 10, 20)
        },
        "adaptive": {"backward": "adaptive"},
    }
    sizes = {"particles": particles, "trajectories": trajectories, "replicates": 1, **EVERY_ROW}
    header("sd", "measure", *samplers)
    for sd in study.size((0.1, 1, 10), (1,)):
        model = TRACK.format(sd)
        seconds, errors = np.zeros((2, series, len(samplers)))
        for index in range(series):
            job = {"model": model, "data": simulate(model, ROWS, seed=index)[0]}
            exact = run("smooth", job, 0, "kalman", trajectories=0).states["x"]
            for column, options in enumerate(samplers.values()):
                smooth = partial(run, "smooth", seed=100 + index, name="ffbsi", **sizes, **options)
                if index == 0:  # compile before timing
                    smooth(job | {"data": [0.0, 0.0]})
                seconds[index, column], found = timed(smooth, job)
                gaps = found.states["x"]["mean"] - exact["mean"]
                errors[index, column] = rms(gaps / exact["sd"])
        means = seconds.mean(axis=0)
        line(sd, "seconds", *(f"{each:.3f}" for each in means))
        line(sd, "gain", *(f"{means[0] / each:.1f}" for each in means))
        line(sd, "error", *(f"{each:.3f}" for each in errors.mean(axis=0)))


def pimh_estimators(study: Study) -> None:
    copies, draws = study.size((25, 400), (4, 50))
    estimators: dict[str, dict[str, Any]] = {
        "PIMH": {"states": "path"},
        "PIMH-RB": {"states": "weighted"},
        "PIMH-BS": {"states": "backward", "backward_paths": 25},
    }
    sizes = {"particles": 500, "chains": 1, "warmup": 30, "draws": draws, "trajectories": 1}
    job, exact = _growth_series()
    spans = {"rows 1-50": slice(50), "rows 51-90": slice(50, 90), "row 100": slice(99, 100)}
    variances = {}
    header("estimator", *(f"gain, {span}" for span in spans), "RMSE of the pooled means")
    for label, options in estimators.items():
        results = (
            run("smooth", job, 2 + copy, "pimh", **sizes, **EVERY_ROW, **options)
            for copy in range(copies)
        )
        means = np.array([result.states["x"]["mean"] for result in results])
        variances[label] = means.var(axis=0, ddof=1)
        gains = variances["PIMH"] / variances[label]
        medians = (f"{np.median(gains[span]):.1f}" for span in spans.values())
        line(label, *medians, f"{rms(means.mean(axis=0) - exact):.3f}")
    with study.plot() as axes:
        for label, variance in variances.items():
            axes.semilogy(range(1, ROWS + 1), variance, label=label, linewidth=1)
        axes.set(xlabel="row", ylabel="variance of the estimated mean")


def _growth_series() -> tuple[dict[str, Any], np.ndarray]:
    """A job's fields for Example 3.2, and the exact smoothed means."""
    truth = {"process": 10.0, "noise": 1.0}
    data, _ = simulate(BS_GROWTH, ROWS, **truth)
    exact = quadrature.growth(data["y"], truth["process"], truth["noise"])
    means, _ = quadrature.moments(exact.grid, exact.smooth(exact.filter()[1]))
    return {"model": BS_GROWTH, "data": data, "parameters": truth}, means
