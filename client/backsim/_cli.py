"""The `backsim` command. Each subcommand imports what it needs, so that `--help` is instant."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from backsim_core import __version__


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    return options.command(options)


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
        print(f"backsim: {error}", file=sys.stderr)
        return 1
    return 0


def _worker(options: argparse.Namespace) -> int:
    from backsim_worker.launch import run_worker

    run_worker(redis_url=options.redis_url, workers=options.workers)
    return 0


def _parser() -> argparse.ArgumentParser:
    # Abbreviated flags would stop working whenever a later release added a similar one.
    parser = argparse.ArgumentParser(
        prog="backsim", description="Inference in state-space models.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"backsim {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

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
