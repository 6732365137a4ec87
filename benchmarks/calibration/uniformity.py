"""An exact test that ranks are uniform, from their cumulative counts."""

from bisect import bisect_right

import numpy as np
from scipy import stats

from calibration.ranks import DRAWS

#: The chance that a uniform rank is at most 0, 1 ... DRAWS - 1.
SHARES = np.arange(1, DRAWS + 1) / (DRAWS + 1)


def cumulative(ranks):
    """How many are at most 0, 1 ... DRAWS - 1."""
    return np.bincount(ranks, minlength=DRAWS + 1).cumsum()[:-1]


def tails(replicates):
    """An array (rank, count): the smaller binomial tail of each value that a cumulative count can take."""
    chance = stats.binom.pmf(np.arange(replicates + 1), replicates, SHARES[:, None])
    return np.minimum(chance.cumsum(axis=1), chance[:, ::-1].cumsum(axis=1)[:, ::-1])


def chance_of_tail(tail, table):
    """That some cumulative count of uniform ranks has a tail, in `table`, of at most this one.

    The counts by rank are independent Poisson numbers given their sum, so the paths that never do are added up
    by one convolution for each rank. Rounding blurs a chance under 1e-12.
    """
    replicates = table.shape[1] - 1
    step = stats.poisson.pmf(np.arange(replicates + 1), replicates / (DRAWS + 1))
    paths = step
    for allowed in table > tail * (1 + 1e-9):
        paths = np.convolve(paths * allowed, step)[: replicates + 1]
    return max(1 - paths[-1] / stats.poisson.pmf(replicates, replicates), 1e-12)


def p_value(ranks):
    table = tails(len(ranks))
    return chance_of_tail(table[np.arange(DRAWS), cumulative(ranks)].min(), table)


def band(replicates, level):
    """The least and the greatest cumulative counts, by rank, of ranks whose `p_value` is above `level`."""
    table = tails(replicates)
    candidates = np.unique(table)
    passing = bisect_right(candidates, level, key=lambda tail: chance_of_tail(tail, table))
    allowed = table >= candidates[passing] * (1 - 1e-9)
    return allowed.argmax(axis=1), replicates - allowed[:, ::-1].argmax(axis=1)


def power(replicates, level, *, shift=0.0, spread=1.0, trials=4000):
    """The chance of failing, for draws from a normal posterior that are off by `shift` sds and `spread` too wide."""
    random, (low, high) = np.random.default_rng(0), band(replicates, level)
    below = stats.norm.cdf((random.normal(size=(trials, replicates)) - shift) / spread)
    counts = np.array([cumulative(ranks) for ranks in random.binomial(DRAWS, below)])
    return np.mean(np.any((counts < low) | (counts > high), axis=1))
