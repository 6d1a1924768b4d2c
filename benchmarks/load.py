"""Many small jobs from many clients, while a worker is killed every few seconds.

    python benchmarks/load.py [--jobs 2000] [--clients 20] [--kill-every 10]

Starts its own server and two workers with the default settings. Afterwards every result is
compared with the same job run in this process. Exits with 1 if any job was lost or wrong.
"""

import argparse
import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import psutil

from backsim_core import engine
from backsim_core.data.tables import read_table
from backsim_core.methods.request import parse_request

VARVE = Path(__file__).parents[1] / "examples" / "varve"
MODEL = (VARVE / "model.txt").read_text()
THICKNESS = read_table((VARVE / "data.csv").read_bytes()).columns["thickness"]
PATIENCE_SECONDS = 300

FIXED = {"parameters": {"phi": 0.95, "tau": 50}}
KINDS: list[dict[str, Any]] = [
    {"task": "filter", "method": {"name": "particle_filter", "particles": 500}, **FIXED},
    {"task": "smooth", "method": {"name": "ffbsi", "particles": 500, "trajectories": 50}, **FIXED},
    {"task": "simulate", "method": {"trajectories": 50}, **FIXED},
    {
        "task": "sample",
        "method": {"name": "pgas", "particles": 20, "chains": 2, "warmup": 10, "draws": 20},
    },
]


def job_number(number: int) -> dict[str, Any]:
    data = {"thickness": THICKNESS[:100]}
    return {"model": MODEL, "data": data, "seed": number, **KINDS[number % len(KINDS)]}


class Service:
    """An API and two workers. A worker that is killed is started again at once."""

    def __init__(self, folder: Path, cleanup: ExitStack) -> None:
        self._log = folder / "log"
        self._output = cleanup.enter_context(self._log.open("a"))
        self._workers: list[subprocess.Popen[bytes]] = []
        self.kills = {"whole workers": 0, "pool processes": 0}
        server = self._start("serve", "--port=0", "--workers=0", f"--data-dir={folder}/data")
        cleanup.callback(server.wait)
        cleanup.callback(server.terminate)
        cleanup.callback(lambda: [_kill(worker) for worker in self._workers])
        self.url = self._await(r"is ready at (\S+)")
        self._redis_url = self._await(r"--redis-url (\S+)")
        self._workers += [self._start_worker(), self._start_worker()]
        self._await(r"(?s)(Worker ready.*){2}")

    def keep_killing(self, seconds: float, done: threading.Event) -> None:
        """Kill the older worker whole, or only its pool while the newer one is still starting."""
        while not done.wait(seconds):
            if self.count_in_log("Worker ready") == 2 + self.kills["whole workers"]:
                _kill(self._workers.pop(0))
                self._workers.append(self._start_worker())
                self.kills["whole workers"] += 1
            else:
                for child in psutil.Process(self._workers[0].pid).children():
                    child.kill()
                    self.kills["pool processes"] += 1

    def count_in_log(self, words: str) -> int:
        return self._log.read_text().count(words)

    def _start_worker(self) -> subprocess.Popen[bytes]:
        return self._start("worker", "--redis-url", self._redis_url, "--workers=1")

    def _start(self, *arguments: str) -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            [sys.executable, "-m", "backsim", *arguments],
            env={name: text for name, text in os.environ.items() if not _is_setting(name)},
            stdout=self._output,
            stderr=self._output,
            start_new_session=True,
        )

    def _await(self, pattern: str) -> str:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not (match := re.search(pattern, self._log.read_text())):
            if time.monotonic() > deadline:
                sys.exit(f"The service did not start:\n{self._log.read_text()}")
            time.sleep(0.1)
        return match[1]


def _is_setting(name: str) -> bool:
    return name.startswith("BACKSIM_") and name != "BACKSIM_CACHE_DIR"


def _kill(worker: subprocess.Popen[bytes]) -> None:
    with suppress(ProcessLookupError):
        os.killpg(worker.pid, signal.SIGKILL)
    worker.wait()


def fetch(http: httpx.Client, number: int) -> tuple[float, dict[str, Any] | None]:
    """Return the seconds from submission to result, and the result. Nothing is retried."""
    started = time.perf_counter()
    try:
        path = http.post("/v1/jobs", json=job_number(number)).raise_for_status().headers["Location"]
        job = http.get(path, params={"wait": PATIENCE_SECONDS}).raise_for_status().json()
        if job["status"] != "succeeded":
            raise httpx.HTTPError(f"{job['status']}: {job.get('error')}")
        result = http.get(f"{path}/result").raise_for_status().json()
    except httpx.HTTPError as error:
        print(f"job {number}: {error}", file=sys.stderr)
        result = None
    return time.perf_counter() - started, result


def is_right(number: int, result: dict[str, Any]) -> bool:
    expected = engine.run(engine.prepare(parse_request(job_number(number)), None)).result
    return result | {"timing": None} == expected | {"timing": None}


def main() -> int:
    parser = argparse.ArgumentParser(description=(__doc__ or "").partition("\n")[0])
    parser.add_argument("--jobs", type=int, default=2000)
    parser.add_argument("--clients", type=int, default=20)
    parser.add_argument("--kill-every", type=float, default=10, metavar="SECONDS")
    options = parser.parse_args()

    with ExitStack() as cleanup:
        service = Service(Path(cleanup.enter_context(tempfile.TemporaryDirectory())), cleanup)
        http = httpx.Client(base_url=service.url, timeout=PATIENCE_SECONDS + 10, trust_env=False)
        done = threading.Event()
        killer = threading.Thread(target=service.keep_killing, args=[options.kill_every, done])
        killer.start()
        cleanup.callback(killer.join)
        cleanup.callback(done.set)
        clients = ThreadPoolExecutor(options.clients)
        cleanup.callback(clients.shutdown, cancel_futures=True)
        started = time.perf_counter()
        answers = list(clients.map(lambda number: fetch(http, number), range(options.jobs)))
        elapsed = time.perf_counter() - started
        resumed = service.count_in_log("resumes from its checkpoint")

    lost = sum(result is None for _, result in answers)
    wrong = sum(not is_right(n, result) for n, (_, result) in enumerate(answers) if result)
    print(f"{options.jobs} jobs from {options.clients} clients in {elapsed:.1f} s")
    print(f"killed: {service.kills}; units resumed: {resumed}")
    print(f"lost: {lost}; wrong: {wrong}")
    print(f"jobs a second: {options.jobs / elapsed:.1f}")
    for percent in (50, 90, 99, 100):
        latency = np.percentile([seconds for seconds, _ in answers], percent)
        print(f"latency, percentile {percent}: {latency:.3f} s")
    return int(bool(lost or wrong))


if __name__ == "__main__":
    sys.exit(main())
