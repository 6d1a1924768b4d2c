"""Constants, covariates and arrays, sent over HTTP and kept with a job."""

import pytest

from tests import regions
from tests.service.jobs import problem


def test_from_json_from_uploads_and_from_the_stored_request(api):
    uploads = {
        field: api.post("/v1/datasets", content=text).json()["id"]
        for field, text in (
            ("dataset", regions.DATA_FILE),
            ("covariates_dataset", regions.COVARIATES_FILE),
        )
    }
    inline = api.submit(regions.JOB)
    uploaded = api.submit(regions.JOB | {"data": None, "covariates": None} | uploads)
    stored = api.get(f"/v1/jobs/{uploaded}/request").json()
    for job_id in (inline, uploaded, api.submit(stored)):
        found = api.outcome(job_id).result["log_likelihood"]
        assert found == pytest.approx(regions.log_likelihood())
    both = api.post("/v1/jobs", json=regions.JOB | {"data": None} | uploads)
    assert "'covariates_dataset', not both" in problem(both, 422, "invalid_job")


def test_a_model_is_checked_with_its_constants_or_without(api):
    def check(constants):
        return api.post("/v1/models/check", json={"model": regions.MODEL, "constants": constants})

    for constants in (None, regions.JOB["constants"]):
        assert check(constants).json()["arrays"]["b"] == ["b[north]", "b[south]"]
    wrong = check(regions.JOB["constants"] | {"size": [1, 2, 3]})
    assert "gives a vector of 3" in problem(wrong, 422, "invalid_model")
