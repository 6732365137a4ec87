import warnings

import numpy as np
import pytest
import small

import carmcmc as cm


def statuses(fit):
    return {check.name: check.status for check in fit.check().checks}


def test_a_healthy_fit_is_silent():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = cm.sample(small.model(), seed=1, progress=False)
    assert fit.check() and set(statuses(fit).values()) == {"ok"}


def test_a_short_run_says_what_to_try():
    with pytest.warns(cm.ConvergenceWarning, match="times the draws.*method='auto'"):
        fit = cm.sample(small.model(), draws=100, seed=1, method="sequential", progress=False)
    assert not fit.check().ok and statuses(fit)["parameters"] == statuses(fit)["cells"] == "fail"


def test_one_cell_whose_chains_disagree_is_named():
    good = cm.sample(small.model(), seed=1, progress=False)
    arrays = {name: good.draws(name).to_numpy().copy() for name in [*good.summary().index, "field"]}
    arrays["field"][0, :, 4] += 0.3
    fit = cm.Fit(good.model, arrays, good.shape, good.info)
    assert (
        statuses(fit)["parameters"] == "ok"
        and statuses(fit)["cells"] == "fail"
        and "(cell 4)" in str(fit.check())
    )


def smooth_model(prior):
    grid = cm.Grid.from_edges(range(200), [(i, i + 1) for i in range(199)])
    y = np.round(50 * np.exp(np.sin(np.arange(200) / 30)))
    return cm.Model(grid, [cm.Counts(y)], priors={"field_rho": prior})


def test_mass_at_the_end_of_the_priors_range_for_rho_is_noted():
    fit = cm.sample(smooth_model(cm.priors.Uniform(-3, 3, on="logit")), seed=1, chains=2, progress=False)
    assert statuses(fit)["field_rho"] == "note" and "end of the table (field_rho = 0.952574)" in str(
        fit.check()
    )


def test_mass_at_the_end_of_the_table_fails():
    with pytest.warns(cm.ConvergenceWarning, match="end of the table"):
        cm.sample(smooth_model(cm.priors.Normal(30, 5, on="logit")), seed=1, chains=2, progress=False)
