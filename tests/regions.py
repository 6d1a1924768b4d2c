"""A job with constants, covariates, a start time and arrays, for each way of sending one."""

import numpy as np
from scipy import stats

MODEL = """\
dimensions:
  region = ["north", "south"]
constants:
  size[region]
  mixing[region, region]
inputs: rain[region]
parameters:
  b[region]
initial(t=0):
  x[region] = 1
transition:
  x = mixing @ x[t-1] + b * rain * dt
observation:
  y ~ Normal(size * x, 1)
"""
DATA_FILE = "date,N,S\n2020-01-03,2.5,1.5\n2020-01-04,3.5,0.5\n"
COVARIATES_FILE = "date,wet,dry\n2020-01-01,0,5\n2020-01-11,10,0\n"
JOB = {
    "task": "filter",
    "model": MODEL,
    "data": {"date": ["2020-01-03", "2020-01-04"], "N": [2.5, 3.5], "S": [1.5, 0.5]},
    "covariates": {"date": ["2020-01-01", "2020-01-11"], "wet": [0, 10], "dry": [5, 0]},
    "time": "date",
    "start_time": "2019-12-31",
    "columns": {"y": ["N", "S"], "rain": ["wet", "dry"]},
    "constants": {"size": [2, 3], "mixing": [[0.5, 0.1], [0.3, 0.6]]},
    "parameters": {"b": [0.2, -0.1]},
    "horizon": 1,
    "seed": 1,
}


def log_likelihood():
    x, total = np.ones(2), 0
    for gap, rain, y in ((3, [2, 4], [2.5, 1.5]), (1, [3, 3.5], [3.5, 0.5])):
        x = np.array([[0.5, 0.1], [0.3, 0.6]]) @ x + np.array([0.2, -0.1]) * rain * gap
        total += stats.norm.logpdf(y, [2, 3] * x).sum()
    return total
