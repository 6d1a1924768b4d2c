"""`GET /v1/jobs/{id}/report` on a real server."""

import numpy as np
import pytest

from backsim_core.methods.request import EXAMPLE_JOBS
from backsim_core.report import render
from backsim_worker.store import blobs
from backsim_worker.store.blob_file import BlobFile
from tests.stack import open_store

_SAMPLE = EXAMPLE_JOBS["sample"] | {"method": {"name": "pgas", "warmup": 20, "draws": 50}}
_JOBS = {
    "Simulated observations": EXAMPLE_JOBS["simulate"],
    "Data and predictions": EXAMPLE_JOBS["filter"],
    "Data and fit": EXAMPLE_JOBS["smooth"] | {"horizon": 2},
    "Posterior": _SAMPLE,
    "Estimates": _SAMPLE | {"task": "fit", "method": None},
}


@pytest.mark.parametrize("title", _JOBS)
def test_each_task_has_a_report(api, title):
    job_id = api.submit(_JOBS[title])
    outcome = api.outcome(job_id)
    response = api.get(f"/v1/jobs/{job_id}/report").raise_for_status()
    assert response.headers["content-type"] == "text/html; charset=utf-8"
    assert "default-src 'none'" in response.headers["content-security-policy"]
    assert f"<h2>{title}</h2>" in response.text
    assert response.text == render(outcome.result, _JOBS[title], outcome.arrays)


def test_no_report_without_a_result(api):
    job_id = api.submit(_SAMPLE | {"method": {"name": "pgas", "warmup": 100_000}})
    api.cancel(job_id)
    assert api.get(f"/v1/jobs/{job_id}/report").json()["code"] == "no_result"
    assert api.get(f"/v1/jobs/{'0' * 32}/report").status_code == 404


def test_one_array_is_read_across_chunks_without_the_others(server, monkeypatch):
    monkeypatch.setattr(blobs, "CHUNK_BYTES", 1000)
    arrays = {"large": np.arange(10_000.0), "small": np.arange(500.0)}
    store, key = open_store(server.redis_url, 0), "test:blob"
    for batch in blobs.batches({"arrays": blobs.pack_arrays(arrays)}):
        store.redis.execute_command("HSET", key, *batch)
    store.redis.hdel(key, "arrays:5")
    with np.load(BlobFile(store, key, "arrays")) as archive:
        np.testing.assert_array_equal(archive["small"], arrays["small"])
        with pytest.raises(blobs.VanishedError):
            archive["large"]
    store.redis.delete(key)
