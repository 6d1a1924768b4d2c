"""The store's rules, one step at a time, on a real Redis with no worker."""

from collections.abc import Iterator

import numpy as np
import pytest

from backsim_core.protocol.units import Outcome, Slice
from backsim_service.stack.embedded import embedded_redis
from backsim_worker.store import fleet, jobs, units
from backsim_worker.store.blobs import CHUNK_BYTES, VanishedError
from backsim_worker.store.connection import Store
from tests.service.jobs import chains, store_job, tiny
from tests.stack import is_answering, open_store, until

LONG, ENDED = 3600, -1  # leases


@pytest.fixture
def store(tmp_path) -> Iterator[Store]:
    with embedded_redis(tmp_path, 2**28) as (_, url):
        store = open_store(url, 5)
        until(lambda: is_answering(store.redis))
        yield store


def piece(value: float, size: int = 1, is_last: bool = False) -> Slice:
    arrays = {"value": np.full(size, value)}
    return Slice(None if is_last else arrays, arrays, 0.5)


def claim(store: Store, lease: float = LONG) -> units.Claim:
    taken, _ = units.claim(store, lease)
    assert taken is not None
    return taken


def drop(store: Store) -> units.Claim:
    """Claim a unit and fall silent."""
    taken = claim(store, ENDED)
    fleet.sweep(store, LONG)
    return taken


def status(store: Store, job_id: str) -> str:
    return jobs.find(store, "local", job_id)["status"]


def test_a_holder_that_was_replaced_can_change_nothing(store):
    job_id = store_job(store, tiny())
    stale, current = drop(store), claim(store)
    assert not units.renew(store, stale, LONG, 0.9)
    assert not units.fail(store, stale, "code", "message")
    assert not units.succeed(store, stale, Outcome({}, {}))
    units.release(store, stale)
    units.commit(store, stale, piece(1, is_last=True), LONG)
    with pytest.raises(VanishedError):
        units.commit(store, stale, piece(1, CHUNK_BYTES), LONG)
    assert units.claim(store, LONG)[0] is None

    units.commit(store, current, piece(2), LONG)
    [[output]], _ = units.read_outputs(store, job_id, 1)
    assert output["value"].tolist() == [2]


def test_a_commit_sent_twice_counts_once(store):
    job_id = store_job(store, tiny())
    taken = claim(store)
    for _ in range(2):
        units.commit(store, taken, piece(1), LONG)
    assert len(units.read_outputs(store, job_id, 1)[0][0]) == 1


def test_dying_halfway_through_a_large_commit_keeps_the_last_checkpoint(store, monkeypatch):
    job_id = store_job(store, tiny())
    size = CHUNK_BYTES // 3
    units.commit(store, claim(store), piece(1, size), LONG)
    dying, run = claim(store, ENDED), store.run
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr(store, "run", lambda name, *rest: name != "commit" and run(name, *rest))
        units.commit(store, dying, piece(2, size), LONG)
    fleet.sweep(store, LONG)

    resumed = claim(store)
    assert (units.read_checkpoint(store, resumed)["value"] == 1).all()
    units.commit(store, resumed, piece(3, 2), LONG)
    [outputs], _ = units.read_outputs(store, job_id, 1)
    assert [output["value"].sum() for output in outputs] == [size, 6]


def test_only_three_deaths_with_no_progress_between_them_fail_a_job(store):
    job_id = store_job(store, tiny())
    for _ in range(3):
        drop(store), drop(store)
        units.release(store, claim(store))
        units.commit(store, claim(store), piece(1), LONG)
    drop(store), drop(store)
    assert status(store, job_id) == "running"
    drop(store)
    assert status(store, job_id) == "failed"


def test_combining_falls_to_the_last_committer_and_survives_its_death(store):
    job_id = store_job(store, chains(10))
    first, second = claim(store), claim(store)
    assert units.commit(store, second, piece(1, is_last=True), LONG)[0] is None
    combining, _ = units.commit(store, first, piece(1, is_last=True), ENDED)
    assert combining.is_combining
    fleet.sweep(store, LONG)
    again = claim(store)
    assert again.is_combining
    assert units.succeed(store, again, Outcome({}, {}))
    assert status(store, job_id) == "succeeded"


def test_jobs_take_turns_and_one_that_has_run_yields_to_new_ones(store):
    first, second = store_job(store, chains(10, 8)), store_job(store, chains(10, 8))
    assert [claim(store).job_id for _ in range(4)] == [first, second] * 2
    for job_id in (first, second):
        store.redis.hset(f"backsim:job:{job_id}", "run_seconds", 30)
    claim(store), claim(store)
    new = store_job(store, chains(10, 2))
    assert [claim(store).job_id for _ in range(3)] == [new, new, first]


def test_after_a_gap_in_sweeps_holders_get_time_to_renew(store):
    store_job(store, tiny())
    fleet.sweep(store, LONG)
    taken = claim(store, ENDED)
    store.redis.hincrbyfloat("backsim:sweep", "last", -0.6 * LONG)
    fleet.sweep(store, LONG)
    assert units.renew(store, taken, LONG, 0)


def test_a_deep_queue_keeps_only_a_few_messages_waiting(store):
    store_job(store, chains(10, 200))
    calls = fleet.sweep(store, LONG)
    assert 1 <= calls <= 4
    store.redis.lpush("backsim:calls:5", *["message"] * calls)
    assert fleet.sweep(store, LONG) == 0
