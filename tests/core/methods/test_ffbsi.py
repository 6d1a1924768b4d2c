import itertools

import numpy as np
import pytest
from scipy import stats

from backsim_core.errors import JobError, ModelError
from backsim_core.filters.forward_kernels import Mode
from backsim_core.filters.forward_pass import ForwardPass
from backsim_core.jobs import engine
from backsim_core.numerics.streams import new_stream
from backsim_core.smoothers import backward_pass
from tests.core.exact import Linear
from tests.core.models import (
    AR,
    AR_DATA,
    AR_EXACT,
    PLANE,
    PLANE_DATA,
    PLANE_EXACT,
    PLANE_Y,
    one_state,
)
from tests.core.support import assert_frequencies, assert_mean, outcome, prepared, result

# Here the observation reads the previous state, which the exact model carries as a second state.
CHANGE = one_state("Normal(0, 1)", "Normal(0.8 * x[t-1], 0.7)", "Normal(x - x[t-1], 0.6)")
CHANGE_EXACT = Linear(
    [0, 0], np.ones((2, 2)), [[0.8, 0], [1, 0]], [[0.49, 0], [0, 0]], [[1, -1]], 0.36
)
STAGED = AR.replace(
    "x ~ Normal(0.8 * x[t-1], 0.7)",
    "half ~ Normal(0.8 * x[t-1], var=0.2)\n  x ~ Normal(half, var=0.29)",
)


@pytest.mark.parametrize(
    ("model", "data", "exact"),
    [
        (AR, AR_DATA, AR_EXACT.smooth(AR_DATA["y"])),
        (STAGED, AR_DATA, AR_EXACT.smooth(AR_DATA["y"])),
        (CHANGE, AR_DATA, CHANGE_EXACT.smooth(AR_DATA["y"])),
        (PLANE, PLANE_DATA, PLANE_EXACT.smooth(PLANE_Y)),
        (AR, {"y": [1.0]}, AR_EXACT.smooth([1.0])),
        (AR, {"y": [1.0, -1.0]}, AR_EXACT.smooth([1.0, -1.0])),
    ],
    ids=["gaps", "staged draws", "observed change", "two states", "one row", "two rows"],
)
def test_means_and_covariances_between_all_rows_are_exact(model, data, exact):
    method = {"particles": 10_000, "trajectories": 3000}
    runs = [outcome("smooth", model, data, method, seed).arrays for seed in range(20)]
    size = len(runs[0])
    gaps = np.array([np.stack(list(run.values()), axis=-1) for run in runs]) - exact.mean[:, :size]
    assert_mean(gaps.mean(axis=1), 0)
    assert_mean(np.einsum("smti,smrj->stirj", gaps, gaps) / 3000, exact.cov[:, :size, :, :size])


@pytest.mark.parametrize(
    ("transition", "log_density"),
    [
        ("Normal(x[t-1], 0.4)", lambda old, new: stats.norm(old, 0.4).logpdf(new)),
        ("Normal(x[t-1], 0.2 * x[t-1])", lambda old, new: stats.norm(old, 0.2 * old).logpdf(new)),
        ("Gamma(0.7, rate=1 / x[t-1])", lambda old, new: stats.gamma(0.7, scale=old).logpdf(new)),
        (
            "Uniform(x[t-1] - 0.3, 1.5 * x[t-1])",
            lambda old, new: stats.uniform(old - 0.3, old / 2 + 0.3).logpdf(new),
        ),
    ],
)
@pytest.mark.parametrize("count", [4, 70])
def test_backward_draws_have_the_enumerated_frequencies(transition, log_density, count):
    model = one_state("Uniform(1, 3)", transition, "Normal(x, 2)")
    forward = ForwardPass(prepared("smooth", model, {"y": [1, 2]}).problem, Mode.FILTER, count, 1.0)
    backward = backward_pass.BackwardPass(forward, 200_000)
    backward.run(new_stream(1), new_stream(2), lambda share: None)
    (old, old_weights), (new, new_weights) = forward.cloud.particles[:, :, :count]
    kernel = np.exp(old_weights[:, None] + log_density(old[:, None], new))
    exact = kernel / kernel.sum(axis=0) * np.exp(new_weights) / np.exp(new_weights).sum()
    first, second = backward.walk.paths[:, 0]
    counts = [np.sum(second[first == a] == b) for a, b in itertools.product(old, new)]
    assert_frequencies(counts, exact)


def test_a_density_with_no_bound_is_weighed_exhaustively():
    model = one_state().replace(
        "x ~ Normal(x[t-1], 1)", "w ~ Uniform(1, 2)\n x ~ Normal(x[t-1], w + x[t-1]^2 / 9)"
    )
    data, method = {"y": [1.0, -1.0]}, {"particles": 2000, "trajectories": 500}
    runs = [result("smooth", model, data, method, seed) for seed in range(20)]
    assert runs[0]["diagnostics"]["exhaustive_share"] == 1
    x, w = np.linspace(-7, 7, 701)[:, None], np.linspace(1.005, 1.995, 100)
    masses = (
        stats.norm.pdf(x) * stats.norm.pdf(x, 1) * stats.norm.pdf(-1, x, np.hypot(1, w + x**2 / 9))
    )
    assert_mean([run["states"]["x"]["mean"][0] for run in runs], (x * masses).sum() / masses.sum())


def test_early_stopping_follows_the_acceptance_rate():
    def exhaustive_share(sd):
        model = one_state(transition=f"Normal(x[t-1], {sd})")
        return result("smooth", model, {"y": [0.0] * 5}, {"particles": 1000})["diagnostics"][
            "exhaustive_share"
        ]

    assert exhaustive_share(1) < 0.01
    assert exhaustive_share(0.0001) > 0.9


def test_replaying_the_history_from_checkpoints_changes_no_bit(monkeypatch):
    data = {"y": np.sin(np.arange(50))}
    whole = outcome("smooth", AR, data, {"particles": 300})
    monkeypatch.setattr(backward_pass, "_WHOLE_HISTORY_BYTES", 0)
    np.testing.assert_equal(outcome("smooth", AR, data, {"particles": 300}).arrays, whole.arrays)


@pytest.mark.parametrize("replicates", [None, 1])
def test_a_large_backward_pass_is_split_into_batches(replicates):
    method = {"particles": 200, "trajectories": 20_001, "replicates": replicates}
    job = prepared("smooth", AR, {"y": np.zeros(100)}, method)
    assert len(engine.plan(job)) == 2
    paths = engine.run(job).arrays["states/x"]
    assert len(np.unique(paths, axis=0)) == 20_001
    assert (
        len(np.unique(paths[:, 50])) > 200
        if replicates is None
        else len(np.unique(paths[:, 50])) <= 200
    )


def test_a_transition_with_no_spread_is_refused_or_reported():
    with pytest.raises(ModelError, match="spread must be above zero"):
        prepared("smooth", one_state(transition="Normal(x[t-1], 0)"), AR_DATA)
    with pytest.raises(JobError, match="spread must be above zero"):
        result("smooth", one_state(transition="Normal(x[t-1], max(x[t-1], 0))"), AR_DATA)
