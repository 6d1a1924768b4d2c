import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from backsim_core.engine.model_report import check_model
from backsim_core.errors import JobError, ModelError
from backsim_core.limits import Limits
from tests.core.models import PLANE

TEMPLATE = """parameters:
  sigma ~ HalfNormal(1)
initial:
  level ~ Normal(0, 1)
transition:
  level ~ Normal(level[t-1], sigma)
observation:
  y ~ Normal(level, 1)
"""


def with_line(number, text):
    lines = TEMPLATE.splitlines()
    lines[number - 1] = text
    return "\n".join(lines)


# The § marks the place that the error must point to.
@pytest.mark.parametrize(
    ("line", "text", "message"),
    [
        (6, "level ~ Normal(level[t-1], §sigam)", "Did you mean 'sigma'"),
        (6, "level ~ Normal(§levl[t-1], 1)", "Did you mean 'level'"),
        (6, "level ~ §Nromal(0, 1)", "Did you mean 'Normal'"),
        (6, "level ~ §Gaussian(0, 1)", "Did you mean 'Normal'"),
        (6, "level ~ Normal(§sqr(2), 1)", "Did you mean 'sqrt'"),
        (6, "level ~ Normal(0, §variance=1)", r"not in Normal\(mean, sd \| var= \| precision=\)"),
        (5, "§transitions:", "Did you mean 'transition'"),
        (5, "§transition", "needs a colon"),
        (6, "level ~ Normal(§level, 1)", r"write level\[t-1\]"),
        (6, "level ~ Normal(level[§t+1], 1)", r"only \[t\], \[t-1\]"),
        (6, "level ~ Normal(§y, 1)", r"Only y\[t-1\]"),
        (6, "level ~ Normal(§sigma[t-1], 1)", "no previous value"),
        (4, "level ~ Normal(§level[t-1], 1)", "no previous row"),
        (6, "level ~ Gamma(2, §3)", "ambiguous"),
        (6, "level ~ §Normal(0)", "'sd' is missing"),
        (6, "level ~ Normal(0, 1, §var=1)", "already given"),
        (6, "level ~ Normal(0, 1, §2)", "one too many"),
        (6, "level ~ Normal§(0, 1", "never closed"),
        (6, "level ~ Normal(2 §sigma, 1)", "Expected an operator"),
        (6, "level ~ Normal(0, 1) §$", "no meaning"),
        (6, "level ~ Normal(§\u22121, 1)", "Write '-'"),
        (6, "level = 1 +§", "ends too soon"),
        (6, "level = §Normal(0, 1)", "is a distribution"),
        (6, "level ~ §sigma + 1", "comes a distribution"),
        (6, "level §<- 1", "Write '='"),
        (6, "level = [1, 2] §+ [1, 2, 3]", "vector of 2 with a vector of 3"),
        (6, "level = [1, 2] §@ [1, 2, 3]", "cannot multiply"),
        (6, "§level = [1, 2]", "a single number, but this gives it a vector of 2"),
        (6, "§[level, b] = [1, 2, 3]", "2 names"),
        (6, "§[level, b] ~ Normal([0, 1, 2], 1)", "2 names"),
        (6, "[level, b] ~ MvNormal([0, 0], cov=§[[1]])", "must be 2 by 2"),
        (6, "level = [1, 2][§2]", "from 0 to 1"),
        (6, "level = §log(-1)", "not a usable number"),
        (6, "level = §1e999", "too large"),
        (6, "level = §__import__(1)", "Unknown function"),
        (6, "level = 1\n§level = 2", "already defined"),
        (6, "level = 1\n§sigma = 2", "already defined in 'parameters:'"),
        (2, "§dt = 2", "built in"),
        (2, "sigma = §t", "cannot be used in 'parameters:'"),
        (7, "rate = 2\nobservation:\nz ~ Poisson(§rate)", "local to 'transition:'"),
        (8, "§level ~ Normal(0, 1)", "is a state"),
        (8, "y ~ Normal(0, 1)\n§y ~ Normal(y, 1)", "already defined"),
        (7, "§initial:", "already a block"),
        (3, "initial(§t=2):", "options of blocks"),
        (5, "transition(§substeps=0):", "options of blocks"),
        (6, "level = 1\nreset §levl", "Did you mean 'level'"),
        (7, "proposal:\n§levl ~ Normal(y, 1)\nobservation:", "Did you mean 'level'"),
        (7, "proposal:\n§level ~ Poisson(y)\nobservation:", "from the real numbers"),
    ],
)
def test_errors_point_at_their_cause(line, text, message):
    marked = with_line(line, text)
    before = marked[: marked.index("§")].split("\n")
    with pytest.raises(ModelError, match=message) as caught:
        check_model(marked.replace("§", ""), Limits())
    assert (caught.value.line, caught.value.column) == (len(before), len(before[-1]) + 1)


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("level = 1 #" + "x" * 100_000, "max_model_characters"),
        ("level = " + "exp(" * 5000 + "1" + ")" * 5000, "max_nesting"),
        ("level = level[t-1e15]", "max_expanded_size"),
        ("level = " + "-" * 20_000 + "1", "max_nesting"),
        ("level = " + "2^" * 20_000 + "1", "max_nesting"),
        (
            f"v = [{'sigma,' * 200}]\nM = [{'v,' * 200}]\nlevel = v @ (M @ M) @ v",
            "max_expanded_size",
        ),
    ],
    ids=lambda value: value[:20],
)
def test_limits_are_named(text, limit):
    with pytest.raises(JobError, match=limit) as caught:
        check_model(with_line(6, text), Limits())
    assert caught.value.code == "limit_exceeded"


def test_long_flat_models_need_no_recursion():
    chain = (
        "a = level[t-1]\n"
        + "a = exp(a) * a + 1\n" * 3000
        + "level ~ Normal(log(a"
        + "*exp(a)" * 3000
        + "), 1)"
    )
    assert check_model(with_line(6, chain), Limits()).states == ["level"]


def assert_model_or_located_error(text):
    try:
        assert check_model(text, Limits()).states
    except ModelError as error:
        lines = re.split(r"\r\n?|\n", text)
        assert 1 <= error.line <= len(lines)
        assert 1 <= error.column <= len(lines[error.line - 1]) + 1


WORDS = re.findall(r"\w+|\W", TEMPLATE + PLANE)
EXTRAS = [
    "where",
    "not",
    "and",
    "reset",
    "^",
    "<",
    "==",
    "dt",
    "pi",
    "1e308",
    "[]",
    "()",
    "[t]",
    "Categorical",
    "Multinomial",
    "proposal",
    "substeps",
    "\r",
    "\x00",
    "٣",
]


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.text(max_size=60))
def test_any_text_gives_a_model_or_a_located_error(text):
    assert_model_or_located_error(text)


@settings(derandomize=True, deadline=None, max_examples=1500)
@given(
    st.sampled_from([TEMPLATE, PLANE]),
    st.lists(
        st.tuples(
            st.integers(0, 999), st.integers(0, 3), st.sampled_from(sorted({"", *WORDS, *EXTRAS}))
        ),
        max_size=3,
    ),
)
def test_any_edit_of_a_model_gives_a_model_or_a_located_error(model, edits):
    words = re.findall(r"\w+|\W", model)
    for place, removed, inserted in edits:
        place %= len(words)
        words[place : place + removed] = [inserted]
    assert_model_or_located_error("".join(words))
