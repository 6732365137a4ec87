"""Scores against a known truth, beside their definitions."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import carmcmc as cm
from carmcmc.simulate.scoring import ranked_probability_score

EDGES = np.array([0, 1, 3, 7])
GRID = cm.Grid.from_polygons(geopandas.GeoDataFrame(geometry=shapely.box(EDGES[:-1], 0, EDGES[1:], 1)))
ANIMALS, TRUTH = np.array([(0.5, 0.5), (4, 0.2), (5, 0.9), (6, 0.1)]), np.array([0.5, 0.2, 1.0])


@pytest.fixture(scope="module")
def fit():
    model, rng = cm.Model(GRID, [cm.Points(ANIMALS)]), np.random.default_rng(0)
    shapes = dict.fromkeys(model.priors, ()) | {"field": (3,)}
    return cm.Fit(
        model, {name: rng.normal(size=(2, 30, *shape)) for name, shape in shapes.items()}, (2, 30), {}
    )


def test_each_score_is_its_definition(fit):
    rates = np.exp(fit.draws("intercept") + fit.draws("field")).to_numpy().reshape(60, 3)
    totals = rates @ np.diff(EDGES)
    pattern = np.log(rates[:, [0, 2, 2, 2]]).sum(axis=1) - totals
    wanted = {
        "rmse": np.sqrt(np.log(rates.mean(axis=0) / TRUTH) ** 2 @ np.diff(EDGES) / 7),
        "crps": np.abs(totals - 4).mean() - np.abs(totals - totals[:, None]).mean() / 2,
        "log_likelihood": pattern.mean(),
        "log_likelihood_sd": pattern.std(),
    }
    assert cm.simulate.scores(fit, TRUTH, ANIMALS).to_dict() == pytest.approx(wanted)
    shuffled, cells = pd.Series(TRUTH, GRID.ids)[::-1], pd.DataFrame({"cell": [2, 0, 2, 2]})
    assert cm.simulate.scores(fit, shuffled, cells).to_dict() == pytest.approx(wanted)
    assert cm.simulate.scores(fit, TRUTH, ANIMALS[:0])["log_likelihood"] == pytest.approx(-totals.mean())


def test_the_ranked_probability_score_of_counts_is_the_sum_over_thresholds():
    draws, steps = stats.poisson(5).rvs(300, random_state=1), np.arange(40)
    wanted = (((draws[:, None] <= steps).mean(axis=0) - (steps >= 7)) ** 2).sum()
    assert ranked_probability_score(draws, 7) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("intensity", "animals", "message"),
    [
        ([1, 0, 1], ANIMALS, "cell 1 is 0"),
        ([1, np.nan, 1], ANIMALS, "cell 1 is nan"),
        (TRUTH, ANIMALS + 1.5, "Row 0 of the animals is not on the grid"),
    ],
)
def test_a_bad_truth_says_why(fit, intensity, animals, message):
    with pytest.raises(cm.InputError, match=message):
        cm.simulate.scores(fit, intensity, animals)
