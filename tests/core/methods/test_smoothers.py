"""What holds for every particle smoother."""

import json

import numpy as np
import pytest

from backsim_core import engine
from backsim_core.algorithms.smoothing import history
from backsim_core.errors import JobError, ModelError
from backsim_core.protocol.budget import Abandoned, Budget
from tests.core.models import AR, AR_DATA, one_state
from tests.core.smoothing import NO_DENSITY
from tests.core.support import outcome, prepared, result

NEED_DENSITY = [
    *(
        {"name": "ffbsi", "backward": backward, "trajectories": 50}
        for backward in ("adaptive", "exhaustive", "rejection", "early_stopping", "mh")
    ),
    *({"name": name, "trajectories": 50, "steps": 3} for name in ("mh_ffbp", "mh_ips")),
    {"name": "mh_ffbp", "trajectories": 50, "proposal": "linearized", "auxiliary": True},
    *({"name": name} for name in ("ffbsm", "mh_marginal", "tanizaki", "two_filter")),
]
ALL = [*NEED_DENSITY, {"name": "genealogy", "trajectories": 50}, {"name": "fixed_lag", "lag": 3}]


def each(methods):
    names = [method.get("backward", method["name"]) for method in methods]
    return pytest.mark.parametrize("method", methods, ids=names)


@each(ALL)
@pytest.mark.parametrize("rows", [5, 49, 50])
def test_replaying_the_history_from_checkpoints_changes_no_bit(method, rows, monkeypatch):
    job = prepared("smooth", AR, {"y": np.sin(np.arange(rows))}, {**method, "particles": 70})
    whole, shares = engine.run(job), []
    monkeypatch.setattr(history, "_WHOLE_HISTORY_BYTES", 0)
    assert history.steps_kept(job.problem, job.method.particles) < rows
    replayed = engine.run(job, shares.append)
    np.testing.assert_equal(replayed.arrays, whole.arrays)
    assert {**replayed.result, "timing": None} == {**whole.result, "timing": None}
    assert shares == sorted(shares)
    assert shares[0] >= 0 and shares[-1] == 1


@each(ALL)
def test_any_small_job_gives_ordered_finite_summaries_and_reproduces(method):
    random = np.random.default_rng(5)
    model = one_state("Gamma(2, rate=1)", "LogNormal(log(x[t-1] + 1), 0.5)", "Poisson(x)")
    for seed in range(12):
        rows = random.integers(1, 7)
        data = {"y": np.where(random.random(rows) < 0.3, np.nan, random.poisson(2, rows))}
        sizes = {"particles": int(random.choice([1, 2, 7, 17, 65])), "ess_threshold": seed % 3 / 2}
        found = result("smooth", model, data, {**method, **sizes}, seed)
        again = result("smooth", model, data, json.loads(json.dumps(found["method"])), seed)
        assert {**found, "timing": None} == {**again, "timing": None}
        quantiles = np.array(list(found["states"]["x"]["quantiles"].values()))
        assert (np.diff(quantiles, axis=0, prepend=0) >= 0).all()
        ess, distinct = (
            found["diagnostics"][key] for key in ("smoothing_ess", "distinct_particles")
        )
        assert len(ess) == rows
        assert all(1 - 1e-9 <= a <= b + 1e-9 for a, b in zip(ess, distinct, strict=True))


@each([method for method in NEED_DENSITY if method["name"] != "ffbsi"])
def test_a_model_with_no_transition_density_is_refused_with_alternatives(method):
    with pytest.raises(
        JobError, match=r"needs a transition density.*genealogy.*fixed_lag"
    ) as error:
        prepared("smooth", NO_DENSITY, AR_DATA, method)
    assert error.value.code == "method_not_applicable"


@pytest.mark.parametrize("model", [NO_DENSITY, one_state(transition="Normal(x[t-1], 0)")])
@pytest.mark.parametrize("backward", ["rejection", "early_stopping", "mh"])
def test_only_exhaustive_backward_draws_can_do_without_a_density(model, backward):
    with pytest.raises(JobError, match=r"sets 'x' from.*Use the backward 'exhaustive'"):
        prepared("smooth", model, AR_DATA, {"backward": backward})


@each(NEED_DENSITY)
def test_a_transition_with_no_spread_is_refused_or_reported(method):
    if method["name"] != "ffbsi":
        with pytest.raises(ModelError, match="spread must be above zero"):
            prepared("smooth", one_state(transition="Normal(x[t-1], 0)"), AR_DATA, method)
    model = one_state(transition="Normal(x[t-1], max(x[t-1], 0))")
    with pytest.raises(ModelError, match=r"At row \d.*spread must be above zero"):
        outcome("smooth", model, AR_DATA, {**method, "particles": 200})


@each(ALL)
def test_states_that_the_data_rule_out_cause_no_error(method):
    """From a negative state the transition has no meaning, but no observation allows one."""
    model = one_state(
        "Normal(1, 1)", "Normal(x[t-1], sqrt(x[t-1]))", "Bernoulli(where(x > 0, 0.5, 0))"
    )
    found = result("smooth", model, {"y": [1, 1, 1, 1]}, {**method, "particles": 300})
    assert min(found["states"]["x"]["quantiles"]["0.025"]) > 0


@pytest.mark.parametrize(
    "method",
    [
        {"name": "ffbsi", "backward": "rejection"},
        {"name": "ffbsi", "backward": "mh", "steps": 10**9},
        {"name": "mh_ffbp", "steps": 10**9},
        {"name": "mh_ips", "steps": 10**9},
        {"name": "ffbsm", "particles": 300_000},
    ],
    ids=lambda method: method.get("backward", method["name"]),
)
def test_work_that_would_take_hours_can_be_abandoned_within_a_row(method):
    # Rejection's bound is the peak of the observation's density, which no parent comes near.
    model = one_state("Uniform(0, 1)", observation="Normal(x[t-1], 0.01)")
    job = prepared("smooth", model, {"y": [np.nan, 2.0]}, method)
    looks = iter(range(30, -1, -1))
    with pytest.raises(Abandoned):
        engine.advance(job, 0, None, Budget(1e9, abandoned=lambda: next(looks) == 0))
