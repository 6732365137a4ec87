"""The analysis of Ver Hoef et al. (2021), against reference posteriors from other samplers."""

import geopandas
import numpy as np
import pandas as pd
import pytest

import carmcmc as cm
from carmcmc.model.priors import Flat, Uniform

PRIORS = {"intercept": Flat(), "field_sigma": Flat(on="log"), "field_rho": Uniform(-8.1, 8.1, on="logit")}
SPECIES_PRIORS = PRIORS | {"counts_dispersion": Uniform(-5, 5, on="log")}
REFERENCE_ESS = 300
SHORT = {"chains": 2, "warmup": 600, "seed": 1, "progress": False}

# These runs are only as long as the references, which is less than the health check asks for.
pytestmark = [
    pytest.mark.filterwarnings("ignore::carmcmc.ConvergenceWarning"),
    pytest.mark.xdist_group("bering"),
]


@pytest.fixture(scope="module")
def folder(data):
    return data("bering_sea")


@pytest.fixture(scope="module")
def hexagons(folder):
    table = geopandas.read_file(folder / "hexagons.geojson")
    return cm.Grid.from_polygons(table, id="ID"), table.set_index("ID")


@pytest.fixture(scope="module")
def effort(hexagons):
    return cm.fit_effort(hexagons[0], hexagons[1]["shipdays"], priors=PRIORS, draws=1000, **SHORT)


def assert_scalars(fit, means, sds):
    table = fit.summary()
    error = np.array(sds) * np.sqrt(1 / REFERENCE_ESS + 1 / table["ess_bulk"])
    rounding = [0.005, 0.0005, 0.000005, 0.005][: len(means)]
    assert ((table["mean"] - means).abs() < 4 * error + rounding).all(), table


def assert_cells(fit, folder, column):
    reference = pd.read_csv(folder / "reference.csv", index_col="ID")
    surface = fit.intensity().log()
    error = np.sqrt(1 / REFERENCE_ESS + 2 / np.prod(fit.shape))
    gap = (surface.mean() - reference[f"{column}_mean"]) / reference[f"{column}_sd"]
    ratio = np.log(surface.sd() / reference[f"{column}_sd"])
    assert np.sqrt(np.mean(gap**2)) < error and gap.abs().max() < 5 * error
    assert np.sqrt(np.mean(ratio**2)) < error and abs(ratio.mean()) < 0.01


def assert_total(fit, folder, mean, sd):
    total = fit.intensity().scaled_to(620_660).total(folder / "navy_area.geojson")
    assert abs(total.mean() - mean) < 4 * sd * np.sqrt(1 / REFERENCE_ESS + 2 / total.size) + 50


def test_the_zeros_of_effort(hexagons):
    days = cm.effort_zeros(hexagons[0], hexagons[1]["shipdays"])
    assert [(days > 0).sum(), days.isna().sum(), (days == 0).sum()] == [6199, 3734, 1491]


def test_effort_without_a_bound(hexagons, folder):
    fit = cm.fit_effort(hexagons[0], hexagons[1]["shipdays"], bound=None, priors=PRIORS, draws=500, **SHORT)
    assert_scalars(fit, [0.32, 1.327, 0.99965], [0.28, 0.019, 0.00004])
    assert_cells(fit, folder, "unbounded_log_effort")


def test_effort(effort, folder):
    assert_scalars(effort, [0.25, 1.324, 0.99965], [0.23, 0.018, 0.00004])
    assert_cells(effort, folder, "log_effort")
    assert "end of the table" in str(effort.check())


def test_fur_seals_with_mean_effort(hexagons, effort, folder):
    grid, table = hexagons
    assert abs(cm.species_zeros(grid, table["CU"], effort).eq(0).sum() - 6046) < 145 / 2
    fit = cm.fit_species(
        grid, table["CU"], effort, propagate=False, priors=SPECIES_PRIORS, draws=400, **SHORT
    )
    assert_scalars(fit, [-2.79, 2.005, 0.99945, 2.25], [0.18, 0.067, 0.00024, 0.31])
    assert_total(fit, folder, 37_400, 4000)


def test_fur_seals_with_effort_propagated(hexagons, effort, folder):
    fit = cm.fit_species(hexagons[0], hexagons[1]["CU"], effort, priors=SPECIES_PRIORS, draws=400, **SHORT)
    assert_scalars(fit, [-2.81, 2.106, 0.99942, 1.96], [0.17, 0.071, 0.00026, 0.26])
    assert_cells(fit, folder, "log_fur_seals")
    assert_total(fit, folder, 37_200, 4500)
    assert fit.intensity().hotspots(neighbours=50, quantile=0.9)["hotspot"].sum() == pytest.approx(
        480, rel=0.1
    )
