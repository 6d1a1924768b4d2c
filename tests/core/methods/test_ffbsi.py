import numpy as np
import pytest
from scipy import stats

from backsim_core import engine
from backsim_core.algorithms.smoothing.history import Progress
from backsim_core.errors import JobError
from backsim_core.numerics.streams import new_stream
from tests.core.models import AR, AR_DATA, one_state
from tests.core.support import assert_frequencies, assert_mean, prepared, result

UNBOUNDED = one_state().replace(
    "x ~ Normal(x[t-1], 1)", "w ~ Uniform(1, 2)\n x ~ Normal(x[t-1], w + x[t-1]^2 / 9)"
)


def walked(model, method, trajectories):
    """A two-row pass's cloud, and how often each pair of its particles was drawn."""
    job = prepared("smooth", model, {"y": [1, 2]}, {"name": "ffbsi", **method})
    forward = job.method.forward_pass(job.problem, job.method.particles, 2, keeps_lineage=True)
    sampler = job.method.sampler(forward, trajectories)
    sampler.run(new_stream(1), new_stream(2), Progress(lambda share: None, 0))
    size, output = forward.cloud.size, sampler.output()
    first, second = output["origins"]
    np.testing.assert_equal(output["paths"][0, 0], forward.particles_at(0)[0, first])
    return forward.cloud, np.bincount(first * size + second, minlength=size**2).reshape(size, size)


@pytest.mark.parametrize(
    "method",
    [
        {"backward": "adaptive"},
        {"backward": "exhaustive"},
        {"backward": "rejection"},
        {"backward": "early_stopping", "trials": 2},
    ],
    ids=lambda method: method["backward"],
)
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
def test_backward_draws_have_the_enumerated_frequencies(transition, log_density, count, method):
    model = one_state("Uniform(1, 3)", transition, "Normal(x, 2)")
    cloud, counts = walked(model, {**method, "particles": count, "ess_threshold": 1}, 200_000)
    (old, old_weights), (new, new_weights) = cloud.particles[:, :, :count]
    kernel = np.exp(old_weights[:, None] + log_density(old[:, None], new))
    exact = kernel / kernel.sum(axis=0) * np.exp(new_weights) / np.exp(new_weights).sum()
    assert_frequencies(counts, exact)


@pytest.mark.parametrize("moves", [1, 4])
@pytest.mark.parametrize("count", [3, 70])
def test_mh_draws_have_the_frequencies_of_their_chain_from_the_true_parent(count, moves):
    method = {"backward": "mh", "steps": moves, "particles": count, "ess_threshold": 1}
    cloud, counts = walked(AR, method, 200_000)
    (old, old_weights), (new, new_weights) = cloud.particles[:, :, :count]
    proposal, exact = np.exp(old_weights) / np.exp(old_weights).sum(), np.zeros((count, count))
    for child, state in enumerate(new):
        link = stats.norm.pdf(state, 0.8 * old, 0.7)
        chain = proposal * np.minimum(1, link / link[:, None])
        chain += np.diag(1 - chain.sum(axis=1))
        np.testing.assert_allclose(proposal * link @ chain, proposal * link)
        exact[:, child] = np.linalg.matrix_power(chain, moves)[cloud.ancestors[1, child]]
    assert_frequencies(counts, exact * np.exp(new_weights) / np.exp(new_weights).sum())


@pytest.mark.parametrize("trials", [1, 3])
@pytest.mark.parametrize("trajectories", [1, 1000])
def test_early_stopping_gives_each_draw_its_count_of_trials(trials, trajectories):
    """Here x is 0 or 1 whatever came before, so under a bound of 1 half of all trials pass."""
    model = one_state("Bernoulli(0.5)", "Bernoulli(where(x[t-1] < 2, 0.5, 0))")
    method = {"backward": "early_stopping", "trials": trials, "trajectories": trajectories}
    data = {"y": [np.nan] * (1 + 5000 // trajectories)}
    found = result("smooth", model, data, {"name": "ffbsi", "particles": 20, **method})
    stopped = round(5000 * found["diagnostics"]["exhaustive_share"])
    assert_frequencies([stopped, 5000 - stopped], [0.5**trials, 1 - 0.5**trials])


@pytest.mark.parametrize(("backward", "share"), [("rejection", 0), ("exhaustive", 1)])
def test_the_pure_samplers_never_switch(backward, share):
    model = one_state(transition="Normal(x[t-1], 0.001)")
    method = {"name": "ffbsi", "backward": backward, "particles": 100}
    assert result("smooth", model, AR_DATA, method)["diagnostics"]["exhaustive_share"] == share


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        (UNBOUNDED, {"backward": "rejection"}, "no bound is known.*'adaptive'"),
        (AR, {"steps": 5}, "'steps' only when 'backward' is 'mh'"),
        (AR, {"backward": "mh", "trials": 5}, "'trials' only when"),
        (AR, {"trajectories": 2, "replicates": 3}, "at least as many"),
    ],
)
def test_options_that_cannot_apply_are_refused(model, method, message):
    with pytest.raises(JobError, match=message):
        prepared("smooth", model, AR_DATA, {"name": "ffbsi", **method})


def test_a_density_with_no_bound_is_weighed_exhaustively():
    data, method = {"y": [1.0, -1.0]}, {"name": "ffbsi", "particles": 2000, "trajectories": 500}
    runs = [result("smooth", UNBOUNDED, data, method, seed) for seed in range(20)]
    assert runs[0]["diagnostics"]["exhaustive_share"] == 1
    x, w = np.linspace(-7, 7, 701)[:, None], np.linspace(1.005, 1.995, 100)
    masses = (
        stats.norm.pdf(x) * stats.norm.pdf(x, 1) * stats.norm.pdf(-1, x, np.hypot(1, w + x**2 / 9))
    )
    assert_mean([run["states"]["x"]["mean"][0] for run in runs], (x * masses).sum() / masses.sum())


def test_adaptive_stopping_follows_the_acceptance_rate():
    def exhaustive_share(sd):
        model = one_state(transition=f"Normal(x[t-1], {sd})")
        return result("smooth", model, {"y": [0.0] * 5}, {"name": "ffbsi", "particles": 1000})[
            "diagnostics"
        ]["exhaustive_share"]

    assert exhaustive_share(1) < 0.01
    assert exhaustive_share(0.0001) > 0.9


@pytest.mark.parametrize("replicates", [None, 1])
def test_a_large_backward_pass_is_split_into_batches(replicates):
    method = {"name": "ffbsi", "particles": 200, "trajectories": 10_001, "replicates": replicates}
    job = prepared("smooth", AR, {"y": np.zeros(100)}, method)
    assert len(engine.plan(job)) == 8
    paths = engine.run(job).arrays["states/x"]
    assert len(np.unique(paths, axis=0)) == 10_001
    assert (
        len(np.unique(paths[:, 50])) > 200
        if replicates is None
        else len(np.unique(paths[:, 50])) <= 200
    )
