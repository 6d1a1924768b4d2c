"""Bad requests get a problem document that names the cause."""

import json

import pytest

from tests.service.jobs import MODEL, problem, tiny

JSON = {"Content-Type": "application/json"}


@pytest.mark.parametrize(
    ("change", "code", "cause"),
    [
        ({"sede": 1}, "invalid_job", "Did you mean 'seed'"),
        ({"task": "guess"}, "invalid_job", "task"),
        ({"method": {"name": "particle_filter", "particle": 5}}, "invalid_job", "'particles'"),
        ({"method": {"name": "pgas"}}, "method_not_applicable", "particle_filter"),
        ({"data": {"other": [1.0]}}, "missing_column", "thickness"),
        ({"data": {"thickness": [1.0, -1.0]}}, "outside_support", "row 2"),
        ({"dataset": "0" * 32}, "invalid_job", "not both"),
        ({"data": None, "dataset": "0" * 32}, "unknown_dataset", "upload it again"),
    ],
)
def test_a_job_that_cannot_run_is_refused_at_submission(api, change, code, cause):
    assert cause in problem(api.post("/v1/jobs", json=tiny() | change), 422, code)


@pytest.mark.parametrize(("path", "rest"), [("/v1/jobs", tiny()), ("/v1/models/check", {})])
def test_a_model_error_has_its_line_and_column(api, path, rest):
    response = api.post(path, json=rest | {"model": MODEL.replace("(phi * x", "(phy * x")})
    assert "Did you mean 'phi'" in problem(response, 422, "invalid_model")
    assert (response.json()["line"], response.json()["column"]) == (8, 14)


def test_a_sound_model_is_described(api):
    report = api.post("/v1/models/check", json={"model": MODEL}).json()
    assert (report["states"], report["parameters"]) == (["x"], ["phi", "tau"])
    assert report["columns"] == ["thickness"]
    assert "pgas" in report["methods"]["sample"]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b'{"task": ', "line 1"),
        (b'{"data": {"y": [NaN]}}', "null"),
        (b'{"model": "\\ud800"}', "not JSON"),
        (b'{"model": "\xff"}', "not JSON"),
        (b"[" * 100_000, "recursion"),
    ],
    ids=["cut short", "NaN", "half a character", "not UTF-8", "deep"],
)
def test_a_body_that_is_not_json(api, body, cause):
    assert cause in problem(api.post("/v1/jobs", content=body, headers=JSON), 422, "invalid_json")


@pytest.mark.parametrize("body", [b"", b"null", b"[]", b"7"])
def test_a_body_that_is_not_an_object(api, body):
    problem(api.post("/v1/jobs", content=body, headers=JSON), 422, "invalid_job")


def test_json_saved_with_a_byte_order_mark_is_read(api):
    body = json.dumps(tiny()).encode("utf-8-sig")
    headers = {"Content-Type": "application/json; charset=utf-8"}
    assert api.post("/v1/jobs", content=body, headers=headers).status_code == 202


def test_a_forgotten_content_type_is_named(api):
    response = api.post("/v1/jobs", content=json.dumps(tiny()))
    assert "Content-Type" in problem(response, 415, "unsupported_media_type")


@pytest.mark.parametrize("query", ["wait=-1", "wait=nan", "wait=soon"])
def test_a_bad_query(api, query):
    response = api.get(f"/v1/jobs/{api.submit(tiny())}?{query}")
    assert "wait" in problem(response, 422, "invalid_request")


def test_unknown_paths_methods_and_ids(api):
    job_id = api.submit(tiny())
    problem(api.get("/v2/jobs"), 404, "not_found")
    problem(api.put("/v1/jobs"), 405, "method_not_allowed")
    for unknown in ("0" * 32, f"{job_id}:request", f"{job_id}:work"):
        for path in ("", "/result", "/events", "/arrays.npz"):
            problem(api.get(f"/v1/jobs/{unknown}{path}"), 404, "not_found")
