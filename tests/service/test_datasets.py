"""Uploads, and jobs that name them."""

import gzip

from tests.service.jobs import THICKNESS, VARVE, assert_same_bits, problem, varve


def test_an_upload_is_described_and_read_back(api):
    response = api.post("/v1/datasets", content=b"day,y\n2020-01-01,1.5\n\n2020-01-02,NA\n")
    assert response.status_code == 201
    dataset = response.json()
    assert (dataset["rows"], dataset["columns"]) == (2, ["day", "y"])
    assert [warning["code"] for warning in dataset["warnings"]] == ["blank_lines"]
    data = {"day": ["2020-01-01", "2020-01-02"], "y": [1.5, None]}
    assert api.get(response.headers["Location"]).json() == dataset | {"data": data}


def test_a_job_on_an_upload_equals_one_on_its_columns_and_outlives_it(api):
    dataset = api.post("/v1/datasets", content=(VARVE / "data.csv").read_bytes()).json()
    assert dataset["rows"] == len(THICKNESS)
    job = varve("filter", name="particle_filter", particles=100)
    naming = job | {"data": None, "dataset": dataset["id"]}
    key = {"Idempotency-Key": "on-an-upload"}
    job_id = api.post("/v1/jobs", json=naming, headers=key).json()["id"]

    assert api.delete(f"/v1/datasets/{dataset['id']}").status_code == 204
    problem(api.get(f"/v1/datasets/{dataset['id']}"), 404, "not_found")
    assert_same_bits(api.outcome(job_id), job)
    assert api.post("/v1/jobs", json=naming, headers=key).json()["id"] == job_id


def test_a_file_that_cannot_be_read_is_refused_with_the_cause(api):
    assert "empty" in problem(api.post("/v1/datasets"), 422, "invalid_data")
    assert "line 3" in problem(api.post("/v1/datasets", content=b'a\n1\n"2'), 422, "invalid_data")
    form = api.post("/v1/datasets", files={"file": b"y\n1\n"})
    assert "not inside a form" in problem(form, 422, "invalid_data")


def test_the_query_settles_what_a_file_leaves_open(api):
    content = "Tag;Dicke (mm)\n03/04/2020;1,234\n03/05/2020;-\n".encode("utf-16")
    refused = api.post("/v1/datasets", content=content)
    assert "option date_order" in problem(refused, 422, "ambiguous_data")
    wrong = api.post("/v1/datasets?date_order=dym", content=content)
    assert "date_order" in problem(wrong, 422, "invalid_request")
    query = "date_order=mdy&decimal=comma&missing=-&missing=x"
    dataset = api.post(f"/v1/datasets?{query}", content=content).json()

    job = varve("filter", name="particle_filter", particles=100) | {"time": "tag"}
    naming = job | {"data": None, "dataset": dataset["id"], "columns": {"thickness": "dicke"}}
    job_id = api.submit(naming)
    data = {"thickness": [1.234, None], "tag": ["2020-03-04", "2020-03-05"]}
    assert_same_bits(api.outcome(job_id), job | {"data": data})
    assert api.get(f"/v1/jobs/{job_id}/request").json()["data"] == data


def test_a_packed_upload_is_held_to_the_size_limit(api):
    swelling = gzip.compress(b"1" * 2**20) * 65
    refused = api.post("/v1/datasets", content=swelling)
    assert "BACKSIM_MAX_BODY_BYTES" in problem(refused, 413, "limit_exceeded")
