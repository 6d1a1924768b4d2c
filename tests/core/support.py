"""Run jobs and kernels in this process."""

import csv
from pathlib import Path

import numpy as np
from scipy import stats

from backsim_core import engine
from backsim_core.codegen.kernel import compile_kernel
from backsim_core.codegen.sources import varying
from backsim_core.ir.expressions import leaf
from backsim_core.limits import Limits
from backsim_core.methods.request import parse_request
from backsim_core.numerics.arrays import workspace

EXAMPLES = Path(__file__).parents[2] / "examples"
# Seeds are fixed, so this is the chance that a harmless change of the draws fails one check.
FALSE_ALARM = 1e-4
# Left to itself the service would solve most test models exactly, and test no particle method.
GENERAL_METHODS = {"filter": "particle_filter", "smooth": "ffbsi", "sample": "pgas"}
AUTO = {"name": "auto"}


def prepared(task, model, data=None, method=None, seed=1, limits=None, **fields):
    if data is not None:
        data = {
            name: [None if x != x else x for x in np.asarray(column).tolist()]
            for name, column in data.items()
        }
    if task in GENERAL_METHODS:
        method = {"name": method} if isinstance(method, str) else method
        method = {"name": GENERAL_METHODS[task], **(method or {})}
    job = {"task": task, "model": model, "data": data, "method": method, "seed": seed}
    job |= fields
    return engine.prepare(parse_request(job), limits or Limits())


def outcome(*args, **kwargs):
    return engine.run(prepared(*args, **kwargs))


def result(*args, **kwargs):
    return outcome(*args, **kwargs).result


def warning_codes(found):
    return [warning["code"] for warning in found["warnings"]]


def varve():
    with open(EXAMPLES / "varve" / "data.csv") as file:
        thickness = [float(row["thickness"]) for row in csv.DictReader(file)]
    return (EXAMPLES / "varve" / "model.txt").read_text(), {"thickness": thickness}


def compiled_values(function, *columns):
    """Apply a function of expressions to arrays, through a compiled kernel."""
    columns = np.broadcast_arrays(*columns)
    inputs = [leaf("current", index) for index in range(len(columns))]
    return kernel_values([function(*inputs)], inputs, columns)[0]


def kernel_values(outputs, inputs, columns):
    count = len(columns[0])
    source, out = workspace(len(inputs), count), workspace(len(outputs), count)
    source[:, :count] = columns
    kernel = compile_kernel(outputs, varying(inputs))
    kernel.bind(count, out, source)()
    return out[:, :count]


def assert_mean(samples, exact, slack=0.0):
    """Independent `samples`, along the first axis, agree with `exact` within Monte Carlo error."""
    samples = np.asarray(samples, dtype=float)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    allowed = stats.t.isf(FALSE_ALARM / 2 / error.size, len(samples) - 1) * error + slack + 1e-12
    excess = np.abs(samples.mean(axis=0) - exact) / allowed
    assert excess.max() <= 1, f"off by {excess.max():.2f} times the allowed error"


def assert_frequencies(counts, probabilities):
    """A chi-squared test, with the rare cells pooled. Impossible cells must be empty."""
    counts, expected = np.ravel(counts), np.ravel(probabilities) * np.sum(counts)
    assert not counts[expected == 0].any()
    rare = expected < 10
    counts = np.append(counts[~rare], counts[rare].sum())
    expected = np.append(expected[~rare], expected[rare].sum())
    if expected[-1] < 10:
        counts[-2], expected[-2] = counts[-2:].sum(), expected[-2:].sum()
        counts, expected = counts[:-1], expected[:-1]
    statistic = ((counts - expected) ** 2 / expected).sum()
    assert len(counts) == 1 or stats.chi2.sf(statistic, len(counts) - 1) > FALSE_ALARM
