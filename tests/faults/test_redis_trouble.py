"""Redis down, frozen or full: the API says so quickly, and no accepted job is lost."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tests.faults.watching import assert_resumed, short_chains, slices_stored
from tests.service.jobs import assert_same_bits, problem, tiny, varve
from tests.stack import BRISK, Lab, Server, kill, until


@pytest.fixture(scope="module")
def server(module_lab: Lab) -> Server:
    return module_lab.serve(**BRISK, redis_timeout_seconds=1, storage_wait_seconds=4)


@pytest.fixture(autouse=True)
def ready(server: Server) -> None:
    until(lambda: server.api.get("/readyz").status_code == 200)


@contextmanager
def down(server: Server) -> Iterator[None]:
    server.process.suspend()  # or it would restart Redis at once
    kill([server.child("valkey-server")])
    try:
        yield
    finally:
        server.process.resume()


@contextmanager
def frozen(server: Server) -> Iterator[None]:
    redis = server.child("valkey-server")
    redis.suspend()
    try:
        yield
    finally:
        redis.resume()


@contextmanager
def memory_used(server: Server, share: float) -> Iterator[None]:
    """Lower Redis's limit until this share of it is in use."""
    server.redis.set("ballast", bytes(20_000_000))
    before = server.redis.config_get("maxmemory")["maxmemory"]
    server.redis.config_set("maxmemory", int(server.redis.info()["used_memory"] / share))
    try:
        yield
    finally:
        server.redis.config_set("maxmemory", before)
        server.redis.delete("ballast")


def assert_try_later(response, code: str) -> None:
    problem(response, 503, code)
    assert int(response.headers["Retry-After"]) >= 1


@pytest.mark.parametrize("outage", [down, frozen])
def test_an_outage_longer_than_a_lease_gets_503s_and_costs_no_work(server, outage):
    api = server.api
    job_id = api.submit(short_chains())
    until(lambda: slices_stored(server.redis, job_id) >= 2)
    key = {"Idempotency-Key": outage.__name__}
    submitted = api.metric("backsim_jobs_submitted_total")

    with outage(server), ThreadPoolExecutor(100) as threads:
        started = time.monotonic()
        posts = threads.map(lambda _: api.post("/v1/jobs", json=tiny(), headers=key), range(100))
        for response in posts:
            assert_try_later(response, "storage_unavailable")
        assert time.monotonic() - started < 8  # not 100 timeouts, one after another
        for path in (f"/v1/jobs/{job_id}", f"/v1/jobs/{job_id}/result", "/v1/jobs", "/readyz"):
            assert_try_later(api.get(path), "storage_unavailable")
        assert_try_later(api.post("/v1/jobs", json=tiny()), "storage_unavailable")
        assert api.get("/healthz").status_code == 200
        assert api.metric("backsim_redis_up") == 0
        time.sleep(max(0, started + 1.5 * BRISK["lease_seconds"] - time.monotonic()))

    assert_same_bits(api.outcome(job_id), short_chains())
    assert_resumed(server.log, job_id, slices_lost=0)
    retried = api.post("/v1/jobs", json=tiny(), headers=key).json()["id"]
    assert_same_bits(api.outcome(retried), tiny())
    # The request with no key may have reached a frozen Redis, which then stored it.
    assert api.metric("backsim_jobs_submitted_total") - submitted in (1, 2)


def test_a_nearly_full_redis_refuses_new_work_and_finishes_the_old(server):
    job_id = server.api.submit(tiny())
    server.api.ended(job_id)
    job = varve("sample", 30, name="pgas", particles=4000, chains=2, warmup=0, draws=500)
    running = server.api.submit(job)
    listed = server.api.get("/v1/jobs").json()["jobs"]
    with memory_used(server, 0.82):
        assert_try_later(server.api.post("/v1/jobs", json=tiny()), "storage_full")
        assert_try_later(server.api.post("/v1/datasets", content=b"y\n1\n"), "storage_full")
        assert len(server.api.get("/v1/jobs").json()["jobs"]) == len(listed)
        assert_same_bits(server.api.outcome(running), job)
    assert_same_bits(server.api.outcome(server.api.submit(tiny())), tiny())


def test_a_full_redis_pauses_jobs_and_still_lets_users_read_and_delete(server):
    finished = server.api.submit(tiny())
    server.api.ended(finished)
    worker = server.child("backsim_worker")
    job_id = server.api.submit(short_chains())
    with memory_used(server, 1.5):
        server.says(f"job={job_id} is waiting for Redis")
        assert_try_later(server.api.post("/v1/jobs", json=tiny()), "storage_full")
        assert_same_bits(server.api.outcome(finished), tiny())
        assert server.api.delete(f"/v1/jobs/{finished}").status_code == 204
    assert_same_bits(server.api.outcome(job_id), short_chains())
    assert server.child("backsim_worker") == worker


def test_a_job_that_never_finds_room_fails_and_says_why(server):
    job_id = server.api.submit(short_chains())
    with memory_used(server, 1.5):
        error = server.api.ended(job_id)["error"]
    assert error["code"] == "storage_full"
    assert "Delete finished jobs" in error["message"]
    assert_same_bits(server.api.outcome(server.api.submit(tiny())), tiny())
