"""The client against a real server, reached through a relay that fails on cue."""

import email.utils
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest

import backsim
from tests.client.jobs import QUICK
from tests.stack import PATIENCE_SECONDS

LOSE_THE_ANSWER = "lose the answer"


class Relay(BaseHTTPRequestHandler):
    """Meets each request with the next of `server.faults`, and forwards it once they run out."""

    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.arrivals.append(time.time())
        fault = self.server.faults.pop(0) if self.server.faults else None
        if isinstance(fault, tuple):
            self.reply(*fault, b"<html>Not Backsim</html>")
            return
        headers = {name: value for name, value in self.headers.items() if name != "Host"}
        url = self.server.target + self.path
        answer = httpx.request(
            self.command,
            url,
            content=body,
            headers=headers,
            trust_env=False,
            timeout=PATIENCE_SECONDS,
        )
        self.server.answers.append(answer)
        if fault != LOSE_THE_ANSWER:
            self.reply(answer.status_code, {}, answer.content)

    do_POST = do_GET

    def reply(self, status, headers, body):
        self.send_response(status)
        for name, value in {**headers, "Content-Length": len(body)}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def relay(server_url):
    with ThreadingHTTPServer(("127.0.0.1", 0), Relay) as server:
        server.target, server.faults, server.arrivals, server.answers = server_url, [], [], []
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        yield server
        server.shutdown()


def test_a_submission_whose_answer_is_lost_makes_one_job(relay):
    relay.faults = [LOSE_THE_ANSWER, (502, {}), LOSE_THE_ANSWER]
    client = backsim.Client(relay.url)
    job = client.submit(**QUICK)
    assert [answer.json()["id"] for answer in relay.answers] == [job.id] * 3
    assert client.submit(**QUICK).id != job.id


def test_waiting_and_downloading_outlast_faults(relay):
    job = backsim.Client(relay.url).submit(**QUICK | {"task": "smooth"})
    relay.faults = [(503, {}), LOSE_THE_ANSWER, None, (504, {})]
    result = job.result()
    relay.faults = [LOSE_THE_ANSWER]
    assert result.arrays["states/x"].shape[1] == 3
    assert not relay.faults


def test_no_retry_comes_sooner_than_the_server_asks(relay):
    date = int(time.time()) + 3
    relay.faults = [
        (503, {"Retry-After": "1"}),
        (429, {"Retry-After": email.utils.formatdate(date, usegmt=True)}),
    ]
    backsim.Client(relay.url).submit(**QUICK)
    first, second, third = relay.arrivals
    assert second - first >= 1
    assert third >= date


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ((503, {"Retry-After": "3600"}), "answered 503"),
        ((500, {}), "answered 500"),
        ((404, {}), "answered 404"),
        ((308, {"Location": "/moved"}), "pointing to /moved"),
        ((200, {}), "does not answer as Backsim does"),
    ],
)
def test_what_waiting_cannot_mend_is_raised_at_once(relay, fault, message):
    relay.faults = [fault]
    with pytest.raises(backsim.ServerError, match=message):
        backsim.Client(relay.url).submit(**QUICK)
    assert len(relay.arrivals) == 1


def test_retries_come_to_an_end(relay):
    relay.faults = [(503, {})] * 100
    with pytest.raises(backsim.ServerError, match="503"):
        backsim.Client(relay.url, retry_seconds=0.3).submit(**QUICK)
    assert 2 <= len(relay.arrivals) < 10


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_a_local_server_is_not_reached_through_a_proxy(relay, server_url, monkeypatch, host):
    for name in ("http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"):
        monkeypatch.setenv(name, relay.url)
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    relay.faults = [(500, {})]
    backsim.Client(server_url.replace("127.0.0.1", host)).submit(**QUICK)
    assert not relay.arrivals
