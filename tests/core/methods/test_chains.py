"""Running chains: pilots, targets, extension and what they report on the way."""

import numpy as np
import pytest

from backsim_core import engine
from backsim_core.errors import JobError
from backsim_core.numerics.running_moments import RunningMoments
from backsim_core.protocol import interim
from backsim_core.protocol.budget import Budget
from tests.core.engine.test_protocol import assert_same
from tests.core.models import AR, AR_DATA, AR_EXACT, one_state
from tests.core.support import assert_mean, outcome, prepared, result, warning_codes

MODEL = one_state(
    transition="Normal(0.8 * x[t-1], s)",
    observation="Normal(x, 0.5)",
    head="parameters: s ~ HalfNormal(1)",
)
DATA = {"y": 2 * np.sin(np.arange(60) / 2)}


@pytest.mark.parametrize(
    "method", [{"name": "pgas"}, {"name": "pmmh", "particles": 50, "correlation": 0.9}], ids=str
)
def test_an_extended_job_equals_one_longer_run(method):
    options = {**method, "chains": 2, "warmup": 50, "trajectories": 40}
    job = prepared("sample", MODEL, DATA, options | {"draws": 30})
    made = engine.run(job)
    for more in (7, 100):
        longer = engine.extension(job, made.resumable, more)
        job = engine.prepare(job.request.with_method(longer.method), None)
        made = engine.run(job, states=longer.states, outputs=[[kept] for kept in made.resumable])
    assert_same(made, outcome("sample", MODEL, DATA, options | {"draws": 137}))
    assert made.arrays["path_draws"].tolist() == list(range(0, 137, 8))


def test_only_chains_can_be_extended():
    with pytest.raises(JobError, match="Only Markov chains"):
        engine.extension(prepared("filter", AR, AR_DATA), None, 10)


def test_a_target_is_reached_in_rounds_that_the_reported_options_reproduce():
    made = outcome(
        "sample", MODEL, DATA, {"name": "pgas", "warmup": 100, "draws": 50, "target_ess": 1500}
    )
    summary = made.result["parameters"]["s"]
    assert made.result["warnings"] == []
    assert 1500 <= summary["ess_bulk"] < 4000
    assert summary["r_hat"] < 1.01
    assert_same(made, outcome("sample", MODEL, DATA, made.result["method"]))


def test_a_cap_ends_the_search_for_a_target_with_a_warning():
    found = result(
        "sample",
        MODEL,
        DATA,
        {"name": "pgas", "warmup": 50, "draws": 50, "target_ess": 10**6, "max_draws": 300},
    )
    assert found["method"]["draws"] == 300
    assert "target_not_reached" in warning_codes(found)


def test_the_pilot_aims_at_a_log_likelihood_variance_of_one():
    found = result(
        "sample", MODEL, DATA, {"name": "pmmh", "chains": 1, "warmup": 200, "draws": 200}
    )
    method = {
        "name": "particle_filter",
        "particles": found["method"]["particles"],
        "replicates": 400,
    }
    estimates = outcome(
        "filter", MODEL, DATA, method, parameters={"s": found["parameters"]["s"]["mean"]}
    )
    assert 0.4 < estimates.arrays["log_likelihood"].var() < 2.5


def test_correlated_noise_keeps_a_chain_with_few_particles_moving():
    options = {"name": "pmmh", "particles": 8, "chains": 2, "warmup": 200, "draws": 600}
    plain, correlated = (
        result("sample", MODEL, DATA, options | {"correlation": rho})["diagnostics"][
            "acceptance_rate"
        ]
        for rho in (0, 0.99)
    )
    assert correlated > 3 * plain


@pytest.mark.parametrize("states", ["weighted", "backward"])
def test_estimators_from_many_paths_are_exact_and_closer(states):
    exact = AR_EXACT.smooth(AR_DATA["y"])
    options = {"name": "pimh", "particles": 12, "chains": 1, "warmup": 10, "draws": 300}
    runs, single = (
        [
            result("smooth", AR, AR_DATA, options | {"states": kind}, seed)["states"]["x"]
            for seed in range(20)
        ]
        for kind in (states, "path")
    )
    means = np.array([run["mean"] for run in runs])
    assert_mean(means, exact.mean[:, 0])
    assert_mean(
        np.array([run["sd"] for run in runs]) ** 2 + means**2,
        exact.sd[:, 0] ** 2 + exact.mean[:, 0] ** 2,
    )
    assert means.var(axis=0).sum() < np.var([run["mean"] for run in single], axis=0).sum()


def test_interim_summaries_end_at_the_results():
    job = prepared("sample", MODEL, DATA, {"name": "pgas", "chains": 2, "warmup": 3, "draws": 20})
    latest = []
    for index in range(2):
        slices = [engine.advance(job, index, None, Budget(0))]
        while slices[-1].state is not None:
            slices.append(engine.advance(job, index, slices[-1].state, Budget(0)))
        assert [made.interim and made.interim["draws"] for made in slices] == [None] * 3 + list(
            range(1, 21)
        )
        latest.append(slices[-1].interim)
    draws, shown = engine.run(job).arrays["parameters/s"], interim.pooled(latest).parameters["s"]
    assert [shown.mean, shown.sd, *shown.chain_means] == pytest.approx(
        [draws.mean(), draws.std(), *draws.mean(axis=1)]
    )


@pytest.mark.parametrize("count", [1, 15, 16, 17, 32, 33, 100, 1000])
def test_batch_means(count):
    values, moments = np.random.default_rng(count).normal(size=(count, 2)), RunningMoments((2,))
    for value in values:
        moments.add(value)
    means, size = moments.batch_means()
    np.testing.assert_allclose(
        means, values[: count // size * size].reshape(-1, size, 2).mean(axis=1), atol=1e-12
    )
    np.testing.assert_allclose(moments.variance, values.var(axis=0))


def test_a_very_noisy_likelihood_still_gives_the_exact_posterior():
    # Estimating the current point's likelihood anew would pull these draws toward the prior.
    model = one_state("Normal(a, 1)", head="parameters: a ~ Normal(0, 1)")
    method = {"name": "pmmh", "particles": 1, "chains": 16, "warmup": 50, "draws": 1000}
    drawn = outcome("sample", model, {"y": [3.0]}, method, checks=False).arrays
    assert_mean(drawn["parameters/a"].mean(axis=1), 1)
    assert_mean(drawn["states/x"][..., 0].mean(axis=1), 2)
