"""A seed fixes every bit of a result, whoever computes it."""

import itertools

import numpy as np
import pytest

import backsim
from backsim._fields import plain_job
from backsim_core import engine
from backsim_core.limits import Limits
from backsim_core.methods.request import parse_request
from tests.client.jobs import MODEL, PARAMETERS, VARVE, numbers

KNOWN = {"model": MODEL, "data": VARVE / "data.csv", "parameters": PARAMETERS, "seed": 2**63 + 5}
CHAINS = {"name": "pgas", "particles": 20, "chains": 4, "warmup": 50, "draws": 100}
JOBS = {
    "simulate": KNOWN | {"method": {"trajectories": 200}},
    "filter": KNOWN | {"method": {"particles": 20_000, "replicates": 4}},
    "smooth": KNOWN | {"method": {"particles": 1000, "trajectories": 4000}},
    "sample": KNOWN | {"parameters": None, "method": CHAINS},
}


@pytest.fixture(scope="module")
def one_worker_url(module_lab):
    # Its short slices also cut the units in other places than the shared server's do.
    return module_lab.serve(workers=1, slice_seconds=0.02, warm_up=False).url


def bits(result):
    arrays = {name: (a.dtype, a.shape, a.tobytes()) for name, a in result.arrays.items()}
    return numbers(result.to_dict()), arrays


@pytest.mark.parametrize("task", JOBS)
def test_one_worker_two_workers_and_this_process_agree(task, server_url, one_worker_url):
    job = JOBS[task] | {"task": task}
    submitted = [backsim.Client(url).submit(**job) for url in (one_worker_url, server_url)]
    here = backsim.run(**job)
    assert here.arrays
    for remote in submitted:
        # Compared apart from the assertion, whose report on megabytes would take minutes.
        is_identical = bits(remote.result()) == bits(here)
        assert is_identical
    assert backsim.run(**job | {"seed": 6}).states["x"]["mean"][0] != here.states["x"]["mean"][0]


@pytest.mark.parametrize("task", ["filter", "smooth", "sample"])
def test_those_jobs_are_large_enough_to_be_shared_among_workers(task):
    request = parse_request(plain_job(JOBS[task] | {"task": task}))
    assert len(engine.plan(engine.prepare(request, Limits()))) > 1


def test_chains_differ_from_one_another(server_url):
    job = JOBS["sample"] | {"task": "sample", "start": PARAMETERS}
    arrays = backsim.Client(server_url).submit(**job).result().arrays
    for first, second in itertools.combinations(range(4), 2):
        for name in ("parameters/phi", "parameters/tau", "states/x"):
            assert not np.any(arrays[name][first] == arrays[name][second])


def test_a_drawn_seed_is_reported_and_repeats_the_run(server_url):
    job = JOBS["simulate"] | {"task": "simulate", "seed": None}
    drawn = backsim.Client(server_url).submit(**job).result()
    is_identical = bits(backsim.run(**job | {"seed": drawn.seed})) == bits(drawn)
    assert is_identical
