"""Tree-blocked Gibbs sampling of a Markov random field (Lindsten and Schön, 2013, section 4.1.1).

Spins s of -1 or 1 on a 4 by 4 grid have density proportional to exp(field . s + s . J s / 2). The
grid splits into two interlocking combs. Conditional SMC redraws each comb given the other.
"""

import itertools

import numpy as np

from backsim import sequential

SIDE = 4
ROW, COLUMN = np.divmod(np.arange(SIDE**2), SIDE)
COUPLING = 0.4 * (np.abs(ROW[:, None] - ROW) + np.abs(COLUMN[:, None] - COLUMN) == 1)
FIELD = np.random.default_rng(0).normal(0, 0.7, SIDE**2)
IS_LEFT = (COLUMN == 0) | ((ROW % 2 == 0) & (COLUMN < SIDE - 1))
TREES = np.flatnonzero(IS_LEFT), np.flatnonzero(~IS_LEFT)


class Tree:
    """The spins at `sites`, given the rest. The memory is the field on the sites still to come."""

    def __init__(self, sites, spins):
        others = spins.copy()
        others[sites] = 0
        self.steps = len(sites)
        self.field = (FIELD + COUPLING @ others)[sites]
        self.coupling = COUPLING[np.ix_(sites, sites)]

    def start(self, count):
        return np.tile(self.field, (count, 1))

    def propose(self, step, field, rng):
        return np.where(rng.logistic(size=len(field)) < 2 * field[:, 0], 1, -1)

    def log_proposal(self, step, field, spin):
        return -np.logaddexp(0, -2 * field[:, 0] * spin)

    def extend(self, step, field, spin):
        return field[:, 1:] + spin[:, None] * self.coupling[step, step + 1 :], field[:, 0] * spin


def sample(sweeps, rng, particles=5):
    spins, draws = rng.choice([-1, 1], SIDE**2), []
    for _ in range(sweeps):
        for sites in TREES:
            tree = Tree(sites, spins)
            run = sequential.conditional_smc(tree, spins[sites], particles=particles, rng=rng)
            spins[sites] = run.draw(rng)
        draws.append(spins.copy())
    return np.array(draws)


def enumerated():
    """Every configuration, and its probability."""
    spins = np.array(list(itertools.product([-1.0, 1.0], repeat=SIDE**2)))
    weights = np.exp(spins @ FIELD + ((spins @ COUPLING) * spins).sum(axis=1) / 2)
    return spins, weights / weights.sum()


def main():
    spins, probabilities = enumerated()
    draws = sample(2000, np.random.default_rng(1))[100:]
    print("mean spins, sampled", draws.mean(axis=0).reshape(SIDE, SIDE).round(2), sep="\n")
    print("mean spins, exact", (probabilities @ spins).reshape(SIDE, SIDE).round(2), sep="\n")


if __name__ == "__main__":
    main()
