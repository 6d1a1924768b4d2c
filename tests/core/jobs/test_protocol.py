"""What every method owes its drivers."""

import io
import json

import numpy as np
import pytest

from backsim_core.jobs import engine
from backsim_core.jobs.protocol import Abandoned, Budget, Timing
from backsim_core.jobs.registry import METHODS
from backsim_core.jobs.request import EXAMPLE_JOBS, JobRequest, parse_request
from tests.core.models import one_state
from tests.core.support import prepared

MODEL = one_state(
    transition="StudentT(4, a * x[t-1], b)",
    head="parameters:\n a ~ Uniform(0, 1)\n b ~ Gamma(2, rate=2)",
)
DATA, KNOWN = {"y": np.sin(np.arange(40))}, {"a": 0.5, "b": 1}
LINEAR = MODEL.replace("StudentT(4, ", "Normal(")
FINITE = MODEL.replace("Normal(0, 1)", "Bernoulli(a)").replace(
    "StudentT(4, a * x[t-1], b)", "Bernoulli(logistic(b * x[t-1]))"
)
SWITCHING = """
parameters:
  a ~ Uniform(0, 1)
  b ~ Gamma(2, rate=2)
initial:
  s ~ Bernoulli(0.5)
  x ~ Normal(0, 1)
transition:
  s ~ Bernoulli(0.2 + 0.5 * s[t-1])
  x ~ Normal(a * x[t-1], b + s)
observation:
  y ~ Normal(x, 1)
"""
MODELS = {"kalman_mh": LINEAR, "kalman_gibbs": LINEAR, "kalman": LINEAR, "forward_backward": FINITE}
"""For the methods that need structure."""
BRIEF = {"particles": 5, "chains": 2, "warmup": 40, "draws": 21}
QUICK_FIT = {"starts": 2, "tolerance": 0.3}
MODELS |= dict.fromkeys(("kalman_ml", "kalman_em"), LINEAR)
JOBS = [
    *(
        ("fit", {"name": name, **QUICK_FIT}, {"a": 0.5})
        for name in ("psaem", "psem", "gradient", "if2", "kalman_ml", "kalman_em")
    ),
    ("filter", {"name": "rb_particle_filter", "particles": 3001, "replicates": 3}, KNOWN),
    ("smooth", {"name": "rb_ffbsi", "particles": 50, "trajectories": 9, "replicates": 2}, KNOWN),
    ("sample", {"name": "pmmh", "marginalize": True, **BRIEF}, {}),
    ("sample", {"name": "pgas", "marginalize": True, **BRIEF}, {}),
    ("sample", {"name": "kalman_mh", "chains": 2, "warmup": 40, "draws": 21}, {}),
    ("sample", {"name": "kalman_gibbs", "chains": 2, "warmup": 40, "draws": 21}, {}),
    ("smooth", {"name": "forward_backward", "trajectories": 5}, KNOWN),
    ("sample", {"name": "pg", **BRIEF}, {}),
    ("sample", {"name": "pgbs", **BRIEF}, {}),
    ("sample", {"name": "pgrbs", "block": 2, **BRIEF}, {}),
    ("sample", {"name": "pmmh", "correlation": 0.9, "states": "weighted", **BRIEF}, {}),
    ("smooth", {"name": "pimh", "states": "backward", **BRIEF}, KNOWN),
    ("smooth", {"name": "kalman", "trajectories": 5}, KNOWN),
    ("simulate", {"name": "simulate", "trajectories": 5}, KNOWN),
    ("filter", {"name": "particle_filter", "particles": 30_001, "replicates": 3}, KNOWN),
    ("filter", {"name": "particle_filter", "particles": 13, "replicates": 4}, KNOWN),
    ("smooth", {"name": "ffbsi", "particles": 100, "trajectories": 50, "replicates": 2}, KNOWN),
    *(
        ("smooth", {"name": name, "particles": 50, "replicates": 2}, KNOWN)
        for name in ("ffbsm", "mh_marginal", "tanizaki", "two_filter", "fixed_lag", "genealogy")
    ),
    ("smooth", {"name": "mh_ffbp", "particles": 50, "trajectories": 9, "replicates": 2}, KNOWN),
    ("smooth", {"name": "mh_ips", "particles": 50, "trajectories": 9, "replicates": 2}, KNOWN),
    (
        "sample",
        {
            "name": "pgas",
            "particles": 5,
            "chains": 2,
            "warmup": 100,
            "draws": 21,
            "trajectories": 10,
        },
        {},
    ),
]


def model_for(method):
    is_marginal = method.get("marginalize") or method["name"].startswith("rb_")
    return SWITCHING if is_marginal else MODELS.get(method["name"], MODEL)


each_job = pytest.mark.parametrize(
    "job",
    [
        prepared(task, model_for(method), DATA, method, parameters=known)
        for task, method, known in JOBS
    ],
    ids=[method["name"] for _, method, _ in JOBS],
)


def stored(arrays):
    file = io.BytesIO()
    np.savez(file, allow_pickle=False, **arrays)
    return dict(np.load(io.BytesIO(file.getvalue())))


def assert_same(first, second):
    assert {**first.result, "timing": None} == {**second.result, "timing": None}
    np.testing.assert_equal(first.arrays, second.arrays)


def test_every_method_is_covered():
    assert {method["name"] for _, method, _ in JOBS} == set(METHODS)


@each_job
def test_where_slices_end_changes_no_bit(job):
    assert_slicing_changes_no_bit(job)


@pytest.mark.parametrize("auxiliary", [False, True])
def test_a_filters_checkpoint_leaves_out_the_draws_of_substeps(auxiliary):
    model = MODEL.replace("transition:", "transition(substeps=6):").replace("x[t-1]", "x[t-2]")
    job = prepared(
        "filter", model, DATA, {"particles": 30_000, "auxiliary": auxiliary}, parameters=KNOWN
    )
    assert len(engine.advance(job, 0, None, Budget(0)).state["particles"]) == 3
    assert_slicing_changes_no_bit(job)


def assert_slicing_changes_no_bit(job):
    reloaded = engine.prepare(JobRequest.model_validate_json(job.request.model_dump_json()), None)
    outputs = {}
    for index in reversed(range(len(engine.plan(job)))):
        slices = [engine.advance(reloaded, index, None, Budget(0))]
        while slices[-1].state is not None:
            slices.append(engine.advance(reloaded, index, stored(slices[-1].state), Budget(0)))
        assert [made.progress for made in slices] == sorted(made.progress for made in slices)
        outputs[index] = [stored(made.output) for made in slices]
    assert_same(
        engine.conclude(reloaded, [outputs[key] for key in sorted(outputs)], Timing()),
        engine.run(job),
    )


@each_job
def test_a_slice_can_be_abandoned(job):
    with pytest.raises(Abandoned):
        engine.advance(job, 0, None, Budget(1e9, abandoned=lambda: True))


@pytest.mark.parametrize("fields", EXAMPLE_JOBS.values(), ids=EXAMPLE_JOBS)
def test_the_reported_seed_and_method_reproduce_the_result(fields):
    options = {key: value for key, value in fields["method"].items() if key != "name"}
    first = engine.run(
        engine.prepare(parse_request({**fields, "method": options, "seed": None}), None)
    )
    reported = json.loads(json.dumps(first.result, allow_nan=False))
    again = {**fields, "method": reported["method"], "seed": reported["seed"]}
    assert_same(first, engine.run(engine.prepare(parse_request(again), None)))
