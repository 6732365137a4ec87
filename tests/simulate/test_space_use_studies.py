"""The simulated studies of space use have the truths that they claim."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import carmcmc as cm
from carmcmc.simulate import pods
from carmcmc.simulate.movement import encounters
from carmcmc.space.effort.search import search_effort


def test_one_step_of_search_finds_the_animal_as_often_as_its_effort_says():
    study = encounters(trips=6000, mobile=0, static=1, spread=60, steps=1, seed=1)
    grid = cm.Grid.regular((0, 0, 100, 100), cell_size=5, shape="square")
    effort = search_effort(grid, stations=study.stations, radius=study.radius, detection=study.detection)
    expected = 60 * (effort * grid.area) @ grid.covariate(study.density)
    assert abs(len(study.sightings) - expected) < 4 * np.sqrt(expected)


def test_observers_keep_north_and_stop_at_the_encounter():
    study = encounters(trips=400, mobile=2, static=1, steps=60, spread=30, seed=2)
    tracks, seen = study.tracks, study.sightings.set_index("trip")
    ends = tracks.groupby(["trip", "observer"]).last()
    assert len(seen) and (ends["time"].xs(0, level="observer")[seen.index] == seen["time"]).all()
    everyone = pd.concat([ends.reset_index("observer"), study.stations.set_index("trip")])[["x", "y"]]
    offsets = everyone.loc[seen.index] - seen[["x", "y"]]
    assert np.hypot(offsets["x"], offsets["y"]).groupby("trip").min().max() < study.radius
    starts = tracks.groupby(["trip", "observer"]).first()
    assert stats.kstest(100 - starts["y"], stats.halfnorm(scale=30).cdf).pvalue > 1e-3
    assert stats.kstest(starts["x"], stats.uniform(0, 100).cdf).pvalue > 1e-3


def test_the_pods_fields_are_matern():
    grid = cm.Grid.regular((0, 0, 40, 40), cell_size=1)
    fields = pods._matern(grid, 1, 10, 1500, np.random.default_rng(0))
    one, other = grid.locate([17, 22], [20, 20])
    scaled = np.sqrt(8) / 10 * np.hypot(*(grid.centres[one] - grid.centres[other]))
    assert fields[:, one].std() == pytest.approx(1, abs=4 / np.sqrt(2 * 1500))
    correlation = np.corrcoef(fields[:, one], fields[:, other])[0, 1]
    assert correlation == pytest.approx(scaled * special.k1(scaled), abs=4 / np.sqrt(1500))


def test_the_pods_are_seen_as_their_intensity_and_effort_say():
    study = pods.pod_study(cells=80, sightings=200_000, effort_draws=5, seed=3)
    assert abs(len(study.sightings) - 200_000) < 4 * np.sqrt(200_000)
    np.testing.assert_allclose(study.season.sum("period"), 0, atol=1e-12)
    # The pods share their effort, so it cancels from the odds between them.
    counts = study.sightings.value_counts(["mark", "period", "cell"]).to_xarray()
    counts = counts.reindex_like(study.log_intensity).fillna(0)
    rates = np.exp(study.log_intensity)
    expected = (counts.sum("mark") * rates / rates.sum("mark")).sum("cell")
    assert (abs(counts.sum("cell") - expected) < 4 * np.sqrt(expected)).all()
    assert study.sightings.equals(
        pods.pod_study(cells=80, sightings=200_000, effort_draws=1, seed=3).sightings
    )
