from itertools import product

import numpy as np
import pytest
from scipy import stats

from backsim_core.algorithms.smoothing.history import Progress
from backsim_core.algorithms.smoothing.mh_smoothers import IpsSampler
from backsim_core.numerics.streams import new_stream
from tests.core.exact import moments
from tests.core.models import AR, AR_DATA, one_state
from tests.core.smoothing import CASES, NO_DENSITY
from tests.core.support import assert_mean, outcome, prepared, result, warning_codes

METHODS = {
    "ffbsi": {"name": "ffbsi"},
    "ffbsi mh": {"name": "ffbsi", "backward": "mh", "steps": 3},
    "mh_ffbp": {"name": "mh_ffbp", "steps": 3},
    "mh_ips": {"name": "mh_ips", "steps": 3},
    "mh_ffbp guided": {"name": "mh_ffbp", "steps": 2, "proposal": "linearized", "auxiliary": True},
    "genealogy": {"name": "genealogy"},
}


def assert_moments(runs, case):
    """`runs` is by independent run, trajectory, row and state."""
    gaps = runs - case.mean
    assert_mean(gaps.mean(axis=1), 0)
    flat = gaps.reshape(*gaps.shape[:2], -1)
    assert_mean(flat.mT @ flat / flat.shape[1], case.cov.reshape(flat.shape[2], -1))


def trajectories(model, data, method, runs=20):
    method = {**method, "particles": 5000, "trajectories": runs * 2000, "replicates": runs}
    paths = np.stack(list(outcome("smooth", model, data, method).arrays.values()), axis=-1)
    return paths.reshape(runs, -1, *paths.shape[1:])


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_means_and_covariances_at_lag_one_and_every_other_are_exact(case, method):
    if case is CASES["discrete"]:
        method = {**method, "proposal": "bootstrap"}
    assert_moments(trajectories(case.model, case.data, method), case)


def test_genealogy_needs_no_transition_density():
    assert_moments(trajectories(NO_DENSITY, AR_DATA, {"name": "genealogy"}), CASES["gaps"])


@pytest.mark.parametrize(
    ("name", "proposal"),
    [
        *product(["gaps", "observed change"], ["bootstrap", "linearized", "model"]),
        ("staged draws", "linearized"),
        ("early start", "linearized"),
        ("discrete", "bootstrap"),
    ],
)
def test_sweeps_reach_the_exact_answer_from_two_particles(name, proposal):
    case = CASES[name]
    model = case.model + "proposal:\n  x ~ StudentT(4, y / 2, 1)\n" * (proposal == "model")
    method = {"name": "mh_ips", "particles": 2, "trajectories": 5000, "steps": 200}
    paths = outcome("smooth", model, case.data, {**method, "proposal": proposal}).arrays["states/x"]
    assert_moments(paths.reshape(100, 50, -1, 1), case)


@pytest.mark.parametrize("proposal", ["bootstrap", "linearized"])
def test_one_sweep_leaves_exact_draws_exact(proposal):
    case, size = CASES["two states"], 50_000
    method = {"name": "mh_ips", "particles": 2, "proposal": proposal}
    job = prepared("smooth", case.model, case.data, method)
    sampler = IpsSampler(job.method.forward_pass(job.problem, job.method.particles), size, 1)
    cov = case.cov.reshape(case.mean.size, -1)
    before = np.random.default_rng(1).multivariate_normal(case.mean.ravel(), cov, size)
    sampler.batch.paths[..., :size] = before.T.reshape(*case.mean.shape, size)
    sampler.sweep(new_stream(1), Progress(lambda share: None, 0))
    after = sampler.batch.paths[..., :size].transpose(2, 0, 1)
    assert np.mean(after.reshape(size, -1) != before) > 0.2
    assert_moments(after.reshape(100, -1, *case.mean.shape), case)


@pytest.mark.parametrize("proposal", ["bootstrap", "linearized"])
def test_backward_proposals_draw_from_their_kernel_given_three_particles(proposal):
    """With no observations, x[2] given a parent and x[3] is normal, and so is x[3] given that."""
    model, size = one_state(), 100_000
    method = {"name": "mh_ffbp", "particles": 3, "steps": 100, "proposal": proposal}
    job = prepared("smooth", model, {"y": [0.5, np.nan, np.nan]}, method)
    forward = job.method.forward_pass(job.problem, job.method.particles, 3, keeps_lineage=True)
    sampler = job.method.sampler(forward, size)
    sampler.run(new_stream(1), new_stream(2), Progress(lambda share: None, 0))
    (parents, log_weights), (_, middle, last) = (
        forward.particles_at(0)[:, :3],
        sampler.batch.paths[:, 0, :size],
    )
    masses = np.exp(log_weights - (last[:, None] - parents) ** 2 / 4)
    masses /= masses.sum(axis=1, keepdims=True)
    centres = (parents + last[:, None]) / 2
    assert_mean(middle - (masses * centres).sum(axis=1), 0)
    assert_mean(middle**2 - (masses * (centres**2 + 0.5)).sum(axis=1), 0)
    assert len(np.unique(middle)) > 0.99 * size


@pytest.mark.parametrize("replicates", [1, 3])
@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_the_diagnostics_count_the_trajectories_own_states(method, replicates):
    method = {**method, "particles": 60, "trajectories": 100, "replicates": replicates}
    found = outcome("smooth", CASES["early start"].model, AR_DATA, method)
    uses = [np.unique(row, return_counts=True)[1] for row in found.arrays["states/x"].T]
    diagnostics = found.result["diagnostics"]
    assert diagnostics["distinct_particles"] == [len(row) for row in uses]
    assert diagnostics["smoothing_ess"] == pytest.approx([100**2 / (row @ row) for row in uses])
    assert len(diagnostics["ess"]) == len(uses)
    assert ("acceptance_rate" in diagnostics) == method["name"].startswith(("ffbsi", "mh_"))


def test_the_acceptance_rate_is_that_of_the_moves():
    """A flat likelihood and one row leave nothing to refuse a move for."""
    found = result("smooth", AR, {"y": [np.nan]}, {"name": "mh_ips", "trajectories": 13})
    assert found["diagnostics"]["acceptance_rate"] == 1


def test_linearized_sweeps_of_a_linear_model_are_gibbs_sweeps():
    case, method = CASES["two states"], {"name": "mh_ips", "proposal": "linearized", "steps": 2}
    assert result("smooth", case.model, case.data, method)["diagnostics"]["acceptance_rate"] == 1


def test_linearized_sweeps_of_a_nonlinear_model_match_quadrature():
    model = one_state("Normal(0, 1)", "Normal(sin(2 * x[t-1]), 0.5)", "Poisson(exp(x))")
    # The first state has two modes, and takes about a thousand sweeps to forget its start.
    method = {"name": "mh_ips", "proposal": "linearized", "particles": 2, "steps": 2000}
    paths = outcome("smooth", model, {"y": [0, 3]}, {**method, "trajectories": 10_000}).arrays
    x = np.linspace(-6, 6, 601)
    masses = (stats.norm.pdf(x) * stats.poisson.pmf(0, np.exp(x)))[:, None] * (
        stats.norm.pdf(x, np.sin(2 * x[:, None]), 0.5) * stats.poisson.pmf(3, np.exp(x))
    )
    first, second = moments(x, np.array([masses.sum(axis=1), masses.sum(axis=0)]))
    assert_mean(paths["states/x"], first)
    assert_mean(paths["states/x"] ** 2, second)


def test_the_summaries_are_those_of_the_trajectories():
    case = CASES["two states"]
    found = outcome("smooth", case.model, case.data, {"name": "ffbsi", "trajectories": 203})
    for name, summary in found.result["states"].items():
        paths = found.arrays[f"states/{name}"]
        assert summary["mean"] == pytest.approx(paths.mean(axis=0))
        assert summary["sd"] == pytest.approx(paths.std(axis=0, ddof=1))
        for share, quantiles in summary["quantiles"].items():
            assert quantiles == np.quantile(paths, float(share), 0, method="inverted_cdf").tolist()


def test_collapsed_lineages_are_reported_and_backward_simulation_mends_them():
    data = {"y": np.sin(np.arange(400))}
    found = result("smooth", AR, data, {"name": "genealogy", "particles": 200})
    assert warning_codes(found) == ["collapsed_paths"]
    assert "ffbsi" in found["warnings"][0]["message"]
    assert not result("smooth", AR, data, {"name": "ffbsi", "particles": 200})["warnings"]
    assert not result("smooth", AR, data, {"name": "ffbsi", "trajectories": 2})["warnings"]


@pytest.mark.parametrize(("particles", "message"), [(6, "rest on fewer"), (1, "still spreading")])
def test_sweeps_that_leave_distinct_but_bunched_paths_are_reported(particles, message):
    def run(memory):
        model = one_state(transition=f"Normal({memory} * x[t-1], 1)")
        method = {"name": "mh_ips", "particles": particles, "steps": 40, "replicates": 1}
        found = result("smooth", model, {"y": [np.nan] * 100}, method)
        assert min(found["diagnostics"]["smoothing_ess"]) > 500
        return {warning["code"]: warning["message"] for warning in found["warnings"]}

    assert message in run(1)["collapsed_paths"]
    assert "collapsed_paths" not in run(0.3)
