"""What `backsim run` does: read a job file, find or start a server, and wait."""

import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from backsim._client import Client
from backsim._errors import DataWarning, ServerError
from backsim._fields import plain_job
from backsim._files import read_job
from backsim._progress import is_watched
from backsim._result import Result


def run_job_file(path: Path, data: Path | None, server: str | None) -> Result:
    # Files are read first, so that a wrong path is reported before a server is started.
    job = _read(path, data)
    with Client(server) if server else _private_client() as client:
        return client._send(job).result()


def _read(path: Path, data: Path | None) -> dict[str, Any]:
    fields = read_job(path)
    if data is not None:
        fields |= {"data": data, "dataset": None}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        job = plain_job(fields)
    for warning in caught:
        print(f"backsim: warning: {warning.message}", file=sys.stderr)
    return job


@contextmanager
def _private_client() -> Iterator[Client]:
    if is_watched():
        print("Starting a private server for this job.", file=sys.stderr)
    from backsim_service.stack import StartupError, temporary_stack

    # Dying at once would leave the stack's folder behind.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        with temporary_stack() as url, Client(url) as client:
            yield client
    except StartupError as error:
        raise ServerError("startup_failed", str(error)) from None
    except (KeyboardInterrupt, ServerError) as interruption:
        # Replaces the advice on reattaching: this job is gone with its server.
        interruption.__notes__ = [
            "The job ended with its private server. To run jobs that outlive this command, "
            "start `backsim serve` and give --server."
        ]
        raise
