"""The figures of a run, as Markdown."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from statistics import fmean, stdev

from . import rules
from .judging import Check
from .trials import Row

COMMAND = "python benchmarks/calibrate.py"


def coverage(rows: Iterable[Row]) -> float | None:
    """Among results without a warning. Each job weighs the same, however many numbers it has."""
    shares = [row.coverage for row in _counted(rows)]
    return fmean(shares) if shares else None


def scatter(rows: Iterable[Row]) -> float:
    """The standard error of the coverage. Jobs have seeds of their own, so they are independent."""
    shares = [row.coverage for row in _counted(rows)]
    return stdev(shares) / len(shares) ** 0.5 if len(shares) > 1 else math.nan


def passes(rows: Sequence[Row]) -> bool:
    """A run that judged nothing has shown nothing."""
    share = coverage(rows)
    covers = share is None or share >= rules.LEAST_COVERAGE
    return covers and bool(_judged(rows)) and not any(row.is_fault for row in rows)


def report(rows: Sequence[Row]) -> Iterator[str]:
    outcomes = Counter(row.outcome for row in rows)
    dropped = {row.model for row in rows if row.outcome == "dropped"}
    yield f"{len({row.model for row in rows})} models and {len(rows)} jobs: {_listed(outcomes)}."
    yield f"For {len(dropped)} models the oracle was not accurate enough in some job."
    yield f"{sum(row.checks for row in rows):,} numbers were compared."
    yield from _table("models", rows, lambda row: "extreme" if row.is_extreme else "ordinary")
    yield from _table("task", rows, lambda row: row.task)
    yield from _table("method", rows, lambda row: f"{row.task} {row.method}")
    yield from _table("family", rows, lambda row: row.family)
    yield from _warnings(rows)
    faults = sorted((row for row in rows if row.is_fault), key=lambda row: (row.model, row.job))
    missed = len(_judged(faults))
    yield ""
    yield from map(describe, faults)
    yield (
        f"\nTwo errors cover {_percent(coverage(rows))} ± {scatter(rows):.1%}, "
        f"and the goal is {rules.LEAST_COVERAGE:.0%}. "
        f"Jobs that miss by over {rules.MISS_ERRORS:g} errors with no warning: {missed}. "
        f"Other faults: {len(faults) - missed}. {'Passed' if passes(rows) else 'Failed'}."
    )


def describe(row: Row) -> str:
    method = row.method + f" ({row.ran})" * (row.ran not in ("", row.method))
    fault = describe_check(row.misses[0]) if row.misses else f"{row.outcome}, {row.message.strip()}"
    return (
        f"- {'extreme' if row.is_extreme else 'ordinary'} {row.family}, {row.task} by {method}: "
        f"{fault}\n  `{COMMAND} --show {row.model}:{row.job}`"
    )


def describe_check(check: Check) -> str:
    return f"{check.what} is {check.found:.8g} for {check.exact:.8g} ({check.errors:.1f} errors)"


def _judged(rows: Iterable[Row]) -> list[Row]:
    return [row for row in rows if row.outcome == "judged"]


def _counted(rows: Iterable[Row]) -> list[Row]:
    return [row for row in rows if row.coverage is not None and not row.is_excused]


def _grouped(rows: Iterable[Row], key: Callable[[Row], str]) -> list[tuple[str, list[Row]]]:
    groups = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return sorted(groups.items())


def _table(title: str, rows: Sequence[Row], key: Callable[[Row], str]) -> Iterator[str]:
    yield f"\n| {title} | results | warned | coverage | of jobs | faults | CPU seconds |"
    yield "|---" * 7 + "|"
    for name, group in _grouped(rows, key):
        judged = _judged(group)
        warned = fmean(bool(row.warnings) for row in judged) if judged else None
        yield (
            f"| {name} | {len(judged)} | {_percent(warned)} | {_percent(coverage(group))} "
            f"| {len(_counted(group))} | {sum(row.is_fault for row in group)} "
            f"| {sum(row.seconds for row in group):.0f} |"
        )


def _warnings(rows: Sequence[Row]) -> Iterator[str]:
    yield "\n| warning or failure | ordinary jobs | extreme jobs |"
    yield "|---|---|---|"
    ended = [row for row in rows if row.outcome in ("judged", "failed")]
    kinds = [[row for row in ended if row.is_extreme == kind] for kind in (False, True)]
    for code in sorted({code for row in ended for code in _codes(row)}):
        shares = [fmean(code in _codes(row) for row in kind) if kind else None for kind in kinds]
        yield f"| {code} | {' | '.join(map(_percent, shares))} |"


def _codes(row: Row) -> list[str]:
    return [f"failed: {row.message.partition(':')[0]}"] if row.outcome == "failed" else row.warnings


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def _listed(counts: Counter[str]) -> str:
    return ", ".join(f"{count} {name}" for name, count in counts.most_common())
