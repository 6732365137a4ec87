"""The ranks, and the test of their uniformity."""

from itertools import product

import numpy as np
import pytest
from calibration.ranks import DRAWS, rank
from calibration.uniformity import band, cumulative, p_value, power, tails


def test_the_p_value_is_that_of_all_possible_ranks():
    table = tails(2)
    least = {
        pair: table[np.arange(DRAWS), cumulative(pair)].min() for pair in product(range(DRAWS + 1), repeat=2)
    }
    values = np.array(list(least.values()))
    for pair in [(0, 0), (0, DRAWS), (5, 40), (60, 62), (20, 44)]:
        assert p_value(pair) == pytest.approx(np.mean(values <= least[pair] * (1 + 1e-9)))


def test_the_band_holds_just_the_ranks_that_pass():
    low, high = band(50, 0.3)
    for ranks in np.random.default_rng(1).integers(DRAWS + 1, size=(100, 50)):
        assert np.all((low <= cumulative(ranks)) & (cumulative(ranks) <= high)) == (p_value(ranks) > 0.3)


def test_right_draws_fail_at_the_stated_rate():
    assert power(200, 0.05, trials=10_000) == pytest.approx(0.05, abs=0.01)


def test_ties_are_broken_evenly():
    random = np.random.default_rng(1)
    values = random.integers(1, 4, (2000, DRAWS + 1)) * (1 + 1e-14 * np.arange(DRAWS + 1))
    assert p_value(rank(values[:, 0], values[:, 1:], random)) > 1e-4
