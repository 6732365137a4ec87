"""Lip cancer in Scotland, against the tables published with CARstan (Joseph) and by Morris."""

import numpy as np
import pandas as pd
import pytest

import carmcmc as cm
from carmcmc.model.priors import Gamma, Normal, Uniform
from carmcmc.posterior.diagnostics import mcse_mean


def load(data, edges):
    areas = pd.read_csv(data("scotland_lip") / "areas.csv", index_col="id")
    grid = cm.Grid.from_edges(areas.index, pd.read_csv(data("scotland_lip") / edges))
    return grid, areas, cm.Counts(areas["observed"], exposure=areas["expected_carstan"])


def assert_matches(draws, mean, sd, ess, last_digit):
    """Within the Monte Carlo error of both runs, and the table's rounding."""
    draws = np.asarray(draws)
    assert abs(draws.mean() - mean) < 4 * np.hypot(mcse_mean(draws), sd / np.sqrt(ess)) + last_digit / 2
    squares = (draws - draws.mean()) ** 2
    error = np.hypot(mcse_mean(squares), squares.std() / np.sqrt(ess)) / (2 * sd)
    assert abs(draws.std() - sd) < 4 * error + last_digit / 2


@pytest.mark.parametrize(("method", "thin"), [("auto", 1), ("sequential", 150), ("block", 60)])
def test_the_proper_car_table(data, method, thin):
    grid, areas, counts = load(data, "edges_carstan.csv")
    priors = {
        "intercept": Normal(0, 1),
        "aff": Normal(0, 1),
        "field_sigma": Gamma(2, 2, on="precision"),
        "field_rho": Uniform(0, 1),
    }
    aff = (areas["aff"] - areas["aff"].mean()) / areas["aff"].std()
    model = cm.Model(grid, [counts], formula="~ aff", covariates={"aff": aff}, priors=priors)
    fit = cm.sample(model, draws=2500, warmup=300, chains=2, method=method, thin=thin, seed=1, progress=False)
    assert_matches(fit.draws("intercept"), -0.0117, 0.263, 964, 1e-3)
    assert_matches(fit.draws("aff"), 0.272, 0.0944, 9052, 1e-3)
    assert_matches(fit.draws("field_sigma") ** -2, 1.64, 0.498, 11371, 1e-2)
    assert_matches(fit.draws("field_rho"), 0.933, 0.0625, 5830, 1e-3)
