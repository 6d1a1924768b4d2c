"""What the language's constructs compute, seen through `simulate`."""

import math

import pytest

from tests.core.support import assert_mean, outcome, result, warning_codes


def path(model, data=None, name="x", **fields):
    return result("simulate", model, data, **fields)["states"][name]["mean"]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-a^2", -9),
        ("2^a^2", 512),
        ("2 ** -a", 0.125),
        ("a - 1 - 1", 1),
        ("12 / a / 2", 2),
        ("1 + a * 2", 7),
        ("(-2)^a", -8),
        ("a^-2 + a^0.5", 1 / 9 + math.sqrt(3)),
        ("1 < a < 2", 0),
        ("not a == 2 and a != 4 or a > 5", 1),
        ("a < 0 and log(-a) < 1", 0),
        ("where(a >= 3, 10, log(-a))", 10),
        ("min(a, 7, 2) + max(a, 1)", 5),
        ("floor(49 * a / 49)", 3),
        ("logit(logistic(a))", 3),
        ("atan(a) + atan2(-1, -a)", math.atan(3) + math.atan2(-1, -3)),
        ("lgamma(a + 2) + cos(pi * a)", math.log(24) - 1),
        ("log(2 * exp(100 * a))", 300 + math.log(2)),
        ("[1, a] @ [[1, 2], [3, 4]] @ [1, -1]", -4),
        ("(2 * exp([0, a]) + [1, 1])[0]", 3),
        ("[[1, 2], [3, 4]][a - 2, 0] + [5, 6, 7, 8][a]", 11),
        ("1e-1 + .5 + 2. + a", 5.6),
        ("(a +  # a comment\n 1)", 4),
    ],
)
@pytest.mark.parametrize("source", ["constants: a = 3", "parameters: a"])
def test_expressions_fold_and_compile_to_the_same_value(source, expression, expected):
    parameters = {"a": 3} if source.startswith("parameters") else {}
    model = f"{source}\ninitial: x = {expression}\ntransition: x = 0"
    assert path(model, steps=1, parameters=parameters) == [pytest.approx(expected, rel=1e-13)]


def test_statements_run_in_order_and_may_update_a_name():
    model = "initial: [x, z] = [1, 0]\ntransition:\n x[t] = x[t-1] + 2\n z = x\n x = min(x, 4)"
    assert path(model, steps=4) == [1, 3, 4, 4]
    assert path(model, name="z", steps=4) == [0, 3, 5, 6]


@pytest.mark.parametrize(
    ("read", "expected"), [("u", [0, 0, 5, 5, 5]), ("u[t-1]", [0, 0, 0, 5, 5])]
)
def test_an_input_pulse_moves_the_state_at_the_documented_row(read, expected):
    model = (
        f"inputs: u\ninitial: x = 0\ntransition: x = x[t-1] + {read}\nobservation: y ~ Normal(x, 1)"
    )
    data = {"u": [0, 0, 5, 0, 0], "y": [0.0] * 5}
    assert path(model, data) == expected
    assert result("filter", model, data)["states"]["x"]["mean"] == expected


def test_t_counts_rows_from_one_and_an_early_start_is_row_zero():
    assert path("initial: x = t\ntransition: x = 10 * x[t-1] + t", steps=3) == [1, 12, 123]
    assert path("initial(t=0): x = 9 + t\ntransition: x = 10 * x[t-1] + t", steps=2) == [91, 912]


@pytest.mark.parametrize(
    ("times", "gaps"),
    [
        ([1.5, 2, 5], [0.5, 0.5, 3]),
        (["2020-02-27", "2020-03-01", "2020-03-01T12:00"], [3, 3, 0.5]),
        (["2021-01", "2021-02", "2021-04"], [31, 31, 59]),
    ],
)
def test_dt_is_the_gap_and_the_first_equals_the_next(times, gaps):
    found = result(
        "simulate", "initial(t=0): x = 0\ntransition: x = dt", {"when": times}, time="when"
    )
    assert (found["states"]["x"]["mean"], found["time"], found["warnings"]) == (gaps, times, [])
    blind = result("simulate", "initial: x = 0\ntransition: x = 1", {"when": times}, time="when")
    assert warning_codes(blind) == ["uneven_time"]


def test_simulated_observations_feed_back():
    model = """
    initial: x = 1
    transition: x = 2 * y[t-1]
    observation:
      y ~ Normal(x + where(t > 1, z[t-1], 0), 0)
      z ~ Normal(y + 1, 0)
    """
    arrays = outcome("simulate", model, steps=3).arrays
    assert arrays["observations/y"].tolist() == [[1, 4, 13]]
    assert arrays["observations/z"].tolist() == [[2, 5, 14]]


def test_a_long_simulation_is_one_unbroken_path():
    assert path("initial: x = 1\ntransition: x = x[t-1] + 1", steps=700) == list(range(1, 701))


def test_byte_order_mark_carriage_returns_tabs_and_other_alphabets():
    assert path(
        "\ufeffconstants:\r\n\tφ = 2\r\ninitial:\r\n\tx = φ\rtransition:\r\n\tx = φ * x[t-1]",
        steps=2,
    ) == [2, 4]


def test_substeps_divide_dt_and_a_reset_counter_covers_one_row():
    model = """
    inputs: u
    initial(t=0): [x, H] = [1, 99]
    transition(substeps=4):
      reset H
      x = 2 * x[t-1]
      H = H[t-1] + u * dt
    """
    data = {"day": [0, 2, 8], "u": [1, 10, 100]}
    assert path(model, data, time="day") == [16, 256, 4096]
    assert path(model, data, "H", time="day") == [2, 20, 600]


def test_each_substep_draws_afresh():
    model = "initial: x = 0\ntransition(substeps=9): x ~ Normal(x[t-1], sqrt(dt))"
    draws = outcome("simulate", model, None, {"trajectories": 20_000}, steps=3).arrays["states/x"]
    assert_mean(draws**2, [0, 1, 2])


def test_long_lags_start_from_the_initial_value():
    assert path("initial: x = 1\ntransition: x = x[t-1] + x[t-3]", steps=7) == [
        1,
        2,
        3,
        4,
        6,
        9,
        13,
    ]
    assert path("initial: x = 1\ntransition(substeps=2): x = x[t-1] + x[t-3]", steps=4) == [
        1,
        3,
        6,
        13,
    ]
    delayed = "inputs: u\ninitial: x = 0\ntransition: x = where(t > 2, u[t-2], -1)"
    assert path(delayed, {"u": [5, 6, 7, 8]}) == [0, -1, 5, 6]
    correlated = (
        "initial: x = 0\ntransition: x = where(t > 3, y[t-3], 0)\nobservation: y ~ Normal(t, 0)"
    )
    assert path(correlated, steps=6) == [0, 0, 0, 1, 2, 3]


@pytest.mark.parametrize(
    "times",
    [["2021-01", "2021-02", "2021-03"], ["2020-12-31", "2021-03-31", "2021-06-30", "2021-09-30"]],
)
def test_calendar_months_are_even(times):
    found = result("simulate", "initial: x = 0\ntransition: x = 1", {"when": times}, time="when")
    assert found["warnings"] == []
