"""Summaries of chains and of repeated runs."""

from typing import Any

import numpy as np
from scipy.signal import correlate


def autocorrelation(chain: np.ndarray, centre: float, lags: int) -> np.ndarray:
    """At lags 0 to `lags`, about a known mean. About its own, a stuck chain would seem to mix."""
    gaps = chain - centre
    products = correlate(gaps, gaps)[len(gaps) - 1 : len(gaps) + lags]
    means = products / (len(gaps) - np.arange(lags + 1))
    return means / means[0]


def with_error(value: float, error: float, digits: int) -> str:
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def mean_with_error(values: Any, digits: int) -> str:
    """The mean of independent values, and its standard error."""
    return with_error(np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values)), digits)
