"""Refreshed backward simulation on a tracking model: Bunch, Lindsten and Singh, Figure 3."""

from typing import Any

import numpy as np
from measuring import header, line, timed

from experiments.jobs import EXAMPLES, run, simulate
from experiments.study import Study
from experiments.summaries import autocorrelation, mean_with_error

MODEL = EXAMPLES / "tracking" / "model.txt"


def autocorrelations(study: Study) -> None:
    series, warmup, draws = study.size((5, 200, 1200), (2, 20, 100))
    rows, few, lags = study.size(100, 30), study.size(100, 20), 50
    samplers = [("pgbs", few), ("pgbs", 2 * few), ("pgrbs", few)]
    chains, seconds = np.zeros((series, len(samplers), draws)), np.zeros(len(samplers))

    def sample(job: dict[str, Any], seed: int, name: str, particles: int, draws: int) -> Any:
        # The paper's sampler has the conjugate step alone.
        options = {"proposal": "linearized", "interweave": False, "chains": 1, "warmup": 0}
        result = run("sample", job, seed, name, particles=particles, draws=draws, **options)
        return result.arrays["parameters/q"][0]

    for index in range(series):
        job = {"model": MODEL, "data": simulate(MODEL, rows, index, q=1)[0], "start": {"q": 1}}
        for column, sampler in enumerate(samplers):
            seed = 100 + len(samplers) * index + column
            if index == 0:  # compile before timing
                sample(job, seed, *sampler, 10)
            spent, chain = timed(sample, job, seed, *sampler, warmup + draws)
            chains[index, column] = chain[warmup:]
            seconds[column] += spent

    # No exact mean is known, so the chains of a series are centred on their common one.
    curves = np.array([[autocorrelation(c, each.mean(), lags) for c in each] for each in chains])
    header("sampler", "autocorrelation at lag 5", "at lag 20", "relative time", "mean of q")
    with study.plot() as axes:
        for column, (name, particles) in enumerate(samplers):
            label, curve = f"{name.upper()}, N = {particles}", curves[:, column]
            at_lags = (mean_with_error(curve[:, lag], 2) for lag in (5, 20))
            cost, mean = seconds[column] / seconds[0], chains[:, column].mean()
            line(label, *at_lags, f"{cost:.1f}", f"{mean:.3f}")
            axes.plot(curve.mean(axis=0), label=label)
        axes.set(xlabel="lag", ylabel="mean autocorrelation of q")
