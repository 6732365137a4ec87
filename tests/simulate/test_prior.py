import dense
import numpy as np
import pytest
import small

import carmcmc as cm


@pytest.mark.parametrize("case", dense.CASES)
def test_draws_of_each_effect_have_its_covariance(case):
    _, names, covariance = dense.CASES[case]
    values = {name: np.mean(dense.bounds(name)) for name in names.split()}
    fit = cm.simulate.from_prior(dense.model(case, [], **values), draws=300, seed=1)
    draws = np.hstack(
        [fit.log_intensity(mark=m, period=t).draws[0] for m in dense.MARKS for t in dense.PERIODS]
    )
    variances, vectors = np.linalg.eigh(covariance(*values.values()) + 1)
    free = variances > 1e-9
    assert np.abs(draws @ vectors[:, ~free]).max(initial=0) < 1e-6
    white = (draws @ vectors[:, free]) / np.sqrt(variances[free])
    assert abs(np.mean(white**2) - 1) < 4 * np.sqrt(2 / white.size)
    assert np.abs(np.mean(white**2, axis=0) - 1).max() < 5 * np.sqrt(2 / 300)


def test_a_bound_refuses_the_parameters_along_with_the_field():
    fit = cm.simulate.from_prior(small.model("negative_binomial", 1.5), draws=600, seed=1)
    found = small.features({name: fit.draws(name)[0].to_numpy() for name in [*fit.summary().index, "field"]})
    wanted = small.features(small.prior_draws(1.5, count=100_000))
    assert np.abs((found.mean(0) - wanted.mean(0)) / wanted.std(0)).max() < 4 / np.sqrt(600)


def test_the_default_intercept_is_at_the_average_covariates():
    model = cm.Model(small.grid(), [], formula="~ x", covariates={"x": 100 + small.X}, effects=[])
    level = cm.simulate.from_prior(model, draws=2000, seed=1).log_intensity().draws.mean("cell")
    assert level.std() == pytest.approx(5, rel=4 / np.sqrt(4000))


def test_a_flat_prior_has_no_draws():
    model = cm.Model(small.grid(), [cm.Counts(small.COUNTS)], priors={"intercept": cm.priors.Flat()})
    with pytest.raises(cm.InputError, match="intercept"):
        cm.simulate.from_prior(model)
