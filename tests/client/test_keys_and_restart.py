from concurrent.futures import ThreadPoolExecutor

import pytest

import backsim
from tests.client.jobs import QUICK, numbers
from tests.stack import PATIENCE_SECONDS, free_port, until

KEY, OTHER_KEY = "a" * 32, "b" * 32


def test_a_key_is_sent_from_the_argument_or_the_environment(lab, monkeypatch):
    url = lab.serve(workers=0, api_keys=f"{KEY},{OTHER_KEY}").url
    monkeypatch.delenv("BACKSIM_API_KEY", raising=False)
    for key in (None, "c" * 32, "clé"):
        with pytest.raises(backsim.AuthenticationError):
            backsim.Client(url, api_key=key).submit(**QUICK)

    job = backsim.Client(url, api_key=KEY).submit(**QUICK)
    monkeypatch.setenv("BACKSIM_API_KEY", f"{KEY}\n")
    assert backsim.Client(url).job(job.id).info()["status"] == "queued"
    with pytest.raises(backsim.NotFoundError):
        backsim.Client(url, api_key=OTHER_KEY).job(job.id)


def test_waiting_and_submitting_go_on_through_a_killed_server(lab, caplog):
    port = free_port()
    # With no worker, the job is certain to be unfinished when its server dies.
    server = lab.serve(port=port, workers=0)
    client = backsim.Client(server.url, retry_seconds=PATIENCE_SECONDS)
    before = client.submit(**QUICK)
    impatient = backsim.Client(server.url, retry_seconds=0).job(before.id)
    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(before.result, PATIENCE_SECONDS)
        server.kill()
        with pytest.raises(backsim.ServerError, match=f"(?s)Cannot reach.*reattach.*{before.id}"):
            impatient.result()
        submitting = threads.submit(client.submit, **QUICK)
        until(lambda: caplog.text.count("retrying") >= 2)
        restarted = lab.serve(port=port, workers=1, warm_up=False, paced=True)
        results = [waiting.result(), submitting.result().result(PATIENCE_SECONDS)]

    expected = numbers(backsim.run(**QUICK).to_dict())
    assert [numbers(result.to_dict()) for result in results] == [expected] * 2
    assert len(restarted.api.get("/v1/jobs").json()["jobs"]) == 2
