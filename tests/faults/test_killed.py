"""kill -9 of each part of `backsim serve` while both cores compute."""

import re
import time

import httpx
import pytest

from tests.faults.watching import assert_resumed, await_checkpoints, freeze_a_holder, short_chains
from tests.service.jobs import assert_same_bits, lasting, one_filter, smoothing, tiny
from tests.stack import BRISK, Lab, Server, family, is_alive, kill, until


@pytest.fixture(scope="module")
def server(module_lab: Lab) -> Server:
    return module_lab.serve(**BRISK)


def start(server: Server, job: dict, units: int = 2, slices: int = 3) -> str:
    job_id = server.api.submit(job)
    await_checkpoints(server.redis, job_id, units, slices)
    return job_id


def test_chains_survive_a_killed_pool_child(server):
    job_id = start(server, short_chains())
    kill([freeze_a_holder(server.redis, job_id)])
    assert_same_bits(server.api.outcome(job_id), short_chains())
    assert_resumed(server.log, job_id, slices_lost=2)
    assert re.search(f"job={job_id} unit=. was dropped", server.log)
    assert server.api.metric("backsim_leases_expired_total") >= 1


def test_a_long_filter_resumes_from_its_checkpoint(server):
    job = lasting(1.5, one_filter, 20_000)
    job_id = start(server, job, units=1)
    kill([freeze_a_holder(server.redis, job_id)])
    assert_same_bits(server.api.outcome(job_id), job)
    assert_resumed(server.log, job_id, slices_lost=1)


def test_smoothing_loses_only_the_units_in_flight(server):
    job = lasting(3, smoothing, 2000)
    job_id = start(server, job, units=1, slices=1)
    kill([freeze_a_holder(server.redis, job_id)])
    assert_same_bits(server.api.outcome(job_id), job)
    assert_resumed(server.log, job_id, slices_lost=1)


@pytest.mark.parametrize("with_pool", [True, False], ids=["whole", "parent alone"])
def test_chains_survive_a_killed_worker(server, with_pool):
    job_id = start(server, short_chains())
    worker = family(server.child("backsim_worker"))
    kill(worker if with_pool else worker[:1])
    assert_same_bits(server.api.outcome(job_id), short_chains())
    assert_resumed(server.log, job_id, slices_lost=2)
    assert not any(map(is_alive, worker))


def test_chains_do_not_notice_a_killed_api(server):
    job_id = start(server, short_chains())
    kill([server.child("backsim_service")])
    # A new connection waits for the new process, instead of being refused.
    assert httpx.get(f"{server.url}/healthz", timeout=60, trust_env=False).status_code == 200
    assert_same_bits(server.api.outcome(job_id), short_chains())
    assert_resumed(server.log, job_id, slices_lost=0)


def test_chains_and_a_job_just_accepted_survive_a_killed_redis(server):
    job_id = start(server, short_chains())
    redis = server.child("valkey-server")
    just_accepted = server.api.submit(tiny())
    kill([redis])
    assert_same_bits(server.api.outcome(job_id), short_chains())
    assert_same_bits(server.api.outcome(just_accepted), tiny())
    assert_resumed(server.log, job_id, slices_lost=2)


def test_everything_killed_at_once_resumes_within_30_seconds_at_the_defaults(lab):
    job = lasting(4, one_filter, 20_000)
    first = lab.serve(log_level="DEBUG")
    finished = first.api.submit(tiny())
    first.api.ended(finished)
    job_id = start(first, job, units=1, slices=1)
    first.kill()
    killed_at = time.monotonic()

    second = lab.serve(log_level="DEBUG")
    second.says(rf"job={job_id} unit=\d slice=[1-9]\d* begins")
    assert time.monotonic() - killed_at < 30
    assert_same_bits(second.api.outcome(job_id), job)
    assert_same_bits(second.api.outcome(finished), tiny())
    assert_resumed(lab.log, job_id, slices_lost=1)


def test_a_killed_supervisor_takes_its_processes_with_it(lab):
    server = lab.serve(workers=1)
    job_id = server.api.submit(tiny())
    everyone = family(server.process)
    kill(everyone[:1])
    until(lambda: not any(map(is_alive, everyone)), seconds=10)
    assert lab.serve(workers=0).api.job(job_id)["id"] == job_id
