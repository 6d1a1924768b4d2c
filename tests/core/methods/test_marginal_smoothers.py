import tracemalloc

import numpy as np
import pytest
from scipy import stats

from backsim_core import engine
from backsim_core.algorithms.smc.forward_loop import RESAMPLED
from backsim_core.algorithms.smoothing import backward_weights, fixed_lag
from backsim_core.algorithms.smoothing.history import FORWARD, PILOT
from backsim_core.errors import JobError
from backsim_core.numerics.streams import new_stream
from tests.core.models import AR, AR_DATA, AR_EXACT, one_state
from tests.core.smoothing import CASES, NO_DENSITY, STAGED
from tests.core.support import assert_mean, prepared, result, warning_codes

PARTICLES = {
    "ffbsm": 600,
    "mh_marginal": 600,
    "tanizaki": 600,
    "two_filter": 600,
    "fixed_lag": 5000,
}
DATA = {"y": 2 * np.sin(np.arange(23))}


def moments(model, data, method, runs=20):
    """The means and sds, each by run, row and state."""
    found = [result("smooth", model, data, method, seed)["states"] for seed in range(runs)]
    return [
        np.array([[state[key] for state in run.values()] for run in found]).mT
        for key in ("mean", "sd")
    ]


def history(job, use=FORWARD):
    """The cloud of a job's first forward pass, with its states and weights by step."""
    forward = job.method.forward_pass(
        job.problem, job.method.particles, job.problem.series.steps, keeps_lineage=True
    )
    list(forward.run(new_stream(job.problem.seed, use, 0)))
    particles = forward.cloud.particles[:, :, : forward.cloud.size]
    return forward.cloud, particles[:, 0], np.exp(particles[:, -1])


def assert_weighted(job, states, weights):
    found = engine.run(job).result
    weights = weights / np.sum(weights, axis=1, keepdims=True)
    mean = (weights * states).sum(axis=1)
    assert found["states"]["x"]["mean"] == pytest.approx(mean)
    variance = (weights * (states - mean[:, None]) ** 2).sum(axis=1)
    assert np.square(found["states"]["x"]["sd"]) == pytest.approx(variance)
    assert found["diagnostics"]["smoothing_ess"] == pytest.approx(1 / (weights**2).sum(axis=1))
    assert found["diagnostics"]["distinct_particles"] == (weights > 0).sum(axis=1).tolist()


def link(old, new):
    return stats.norm.pdf(new, 0.8 * old[:, None], 0.7)


@pytest.mark.parametrize("name", PARTICLES)
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_means_and_variances_are_exact(case, name):
    mean, sd = moments(case.model, case.data, {"name": name, "particles": PARTICLES[name]})
    # A ratio of sums over N particles is biased by O(1 / N).
    slack = 5 / PARTICLES[name]
    assert_mean(mean, case.mean, slack)
    assert_mean(sd**2 + (mean - case.mean) ** 2, case.variance, slack)


@pytest.mark.parametrize("forward", [{}, {"auxiliary": True, "resampling": "residual"}])
@pytest.mark.parametrize("count", [1, 5, 70])
def test_ffbsm_gives_the_enumerated_weights(count, forward, monkeypatch):
    monkeypatch.setattr(backward_weights, "WORK_AT_ONCE", 200)
    job = prepared("smooth", AR, DATA, {"name": "ffbsm", "particles": count, **forward})
    _, states, weights = history(job)
    for step in reversed(range(len(states) - 1)):
        kernel = weights[step, :, None] * link(states[step], states[step + 1])
        weights[step] = kernel / kernel.sum(axis=0) @ weights[step + 1]
    assert_weighted(job, states, weights)


def test_two_filter_multiplies_the_filter_by_the_backward_information():
    job = prepared("smooth", AR, DATA, {"name": "two_filter", "particles": 21})
    (_, states, weights), (_, pilot, pilot_weights) = history(job), history(job, PILOT)
    future = np.ones(21)
    for step in reversed(range(len(states) - 1)):
        pilot_link = link(pilot[step], pilot[step + 1])
        masses = pilot_weights[step + 1] * future / (pilot_weights[step] @ pilot_link)
        weights[step] *= link(states[step], pilot[step + 1]) @ masses
        future = pilot_link @ masses
    assert_weighted(job, states, weights)


@pytest.mark.parametrize("model", [AR, STAGED], ids=["plain", "staged"])
def test_the_published_ratio_has_its_own_limit_and_says_so(model):
    """It weighs x[1] by the integral of f(x[2] | x[1]) p(x[2] | y), which is normal here."""
    y = [1.0, -2.0]
    method = {"name": "mh_marginal", "particles": 1500, "as_published": True}
    exact, first = AR_EXACT.smooth(y), AR_EXACT.smooth(y[:1])
    prior, centre, spread = first.sd[0, 0] ** 2, exact.mean[1, 0], exact.sd[1, 0] ** 2 + 0.49
    if model is STAGED:
        # The state of a row is then (half, x), whose density the paper's sum takes whole.
        half = np.linspace(-8, 8, 801)[:, None]
        x = half.T
        second = stats.norm.pdf(x, half, 0.29**0.5)
        masses = stats.norm.pdf(half, 0.8 * first.mean[0, 0], (0.64 * prior + 0.2) ** 0.5)
        masses = (masses * second**2 * stats.norm.pdf(y[1], x, 0.9)).sum(axis=1)
        centre = np.average(half[:, 0], weights=masses)
        spread = np.cov(half[:, 0], aweights=masses, ddof=0) + 0.2
    limit = (first.mean[0, 0] / prior + 0.8 * centre / spread) / (1 / prior + 0.64 / spread)
    means = moments(model, {"y": y}, method)[0][:, 0, 0]
    assert_mean(means, limit, 5 / 1500)
    assert abs(means.mean() - exact.mean[0, 0]) > 0.2
    assert warning_codes(result("smooth", model, {"y": y}, method)) == ["biased_method"]
    assert not result("smooth", model, {"y": y}, {**method, "as_published": False})["warnings"]


@pytest.mark.parametrize("lag", [0, 1, 2, 5, 10, 21, 22, 1000])
@pytest.mark.parametrize("at_once", [0, 100, 10**6])
def test_fixed_lag_carries_the_weights_back_along_the_lineage(lag, at_once, monkeypatch):
    monkeypatch.setattr(fixed_lag, "_PARTICLE_STEPS_AT_ONCE", at_once)
    job = prepared("smooth", AR, DATA, {"name": "fixed_lag", "particles": 19, "lag": lag})
    cloud, states, filtered = history(job)
    assert 0.2 < cloud.records[:, RESAMPLED].mean() < 0.9
    weights = []
    for row in range(len(states)):
        latest, index = min(row + lag, len(states) - 1), np.arange(19)
        for step in range(latest, row, -1):
            index = cloud.ancestors[step, index] if cloud.records[step, RESAMPLED] else index
        weights.append(np.bincount(index, filtered[latest], 19))
    assert_weighted(job, states, weights)


def test_fixed_lag_conditions_on_the_lag_alone_and_needs_no_transition_density():
    y = AR_DATA["y"]
    mean, _ = moments(NO_DENSITY, AR_DATA, {"name": "fixed_lag", "lag": 1})
    assert_mean(mean, [AR_EXACT.smooth(y[: row + 2]).mean[row] for row in range(len(y))])


@pytest.mark.parametrize(
    ("method", "rows"),
    [({"name": "fixed_lag", "particles": 5000}, 1000), ({"name": "ffbsm", "particles": 3000}, 3)],
)
def test_memory_is_neither_the_whole_history_nor_all_pairs(method, rows):
    job = prepared("smooth", AR, {"y": np.zeros(rows)}, method)
    engine.run(job)
    tracemalloc.start()
    engine.run(job)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2 * job.method.cost(job.problem).memory_bytes < 10 * 2**20


def test_replicates_are_separate_units_pooled_as_a_mixture():
    case = CASES["gaps"]
    job = prepared("smooth", AR, AR_DATA, {"name": "ffbsm", "particles": 50, "replicates": 200})
    assert len(engine.plan(job)) == 200
    found = engine.run(job).result
    # Three standard errors of 200 runs, and the bias of 50 particles.
    assert found["states"]["x"]["mean"] == pytest.approx(case.mean[:, 0], abs=0.06)
    assert found["states"]["x"]["sd"] == pytest.approx(np.sqrt(case.variance[:, 0]), abs=0.05)
    assert found["diagnostics"]["distinct_particles"] == [10_000] * 8
    assert found["log_likelihood_se"] < 0.1


def test_a_long_lag_with_few_particles_is_reported():
    data = {"y": np.sin(np.arange(300))}
    method = {"name": "fixed_lag", "particles": 300}
    assert warning_codes(result("smooth", AR, data, {**method, "lag": 200})) == ["collapsed_paths"]
    assert not result("smooth", AR, data, {**method, "lag": 2})["warnings"]


@pytest.mark.parametrize("name", ["tanizaki", "two_filter"])
def test_draws_that_never_meet_are_an_error_with_a_remedy(name):
    model = one_state(transition="Uniform(x[t-1], x[t-1] + 1e-9)")
    with pytest.raises(JobError, match="Use more particles, or ffbsi"):
        result("smooth", model, DATA | {"y": [np.nan] * 23}, {"name": name, "particles": 30})
