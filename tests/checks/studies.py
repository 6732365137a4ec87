"""Small simulated studies, whose truth is drawn here with none of the package's own code."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import carmcmc as cm

SIDE = 12
GRID = cm.Grid.regular((0, 0, SIDE, SIDE), cell_size=1, shape="square")
X, Y = GRID.centres.T
CELLS = len(GRID)
RUN = {"chains": 2, "draws": 200, "warmup": 150, "seed": 1, "workers": 1, "progress": False}


def fitted(*sources, run=None, **model):
    """A short run, which need not reach the ESS that the health check asks for."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.ConvergenceWarning)
        return cm.sample(cm.Model(GRID, list(sources), **model), **RUN | (run or {}))


def precision(sigma, rho):
    links = GRID.adjacency.toarray()
    return (np.diag(links.sum(axis=1)) - rho * links) / sigma**2


def car(rng, sigma=0.7, rho=0.97):
    return np.linalg.solve(np.linalg.cholesky(precision(sigma, rho)).T, rng.normal(size=CELLS))


@cache
def counts():
    rng = np.random.default_rng(1)
    return rng.poisson(np.exp(2 + car(rng))).astype(float)


@cache
def right():
    return fitted(cm.Counts(counts()), run={"draws": 500})


@cache
def without_field():
    return fitted(cm.Counts(counts()), effects=[], run={"draws": 500})


@cache
def with_extra_zeros():
    return fitted(cm.Counts(counts() * (np.random.default_rng(2).random(CELLS) > 0.2)))


def long_table(**axes):
    return pd.MultiIndex.from_product([*axes.values(), GRID.ids], names=[*axes, "cell"]).to_frame(index=False)


def at_truth(model, **values):
    """A fit whose draws are all the truth. That is as much a draw from the posterior as any other."""
    arrays = {name: np.broadcast_to(v, (1, 400, *np.shape(v))) for name, v in values.items()}
    return cm.Fit(model, arrays, (1, 400), {"method": "auto", "seed": 1, "chains": 1})


def flagged(check, *columns):
    return set(check.table[check.table["flagged"]][list(columns)].itertuples(index=False, name=None))
