"""Run many models in worker processes, and outlive the jobs that kill them."""

import multiprocessing
import signal
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from pathlib import Path

from . import rules
from .answers import Answers, answer_for
from .cases import make_case
from .design import TASKS
from .plans import jobs_for
from .trials import Row, row_for, try_job


@dataclass(frozen=True)
class Settings:
    tasks: Sequence[str] = TASKS
    # Empty for all.
    methods: Sequence[str] = ()
    cpu_seconds: float = rules.CPU_SECONDS
    cache: Path | None = None


class _Worker:
    def __init__(self, settings: Settings) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, settings), daemon=True)
        self.process.start()
        theirs.close()
        self.running: Row | None = None

    def end(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()

    def last_row(self) -> Row:
        """Of a worker that has died."""
        self.process.join()
        row, code = self.running, self.process.exitcode
        if row is None or code == 1:
            raise RuntimeError("The calibration itself failed; its traceback is above.")
        row.outcome = "ran away" if code == -signal.SIGPROF else "crashed"
        row.message = "over its CPU time" if code == -signal.SIGPROF else f"exit status {code}"
        return row


def run_models(numbers: Iterable[int], settings: Settings, processes: int = 1) -> Iterator[Row]:
    """Rows come as their jobs end. Each piece of work is a model and the job to begin with."""
    waiting = deque((number, 0) for number in numbers)
    busy: dict[Connection, _Worker] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < processes:
                worker = _Worker(settings)
                busy[worker.pipe] = worker
                worker.pipe.send(waiting.popleft())
            for worker in [busy[pipe] for pipe in wait(list(busy))]:
                try:
                    event, row = worker.pipe.recv()
                except EOFError:
                    event, row = "died", worker.last_row()
                    waiting.appendleft((row.model, row.job + 1))
                worker.running = row if event == "began" else None
                if event in ("ended", "died"):
                    yield row
                if event == "idle" and waiting:
                    worker.pipe.send(waiting.popleft())
                elif event in ("idle", "died"):
                    busy.pop(worker.pipe).end()
    finally:
        for worker in busy.values():
            worker.end()


def _serve(pipe: Connection, settings: Settings) -> None:
    while True:
        number, first = pipe.recv()
        case = make_case(number)
        known: dict[bool, Answers] = {}
        for index, job in list(enumerate(jobs_for(case)))[first:]:
            row = row_for(case, index, job)
            if row.task in settings.tasks and row.method in (settings.methods or [row.method]):
                if answer := answer_for(case, row.task, known, settings.cache):
                    pipe.send(("began", row))
                    try_job(row, case, job, answer, settings.cpu_seconds)
                pipe.send(("ended", row))
        pipe.send(("idle", None))
