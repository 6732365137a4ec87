"""The simulator against distributions that are known in closed form."""

import numpy as np
import pytest
from scipy import stats

from carmcmc.errors import InputError
from carmcmc.simulate.tracks import animal_tracks

LEVEL = 1e-3


def first_steps(selection, **options):
    ends = animal_tracks(selection, animals=4000, fixes=2, seed=1, **options).iloc[1::2]
    hours = (ends["time"].dt.tz_convert(None) - np.datetime64("2020-01-01")).dt.total_seconds() / 3600
    return ends.geometry.x.to_numpy(), ends.geometry.y.to_numpy(), hours.to_numpy()


def test_a_gaussian_selection_gives_the_product_of_gaussians():
    x, y, hours = first_steps(lambda x, y: -((x - 3) ** 2) / 2, ceiling=0, step_sd=1.5, gap="4h")
    assert set(hours) == {4}
    assert stats.kstest(x, stats.norm(2.7, np.sqrt(0.9)).cdf).pvalue > LEVEL
    assert stats.kstest(y, stats.norm(0, 3).cdf).pvalue > LEVEL


def test_random_times_come_sooner_in_better_habitat():
    # Three times the rate on one side and none on the other is 1.5 times the rate in all.
    x, _, hours = first_steps(lambda x, y: np.where(x >= 0, np.log(3), np.nan), ceiling=2.5, times="random")
    assert stats.kstest(hours, stats.rayleigh(scale=np.sqrt(2 / np.pi / 1.5)).cdf).pvalue > LEVEL
    assert stats.kstest(x / np.sqrt(hours), stats.halfnorm.cdf).pvalue > LEVEL


def test_independent_times_and_gamma_steps():
    x, y, hours = first_steps(lambda x, y: 0, ceiling=1, times="independent", gap="2h", step_shape=1)
    assert stats.kstest(hours, stats.expon(scale=2).cdf).pvalue > LEVEL
    assert stats.kstest(np.hypot(x, y) / np.sqrt(hours), stats.expon.cdf).pvalue > LEVEL


def test_missed_fixes_stay_on_the_schedule():
    _, _, hours = first_steps(lambda x, y: 0, ceiling=0, gap="6h", missed=0.3)
    assert not (hours % 6).any()
    assert stats.binomtest(int((hours > 6).sum()), len(hours), 0.3).pvalue > LEVEL


def test_the_seed_decides(walk):
    assert walk(1, fixes=5).equals(walk(1, fixes=5))
    assert not walk(1, fixes=5).equals(walk(2, fixes=5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ceiling": 0.1}, "above ceiling=0.1"),
        ({"start": (-9, 0)}, "rules out the start"),
        ({"start": [(0, 0)] * 3}, "a row for each"),
        ({"times": "random", "missed": 0.1}, "only to times='scheduled'"),
        ({"gap": 6}, "'6h'"),
        ({"crs": 4326}, "in degrees"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        animal_tracks(lambda x, y: np.where(x > -5, np.sin(x), np.nan), **{"ceiling": 1, "seed": 1} | options)
