"""The `backsim` command. Only the subcommands that need the service or Celery import them."""

import argparse
import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from backsim._connection import parse_url
from backsim._errors import BacksimError
from backsim._run_command import run_job_file
from backsim_core import __version__


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        return options.command(options)
    except BacksimError as error:
        return _stop(error.message, error, status=1)
    except KeyboardInterrupt as interruption:
        return _stop("interrupted", interruption, status=130)
    except BrokenPipeError:
        # The reader, such as `head`, has gone. Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _stop(message: str, cause: BaseException, status: int) -> int:
    print(f"backsim: {message}", *getattr(cause, "__notes__", ()), sep="\n", file=sys.stderr)
    return status


def _run(options: argparse.Namespace) -> int:
    result = run_job_file(options.job, options.data, options.server)
    print(json.dumps(result.to_dict()) if options.json else result.summary(), flush=True)
    return 0


def _serve(options: argparse.Namespace) -> int:
    from backsim_service.stack import StartupError, serve

    try:
        serve(
            host=options.host,
            port=options.port,
            workers=options.workers,
            data_dir=options.data_dir,
            redis_url=options.redis_url,
            allow_unauthenticated=options.allow_unauthenticated,
        )
    except StartupError as error:
        return _stop(str(error), error, status=1)
    return 0


def _worker(options: argparse.Namespace) -> int:
    from backsim_worker.launch import run_worker

    run_worker(redis_url=options.redis_url, workers=options.workers)
    return 0


def _url(text: str) -> str:
    try:
        parse_url(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return text


def _parser() -> argparse.ArgumentParser:
    # Abbreviated flags would stop working whenever a later release added a similar one.
    parser = argparse.ArgumentParser(
        prog="backsim", description="Inference in state-space models.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"backsim {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    run = commands.add_parser("run", help="run a job file and print its result", allow_abbrev=False)
    run.set_defaults(command=_run)
    run.add_argument("job", type=Path, metavar="JOB.yaml", help="the job, in YAML or JSON")
    run.add_argument("--data", type=Path, metavar="FILE", help="a CSV file to use as its data")
    run.add_argument(
        "--server", type=_url, metavar="URL", help="where to run it (default: a private server)"
    )
    run.add_argument("--json", action="store_true", help="print the whole result as JSON")

    serve = commands.add_parser("serve", help="start the API and workers", allow_abbrev=False)
    serve.set_defaults(command=_serve)
    serve.add_argument("--host", help="address to listen on (default: 127.0.0.1)")
    serve.add_argument("--port", type=int, help="port to listen on (default: 8000)")
    serve.add_argument(
        "--workers", type=int, metavar="N", help="worker processes; 0 starts the API alone"
    )
    serve.add_argument("--data-dir", type=Path, metavar="DIR", help="where jobs are stored")
    serve.add_argument("--redis-url", metavar="URL", help="use this Redis, not the embedded one")
    serve.add_argument(
        "--allow-unauthenticated",
        action="store_true",
        default=None,
        help="listen beyond loopback although no API key is set",
    )

    worker = commands.add_parser("worker", help="add workers to a service", allow_abbrev=False)
    worker.set_defaults(command=_worker)
    redis_url = os.environ.get("BACKSIM_REDIS_URL") or None
    worker.add_argument(
        "--redis-url",
        metavar="URL",
        default=redis_url,
        required=redis_url is None,
        help="the service's Redis (default: $BACKSIM_REDIS_URL)",
    )
    worker.add_argument("--workers", type=int, metavar="N", help="worker processes")
    return parser
