"""Hold every method to independent answers on random models, and report how honest its errors are.

    python benchmarks/calibrate.py [--models 0-299] [--processes 2] [--families NAME ...]
    python benchmarks/calibrate.py --show MODEL:JOB

The exit status is 1 unless the run meets the goals in benchmarks/calibration/rules.py.
"""

import argparse
import json
import os
import sys
from dataclasses import asdict
from pathlib import Path

# The workers are the parallelism, and a job's CPU limit must not count idle BLAS threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from calibration import rules
from calibration.answers import answer_for
from calibration.cases import make_case
from calibration.design import TASKS
from calibration.families import FAMILIES, family_of
from calibration.plans import AUTOMATIC, jobs_for
from calibration.report import describe, describe_check, passes, report
from calibration.running import Settings, run_models
from calibration.trials import Row, row_for, try_job

FOLDER = Path(__file__).parents[1] / ".calibration"
_SHOWN_CHECKS = 12


def numbers(text: str) -> list[int]:
    spans = (part.split("-") for part in text.split(","))
    return [number for span in spans for number in range(int(span[0]), int(span[-1]) + 1)]


def place(text: str) -> tuple[int, int]:
    model, job = text.split(":")
    return int(model), int(job)


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=(__doc__ or "").partition("\n")[0])
    add = parser.add_argument
    add("--models", type=numbers, default="0-299", help="numbers, as in 0-299 or 7,40-59")
    add("--families", nargs="+", choices=FAMILIES, default=FAMILIES, metavar="NAME")
    add("--tasks", nargs="+", choices=TASKS, default=TASKS)
    add("--methods", nargs="+", default=(), metavar="NAME", help=f"{AUTOMATIC} is one")
    add("--processes", type=int, default=2)
    add("--cpu-seconds", type=float, default=rules.CPU_SECONDS, help="for each job")
    add("--rows", type=Path, default=FOLDER / "rows.jsonl", help="gets a line for each job")
    add("--show", type=place, metavar="MODEL:JOB", help="rerun one job and print all of it")
    add("--seed", type=int, help="with --show, another seed for the job")
    return parser.parse_args()


def show(number: int, index: int, seed: int | None, settings: Settings) -> bool:
    case = make_case(number)
    job = jobs_for(case)[index] | ({} if seed is None else {"seed": seed})
    print(f"{case.text}\nThe data were made with {case.truth}.")
    print(json.dumps({key: value for key, value in job.items() if key != "model"}), flush=True)
    answer = answer_for(case, job["task"], {}, settings.cache)
    if answer is None:
        print("The oracle has no answer that is accurate enough.")
        return True
    row = row_for(case, index, job)
    result, checks = try_job(row, case, job, answer, settings.cpu_seconds)
    print(f"\n{row.outcome.capitalize()} after {row.seconds} CPU seconds. {row.message}")
    if result:
        print(json.dumps(result.method), json.dumps(result.parameters), sep="\n")
        for warning in result.warnings:
            print(f"{warning['code']}: {warning['message']}")
    for check in sorted(checks, key=lambda check: -check.errors)[:_SHOWN_CHECKS]:
        print(describe_check(check))
    return not row.is_fault


def calibrate(options: argparse.Namespace, settings: Settings) -> bool:
    chosen = [number for number in options.models if family_of(number) in options.families]
    rows: list[Row] = []
    options.rows.parent.mkdir(parents=True, exist_ok=True)
    with options.rows.open("w") as file:
        for row in run_models(chosen, settings, max(options.processes, 1)):
            rows.append(row)
            print(json.dumps(asdict(row)), file=file, flush=True)
            if row.is_fault:
                print(describe(row), file=sys.stderr)
    print(*report(rows), sep="\n")
    return passes(rows)


def main() -> None:
    options = arguments()
    settings = Settings(options.tasks, options.methods, options.cpu_seconds, FOLDER / "answers")
    if options.show:
        sys.exit(not show(*options.show, options.seed, settings))
    sys.exit(not calibrate(options, settings))


if __name__ == "__main__":
    main()
