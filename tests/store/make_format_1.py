"""Writes the store of format 1 that every later release must open, and what it should read from it.

    python tests/store/make_format_1.py

The data are simulated. Once format 1 has been released, never run this again: the point of the store is that
an old release wrote it.
"""

import json
import shutil
import warnings
from pathlib import Path

import h3
import numpy as np

import carmcmc as cm

STORE = Path(__file__).with_name("format_1.zarr")
EXPECTED = Path(__file__).with_name("format_1.json")


def main():
    rng = np.random.default_rng(1)
    grid = cm.Grid.from_cells(sorted(h3.grid_disk(h3.latlng_to_cell(57, -170, 5), 1)))
    depth = rng.normal(size=len(grid))
    counts = np.where(np.arange(len(grid)) == 2, np.nan, rng.poisson(np.exp(1.5 + 0.5 * depth)))
    effort = rng.gamma(50, 1 / 50, (8, len(grid))).astype(np.float32)
    model = cm.Model(
        grid,
        [cm.Counts(counts, exposure=effort, family="negative_binomial")],
        formula="~ depth",
        covariates={"depth": depth},
        effects=[cm.CAR(bound=6)],
        priors={"field_sigma": cm.priors.Gamma(2, 2, on="precision")},
    )
    shutil.rmtree(STORE, ignore_errors=True)
    warnings.simplefilter("ignore", cm.ConvergenceWarning)
    fit = cm.sample(model, draws=12, warmup=60, chains=2, seed=1, store=STORE, progress=False)
    expected = {
        "cells": list(grid.ids),
        "priors": {name: repr(prior) for name, prior in model.priors.items()},
        "last_draws": {name: fit.draws(name)[:, -1].to_numpy().tolist() for name in [*model.priors, "field"]},
        "mean_intensity": fit.intensity().mean().tolist(),
    }
    EXPECTED.write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
