"""The OpenAPI document, and requests generated from it."""

import sys
from pathlib import Path

from backsim_core.methods.registry import METHODS
from backsim_core.methods.request import EXAMPLE_JOBS
from tests.stack import PATIENCE_SECONDS


def test_every_method_shows_its_options_and_an_example(api):
    document = api.get("/openapi.json").json()
    schemas = document["components"]["schemas"]
    mapping = schemas["Submission"]["properties"]["method"]["discriminator"]["mapping"]
    for name, method in METHODS.items():
        schema = schemas[mapping[name].rpartition("/")[2]]
        assert set(schema["properties"]) == set(method.model_fields)
        assert schema["description"] and schema["examples"]
    body = document["paths"]["/v1/jobs"]["post"]["requestBody"]["content"]["application/json"]
    assert {name: shown["value"] for name, shown in body["examples"].items()} == EXAMPLE_JOBS


def test_generated_requests_get_documented_answers_and_no_5xx(lab, monkeypatch):
    # The run time limit ends whatever long job is generated, and with it any wait on that job.
    server = lab.serve(workers=1, max_run_seconds=1)
    checks = [
        "not_a_server_error",
        "status_code_conformance",
        "content_type_conformance",
        "response_schema_conformance",
    ]
    monkeypatch.chdir(lab.folder)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    run = lab.start(
        [
            *(Path(sys.executable).with_name("schemathesis"), "run", f"{server.url}/openapi.json"),
            *("--checks", ",".join(checks), "--max-examples", 25, "--seed", 1),
            *("--suppress-health-check", "all", "--request-timeout", PATIENCE_SECONDS),
        ]
    )
    assert run.exit_code() == 0, run.log
    assert "accepted" in server.log
    assert "Traceback" not in server.log
