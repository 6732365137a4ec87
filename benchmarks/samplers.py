"""The slowest ESS per CPU second of each sampler, and of PyMC with nutpie, on the Bering Sea's ship-days.

    python benchmarks/samplers.py DATA_FOLDER

The measure is the least bulk ESS over every scalar parameter and every cell's log intensity, divided by the
CPU time after warm-up. Each sampler runs two chains, one at a time, on the unbounded model with flat priors.
"""

import argparse
import platform
import time
import warnings
from importlib.metadata import version
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
from scipy import sparse, special

import carmcmc as cm
from carmcmc.engine.problem import kernel_path
from carmcmc.linalg.determinant import determinant_table
from carmcmc.linalg.threads import single_threaded_blas
from carmcmc.posterior.diagnostics import ess_bulk

LOGIT_LIMIT = 8.1
PRIORS = {
    "intercept": cm.priors.Flat(),
    "field_sigma": cm.priors.Flat(on="log"),
    "field_rho": cm.priors.Uniform(-LOGIT_LIMIT, LOGIT_LIMIT, on="logit"),
}
# The paper's samplers are thinned so that each runs for about a minute.
RUNS = {
    "auto": {"draws": 2000},
    "sequential": {"draws": 1000, "warmup": 200, "thin": 40},
    "block": {"draws": 500, "warmup": 250, "thin": 10},
}


def ours(grid, days, method, seed):
    options = {"method": method, "chains": 2, "workers": 1, "seed": seed, "progress": False} | RUNS[method]
    with warnings.catch_warnings(action="ignore", category=cm.ConvergenceWarning):
        fit = cm.fit_effort(grid, days, bound=None, priors=PRIORS, **options)
    scalars = {name: fit.draws(name).to_numpy() for name in PRIORS}
    return scalars, fit.log_intensity().draws.to_numpy(), sum(fit.info["sampling_seconds"])


def pymc_model(grid, days):
    """As an expert would write it: the field centred on the intercept, so that the data inform it directly; the
    prior over a list of edges; a polynomial for the log determinant; and no constants."""
    import pymc
    from pytensor import tensor

    y, degree = cm.effort_zeros(grid, days).to_numpy(), grid.adjacency.sum(axis=1)
    seen, (first, second) = np.isfinite(y).astype(float), sparse.triu(grid.adjacency).nonzero()
    table = determinant_table(grid.adjacency, degree)
    series = np.polynomial.chebyshev.chebinterpolate(
        lambda u: table(LOGIT_LIMIT * u) + len(grid) * special.log_expit(LOGIT_LIMIT * u), 50
    )
    with pymc.Model() as model:
        intercept, log_sigma = pymc.Flat("intercept"), pymc.Flat("log_sigma")
        logit = pymc.Uniform("logit_rho", -LOGIT_LIMIT, LOGIT_LIMIT, initval=5.0)
        eta = pymc.Flat("eta", shape=len(grid), initval=np.log(np.nan_to_num(y, nan=0.5) + 0.5))
        rho = tensor.sigmoid(logit)
        log_determinant = (
            series * tensor.cos(np.arange(len(series)) * tensor.arccos(logit / LOGIT_LIMIT))
        ).sum()
        roughness = tensor.square(eta[first] - eta[second]).sum()
        quadratic = rho * roughness + (1 - rho) * (degree * tensor.square(eta - intercept)).sum()
        pymc.Potential(
            "prior", (log_determinant - quadratic * tensor.exp(-2 * log_sigma)) / 2 - len(grid) * log_sigma
        )
        pymc.Potential("likelihood", (np.nan_to_num(y) * eta - seen * tensor.exp(eta)).sum())
    return model


def nuts(grid, days, seed):
    import nutpie

    compiled = nutpie.compile_pymc_model(pymc_model(grid, days))
    began = time.process_time()
    trace = nutpie.sample(compiled, draws=1000, tune=400, chains=2, cores=1, seed=seed, progress_bar=False)
    seconds = time.process_time() - began
    # Gradients are all of its work, so they tell warm-up's share of the time.
    kept, warming = (
        float(trace[group]["n_steps"].sum()) for group in ("sample_stats", "warmup_sample_stats")
    )
    draws = {name: values.to_numpy() for name, values in trace["posterior"].items()}
    scalars = [draws["intercept"], np.exp(draws["log_sigma"]), special.expit(draws["logit_rho"])]
    return dict(zip(PRIORS, scalars, strict=True)), draws["eta"], seconds * kept / (kept + warming)


def measured(scalars, log_intensity, seconds):
    ess = {name: float(ess_bulk(draws)) for name, draws in scalars.items()}
    ess["slowest cell"] = float(ess_bulk(log_intensity).min())
    row = {"slowest ESS/s": min(ess.values()) / seconds, "CPU s": seconds}
    return (
        row
        | {f"ESS {name}": value for name, value in ess.items()}
        | {"mean sigma": scalars["field_sigma"].mean()}
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="the folder that holds bering_sea/hexagons.geojson")
    parser.add_argument("--samplers", nargs="+", default=[*RUNS, "nutpie"], choices=[*RUNS, "nutpie"])
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    hexagons = geopandas.read_file(arguments.data / "bering_sea" / "hexagons.geojson")
    grid, days = cm.Grid.from_polygons(hexagons, id="ID"), hexagons.set_index("ID")["shipdays"]

    rows = {}
    with single_threaded_blas():
        for name in arguments.samplers:
            print(f"Running {name} ...", flush=True)
            run = (
                nuts(grid, days, arguments.seed)
                if name == "nutpie"
                else ours(grid, days, name, arguments.seed)
            )
            rows[name] = measured(*run)
    table = pd.DataFrame(rows).T
    print(f"Python {platform.python_version()}, {kernel_path()} kernels")
    if "nutpie" in rows:
        table.insert(1, "x nutpie", table["slowest ESS/s"] / rows["nutpie"]["slowest ESS/s"])
        print(f"PyMC {version('pymc')}, nutpie {version('nutpie')}")
    print(table.to_string(float_format="{:.4g}".format))
    print("An ESS below about 20 says only that the chains have not mixed: the true rate may be far lower.")


if __name__ == "__main__":
    main()
