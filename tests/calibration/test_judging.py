"""The calibration notices each kind of wrong result."""

from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pytest

from benchmarks.calibration import rules
from benchmarks.calibration.answers import Answer
from benchmarks.calibration.judging import Check, judge
from benchmarks.calibration.oracles.marginals import marginal
from benchmarks.calibration.oracles.solution import Mixture
from benchmarks.calibration.report import coverage, passes
from benchmarks.calibration.trials import Row


def exactly(weights: list[float], centres: list[float], variance: float) -> Any:
    mixture = Mixture(np.array([weights]), np.array(centres), variance, is_discrete=not variance)
    return [marginal(mixture, np.ones(1), tabulate=True)]


def summary(mean: float, sd: float, mcse: float, *quantiles: float) -> dict[str, Any]:
    by_level = {level: [q] for level, q in zip(("0.025", "0.5", "0.975"), quantiles, strict=True)}
    return {"mean": [mean], "sd": [sd], "mcse": [mcse], "quantiles": by_level}


ANSWER = Answer(
    {
        "count": exactly([0.25, 0.5, 0.25], [0, 1, 2], 0),
        "modes": exactly([0.5, 0.5], [-10, 10], 1),
        "rare": exactly([1 - 1e-5, 1e-5], [0, 1], 0),
    },
    log_likelihood=-5,
)


def misses(spoil: Callable[[Any], None]) -> list[str]:
    result = SimpleNamespace(
        task="filter",
        method={"name": "particle_filter", "particles": 500, "replicates": 32},
        log_likelihood=-5.01,
        log_likelihood_se=0.01,
        states={
            "count": summary(1.01, 0.7, 0.01, 0, 1, 2),
            "modes": summary(0.1, 10, 0.1, -11.6, 8, 11.6),
            "rare": summary(0, 0, 0, 0, 0, 0),
        },
    )
    spoil(result)
    checks = judge(result, ANSWER, lambda _: None)
    return [check.what for check in checks if check.errors > rules.MISS_ERRORS]


def test_an_honest_result_passes_though_it_never_saw_a_rare_event() -> None:
    assert misses(lambda result: None) == []


@pytest.mark.parametrize(
    ("state", "key", "value", "named"),
    [
        ("count", "mean", 1.07, "mean of count[1]"),
        ("count", "mcse", 0, "mean of count[1]"),
        ("rare", "mean", 0.01, "mean of rare[1]"),
        ("modes", "sd", 20, "sd of modes[1]"),
        ("count", "0.5", 1.06, "quantile 0.5 of count[1], which is no possible value"),
        ("count", "0.975", 0, "quantile 0.975 of count[1]"),
        ("modes", "0.5", 0, "quantile 0.5 of modes[1], where there is no mass"),
    ],
)
def test_a_wrong_number_is_named(state: str, key: str, value: float, named: str) -> None:
    def spoil(result: Any) -> None:
        found = result.states[state]
        (found if key in found else found["quantiles"])[key] = [value]

    assert misses(spoil) == [named]


def test_a_likelihood_is_held_to_its_error() -> None:
    assert misses(lambda result: setattr(result, "log_likelihood", -5.07)) == ["log-likelihood"]


def test_only_a_warning_about_the_numbers_excuses_a_miss() -> None:
    good = Row(0, 0, "real", False, "filter", "auto", "judged", coverage=1.0)
    bad = replace(good, misses=[Check("mean", 1, 0, 7)], coverage=0.0)
    warned = replace(bad, warnings=["collapsed_weights"])
    assert passes([good, warned])
    assert coverage([good, warned, bad]) == 0.5
    assert not passes([*[good] * 99, bad])
    assert not passes([*[good] * 99, replace(bad, warnings=["undefined_density"])])
    assert not passes([replace(good, coverage=0.9)])
    assert not passes([])
