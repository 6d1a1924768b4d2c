"""Stopping a server, cancelling a job, and sharing the cores."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from backsim_service.stack import temporary_stack
from tests.faults.watching import (
    assert_resumed,
    cpu_seconds,
    holders,
    short_chains,
    slices_stored,
)
from tests.service.jobs import assert_same_bits, chains, endless, lasting, tiny, varve
from tests.stack import Api, Lab, Server, family, is_alive, send, until

LONG_SMOOTHING = varve("smooth", 2000, name="ffbsi", particles=50_000, trajectories=20_000)
LONG_FILTER = varve("filter", 50_000, name="particle_filter", particles=200_000)


def test_sigterm_drains_in_seconds_and_loses_no_work(lab):
    # No slice would end by itself and no lease would run out, so only draining can pass.
    settings = {"slice_seconds": 3600, "lease_seconds": 3600, "log_level": "DEBUG"}
    first = lab.serve(**settings)
    job_id = first.api.submit(short_chains())
    first.api.under_way(job_id)
    everyone = family(first.process)
    with ThreadPoolExecutor(1) as threads:
        waiting = threads.submit(first.api.get, f"/v1/jobs/{job_id}?wait=50")
        time.sleep(0.2)
        first.popen.terminate()
        assert first.popen.wait(10) == 0
        assert waiting.result().json()["status"] == "running"
    assert not any(map(is_alive, everyone))
    assert "Traceback" not in first.log

    second = lab.serve(**settings, workers=1)
    assert_same_bits(second.api.outcome(job_id), short_chains())
    assert_resumed(lab.log, job_id, slices_lost=0)


def test_ctrl_c_hands_back_work_that_has_no_checkpoint_and_leaves_no_process(lab):
    first = lab.serve(lease_seconds=3600, drain_seconds=0.5)
    job_id = first.api.submit(LONG_SMOOTHING)
    until(lambda: holders(first.redis, job_id))
    everyone = family(first.process)
    first.popen.send_signal(signal.SIGINT)
    assert first.popen.wait(10) == 0
    assert not any(map(is_alive, everyone))
    assert "Traceback" not in first.log

    second = lab.serve(workers=0)
    assert second.api.job(job_id)["status"] == "running"
    assert second.api.metric("backsim_units_running") == 0


def test_a_worker_whose_pool_hangs_still_stops_and_leaves_no_folder(lab, tmp_path):
    folder = tmp_path / "temporary"
    folder.mkdir()
    own_folder = f"import tempfile; tempfile.tempdir = {str(folder)!r}"
    worker = lab.worker(lab.stock_redis(), own_folder, drain_seconds=0, warm_up=0)
    worker.says("Worker ready")
    everyone = family(worker.process)
    send(everyone[1:], signal.SIGSTOP)
    worker.popen.terminate()
    assert worker.popen.wait(20) == 0
    until(lambda: not any(map(is_alive, everyone)), seconds=10)
    assert not list(folder.iterdir())


@pytest.fixture(scope="module")
def unsliced(module_lab: Lab) -> Server:
    """No slice ends by itself here, so only a cancellation can free the cores."""
    return module_lab.serve(slice_seconds=3600)


@pytest.mark.parametrize(
    "job", [endless(), LONG_FILTER, LONG_SMOOTHING], ids=lambda job: job["task"]
)
def test_cancel_frees_the_cores_within_a_second(unsliced, job):
    server = unsliced
    job_id = server.api.submit(job)
    server.api.under_way(job_id)
    assert server.api.cancel(job_id)["status"] == "cancelled"
    time.sleep(1)
    pool = server.child("backsim_worker").children()
    before = cpu_seconds(pool)
    time.sleep(0.4)
    assert cpu_seconds(pool) - before < 0.05
    assert not server.redis.exists(f"backsim:job:{job_id}:work")
    assert_same_bits(server.api.outcome(server.api.submit(tiny())), tiny())


def test_a_short_job_passes_hours_of_chains(server):
    job = lasting(1, chains, 200)
    ahead = [server.api.submit(endless(32)) for _ in range(2)]
    try:
        until(lambda: all(slices_stored(server.redis, job_id) for job_id in ahead))
        before = sum(slices_stored(server.redis, job_id) for job_id in ahead)
        outcome = server.api.outcome(server.api.submit(job))
        passed = sum(slices_stored(server.redis, job_id) for job_id in ahead) - before
    finally:
        for job_id in ahead:
            server.api.cancel(job_id)
    assert_same_bits(outcome, job)
    assert passed <= 12  # slices of 2 s on two workers; first come, first served would be 64


def test_a_temporary_stack_compiles_nothing_before_it_is_ready(monkeypatch, tmp_path):
    monkeypatch.setenv("BACKSIM_CACHE_DIR", str(tmp_path))
    with temporary_stack(workers=1) as url:
        assert Api(url).get("/readyz").is_success
    assert not list(tmp_path.rglob("*.nbc"))


def test_a_temporary_stack_is_private_and_leaves_nothing(monkeypatch, tmp_path):
    monkeypatch.setenv("BACKSIM_API_KEYS", "meant-for-another-server")
    monkeypatch.setenv("BACKSIM_REDIS_URL", f"unix://{tmp_path}/absent.sock")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "redis.py").write_text("raise SystemExit('a user file was imported')")
    before = set(family(psutil.Process()))
    with pytest.raises(KeyboardInterrupt), temporary_stack(workers=1) as url:
        api = Api(url)
        assert_same_bits(api.outcome(api.submit(tiny())), tiny())
        api.under_way(api.submit(endless()))
        started = set(family(psutil.Process())) - before
        [folder] = {process.cwd() for process in started if "valkey" in process.name()}
        raise KeyboardInterrupt
    assert not any(map(is_alive, started))
    assert not os.path.exists(folder)
