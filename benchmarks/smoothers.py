"""Measure the particle smoothers, and print the tables of docs/smoothers.md.

    python benchmarks/smoothers.py [errors] [backward]

Times are CPU seconds in this process, for the whole job, with compilation left out.
"""

import sys
from typing import Any

import numpy as np
from measuring import TRACK, header, line, rms, timed
from scipy import stats

from backsim_core import engine
from backsim_core.engine.warming import warm_up
from backsim_core.methods.request import parse_request

ROWS, SERIES = 100, 5
GROWTH = """
initial:
  x ~ Normal(0, var=10)
transition:
  x ~ Normal(x[t-1] / 2 + 25 * x[t-1] / (1 + x[t-1]^2) + 8 * cos(1.2 * t), var=10)
observation:
  y ~ Normal(x^2 / 20, 1)
"""
_SMALL, _LARGE = ({"particles": 5 * count, "trajectories": count} for count in (1000, 10_000))
METHODS: list[tuple[str, dict[str, Any]]] = [
    ("ffbsi", _SMALL),
    ("ffbsi", _LARGE),
    ("ffbsi", {**_SMALL, "backward": "mh"}),
    ("ffbsi", {**_LARGE, "backward": "mh"}),
    ("mh_ffbp", _SMALL),
    ("mh_ffbp", {**_SMALL, "proposal": "linearized"}),
    ("mh_ips", _SMALL),
    ("mh_ips", {**_SMALL, "proposal": "linearized"}),
    ("genealogy", _SMALL),
    ("genealogy", _LARGE),
    ("fixed_lag", {"particles": 50_000, "lag": 5}),
    ("fixed_lag", {"particles": 50_000, "lag": 20}),
    *((name, {"particles": 1000}) for name in ("ffbsm", "two_filter", "tanizaki", "mh_marginal")),
    ("mh_marginal", {"particles": 1000, "as_published": True}),
]


def prepared(**fields: Any) -> engine.Job:
    return engine.prepare(parse_request(fields), None)


def simulated(model: str, seed: int) -> list[float]:
    job = prepared(task="simulate", model=model, steps=ROWS, method={"trajectories": 1}, seed=seed)
    return engine.run(job).result["observations"]["y"]["mean"]


def smoothing(model: str, y: list[float], name: str, seed: int, **options: Any) -> engine.Job:
    method = {"name": name, **options}
    return prepared(task="smooth", model=model, data={"y": y}, method=method, seed=100 + seed)


def measured(job: engine.Job) -> tuple[float, dict[str, Any]]:
    seconds, outcome = timed(engine.run, job)
    return seconds, outcome.result


def by_kalman(y: list[float]) -> tuple[Any, Any]:
    exact = engine.run(smoothing(TRACK.format(1), y, "kalman", 0)).result["states"]["x"]
    return np.array(exact["mean"]), np.array(exact["sd"])


def by_quadrature(y: list[float]) -> tuple[Any, Any]:
    grid = np.linspace(-40, 40, 801)
    drift = grid / 2 + 25 * grid / (1 + grid**2)

    def kernel(row: int) -> Any:
        return np.exp(-((grid - drift[:, None] - 8 * np.cos(1.2 * (row + 1))) ** 2) / 20)

    likelihoods = stats.norm.pdf(np.array(y)[:, None], grid**2 / 20)
    masses, future = likelihoods.copy(), np.ones_like(grid)
    for row in range(ROWS):
        masses[row] *= masses[row - 1] @ kernel(row) if row else np.exp(-(grid**2) / 20)
        masses[row] /= masses[row].sum()
    for row in range(ROWS - 1, 0, -1):
        future = kernel(row) @ (likelihoods[row] * future / future.max())
        masses[row - 1] *= future / (masses[row - 1] @ future)
    mean = masses @ grid
    return mean, np.sqrt(masses @ grid**2 - mean**2)


def described(options: dict[str, Any]) -> str:
    return ", ".join(f"{key} {value}" for key, value in options.items())


def errors() -> None:
    cases = []
    for model, reference in ((TRACK.format(1), by_kalman), (GROWTH, by_quadrature)):
        series = [simulated(model, seed) for seed in range(SERIES)]
        cases.append((model, series, [reference(y) for y in series]))
    header("method", "options", "track: seconds", "error", "growth: seconds", "error")
    for name, options in METHODS:
        cells = []
        for model, series, exact in cases:
            engine.run(smoothing(model, series[0][:2], name, 0, **options))
            runs = [measured(smoothing(model, y, name, k, **options)) for k, y in enumerate(series)]
            gaps = (
                (found["states"]["x"]["mean"] - mean) / sd
                for (_, found), (mean, sd) in zip(runs, exact, strict=True)
            )
            cells += [f"{np.median([seconds for seconds, _ in runs]):.3f}", f"{rms(gaps):.3f}"]
        line(f"`{name}`", described(options), *cells)


def backward() -> None:
    sigmas = 0.1, 1, 10
    header("`backward`", *(f"sd {sigma}" for sigma in sigmas))
    for sampler in ("adaptive", "early_stopping", "rejection", "exhaustive", "mh"):
        cells = []
        for model in map(TRACK.format, sigmas):
            engine.run(smoothing(model, [0, 0], "ffbsi", 0, backward=sampler, **_SMALL))
            jobs = (
                smoothing(model, simulated(model, k), "ffbsi", k, backward=sampler, **_SMALL)
                for k in range(SERIES)
            )
            cells.append(f"{np.median([measured(job)[0] for job in jobs]):.3f}")
        line(f"`{sampler}`", *cells)


if __name__ == "__main__":
    warm_up()
    tables = {table.__name__: table for table in (errors, backward)}
    for wanted in sys.argv[1:] or tables:
        tables[wanted]()
