"""Models to fit, and their exact maxima, found with none of the code under test."""

import numpy as np
from scipy import optimize, stats

from backsim_core.algorithms.mle.scale import Scale
from backsim_core.numerics.streams import new_stream
from backsim_core.protocol.budget import Budget
from tests.core.models import one_state
from tests.core.support import prepared

PARTICLE_METHODS = ("psaem", "psem", "gradient", "if2")
# The yearly flow at Aswan from 1871 to 1970 (Cobb, 1978; public domain), as statsmodels has it.
_NILE = """
1120 1160 963 1210 1160 1160 813 1230 1370 1140 995 935 1110 994 1020 960 1180 799 958 1140 1100
1210 1150 1250 1260 1220 1030 1100 774 840 874 694 940 833 701 916 692 1020 1050 969 831 726 456
824 702 1120 1100 832 764 821 768 845 864 862 698 845 744 796 1040 759 781 865 845 944 984 897
822 1010 771 676 649 846 812 742 801 1040 860 874 848 890 744 749 838 1050 918 986 797 923 975
815 1020 906 901 1170 912 746 919 718 714 740
"""
NILE_DATA = {"y": [float(flow) for flow in _NILE.split()]}


def model(parameters, transition, observation, initial="Normal(0, 2)"):
    head = "parameters:\n" + "".join(f"  {line}\n" for line in parameters.split("; "))
    return one_state(initial, transition, observation, head)


def autoregression(rows, phi, sd, seed):
    shocks, path = np.random.default_rng(seed).normal(0, sd, rows), [0.0]
    for shock in shocks:
        path.append(phi * path[-1] + shock)
    return np.array(path[1:])


NILE = model("q; r", "Normal(x[t-1], var=q)", "Normal(x, var=r)", "Normal(0, var=1e7)")
AR = model("phi ~ Uniform(-1, 1); sd", "Normal(phi * x[t-1], sd)", "Normal(x, 0.7)")
AR_Y = autoregression(80, 0.7, 1, seed=1) + np.random.default_rng(2).normal(0, 0.7, 80)
AR_Y[[5, 6, 40]] = np.nan
AR_DATA = {"y": AR_Y}


def scalar_likelihood(y, phi, q, r, first_variance):
    """The Kalman recursion for one state whose first mean is zero."""
    mean, variance, total = 0.0, first_variance, 0.0
    for value in y:
        if not np.isnan(value):
            spread = variance + r
            total -= 0.5 * (np.log(2 * np.pi * spread) + (value - mean) ** 2 / spread)
            mean, variance = mean + variance / spread * (value - mean), variance * r / spread
        mean, variance = phi * mean, phi**2 * variance + q
    return total


def ar_likelihood(point):
    return scalar_likelihood(AR_Y, point[0], point[1] ** 2, 0.49, 4)


def polio_likelihood(data, point):
    """By quadrature over the state."""
    *effects, rho, sigma = point
    if not (abs(rho) < 1 and sigma > 0):
        return -1e6  # Finite, so that a line search which oversteps comes back.
    grid = np.linspace(-5, 5, 201)
    columns = [data[name] for name in ("trend", "cos12", "sin12", "cos6", "sin6")]
    means = np.exp((effects[0] + np.dot(effects[1:], columns))[:, None] + grid)
    moves = stats.norm.pdf(grid, rho * grid[:, None], sigma) * 0.05
    masses, total = stats.norm.pdf(grid, 0, sigma / np.sqrt(1 - rho**2)) * 0.05, 0.0
    for chances in stats.poisson.pmf(np.array(data["cases"])[:, None], means):
        masses = masses * chances
        total += np.log(masses.sum())
        masses = masses / masses.sum() @ moves
    return total


def peak(likelihood, guess):
    """The estimates, their standard errors, and the log-likelihood there."""
    found = optimize.minimize(lambda point: -likelihood(point), guess, method="BFGS", jac="3-point")
    steps = np.diag(1e-3 * np.sqrt(np.diag(found.hess_inv)))

    def bend(a, b):
        corners = [likelihood(found.x + i * a + j * b) * i * j for i in (1, -1) for j in (1, -1)]
        return sum(corners) / (4 * a.sum() * b.sum())

    information = -np.array([[bend(a, b) for a in steps] for b in steps])
    return found.x, np.sqrt(np.diag(np.linalg.inv(information))), -found.fun


def column(found, field):
    return np.array([summary[field] for summary in found["parameters"].values()])


def surface_of(text, data, method, seed=1, **fields):
    job = prepared("fit", text, data, method, **fields)
    return job.method.surface(Scale(job.problem), new_stream(seed), Budget(1e9))
