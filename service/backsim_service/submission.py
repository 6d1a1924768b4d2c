"""Turn a submission into a stored job."""

import hashlib
import json
import logging
from typing import Any

from fastapi.concurrency import run_in_threadpool

from backsim_core.errors import JobError
from backsim_core.jobs import engine
from backsim_core.jobs.request import JobRequest, parse_request
from backsim_service.backend import Backend
from backsim_service.problems import Refusal, past_limit, try_later
from backsim_service.schemas import Submission
from backsim_service.settings import ServiceSettings
from backsim_worker.dispatch import call_workers
from backsim_worker.store import datasets, jobs
from backsim_worker.store.connection import Store

_log = logging.getLogger(__name__)


async def accept(
    backend: Backend, owner: str, submission: Submission, sent: Any, key: str | None
) -> jobs.Record:
    """Return the new job, or the one that an earlier request with this idempotency key made."""
    if key is None:
        return await _create(backend, owner, submission, "", "")
    fingerprint = await run_in_threadpool(_fingerprint, sent)
    # Looked up first, so that a retry is answered even if its data set has expired meanwhile.
    record = await backend.ask(jobs.find_by_idempotency_key, owner, key)
    record = record or await _create(backend, owner, submission, key, fingerprint)
    if record["fingerprint"] != fingerprint:
        detail = f"This Idempotency-Key belongs to a different job, {record['id']}. Use a new key."
        raise Refusal(422, "idempotency_key_reused", detail)
    return record


async def _create(
    backend: Backend, owner: str, submission: Submission, key: str, fingerprint: str
) -> jobs.Record:
    settings = backend.settings
    uploaded = await _uploaded_columns(backend, owner, submission)
    request, text, units = await run_in_threadpool(_check, submission, uploaded, settings)
    assert request.seed is not None
    job = jobs.NewJob(
        owner=owner,
        task=request.task,
        method=request.method.name,
        seed=request.seed,
        units=units,
        max_run_seconds=settings.max_run_seconds,
        retention_seconds=settings.retention_seconds,
        idempotency_key=key,
        fingerprint=fingerprint,
    )

    def store_and_call(store: Store) -> jobs.Record:
        record, calls = jobs.submit(store, job, text, settings.max_queued_jobs)
        _log.info(
            "job=%s accepted: %s by %s, %d unit(s)", record["id"], job.task, job.method, units
        )
        call_workers(backend.celery, calls)
        return record

    try:
        return await backend.ask(store_and_call)
    except jobs.QueueFullError:
        found, remedy = "This job would make the queue too long", "Wait, cancel some jobs"
        detail = past_limit(found, "max_queued_jobs", settings.max_queued_jobs, remedy)
        raise try_later(429, "limit_exceeded", detail, 2) from None


async def _uploaded_columns(
    backend: Backend, owner: str, submission: Submission
) -> dict[str, list[Any]] | None:
    if submission.dataset is None:
        return None
    if submission.data:
        raise JobError("invalid_job", "Give either 'data' or 'dataset', not both.")
    dataset = await backend.ask(datasets.find, owner, submission.dataset)
    if dataset is None:
        raise JobError(
            "unknown_dataset", "No data set has this id. It may have expired; upload it again."
        )
    return dataset["data"]


def _check(
    submission: Submission, uploaded: dict[str, list[Any]] | None, settings: ServiceSettings
) -> tuple[JobRequest, str, int]:
    """Return the job with everything filled in, the same as JSON, and its number of units."""
    fields = {name: getattr(submission, name) for name in submission.model_fields_set - {"dataset"}}
    request = parse_request(fields | ({"data": uploaded} if uploaded else {}))
    job = engine.prepare(request, settings.limits)
    return job.request, job.request.model_dump_json(), len(engine.plan(job))


def _fingerprint(sent: Any) -> str:
    return hashlib.sha256(json.dumps(sent, sort_keys=True).encode()).hexdigest()
