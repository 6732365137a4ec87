"""The error of a utilization distribution with and without effort, after section 4 of Watson et al. (2021).

    python benchmarks/movement.py [--replicates 10]

The fitted log intensity is a quadratic in x and y, which is the true form.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import carmcmc as cm

HIGH, LOW, STATIC = {"spread": 200**0.5}, {"spread": 800**0.5}, {"mobile": 0, "static": 20}
SETTINGS = {
    ("1 mobile", "high"): HIGH,
    ("1 mobile", "low"): LOW,
    ("20 static", "high"): STATIC | HIGH,
    ("20 static", "low"): STATIC | LOW,
    # One look a trip, so that the animal's path links no two looks.
    ("20 static, 1 look", "low"): STATIC | LOW | {"steps": 1, "trips": 1200},
}
FIX_EVERY = 5  # Steps between GPS fixes.
COLUMNS = {"mspe": "MSPE x 1e9", "misplaced": "use misplaced, %", "north": "shift north", "sd": "sd (10)"}


def efforts(grid, study):
    options = {"stations": study.stations, "radius": study.radius, "detection": study.detection}
    if study.tracks is not None:
        trips = study.tracks.groupby(["trip", "observer"])
        logged = (trips.cumcount() % FIX_EVERY == 0) | (trips.cumcount(ascending=False) == 0)
        options["tracks"] = study.tracks[logged]
    layers = {"none": None, "effort": cm.search_effort(grid, **options)}
    if study.stations is not None:
        layers["effort, overlap"] = cm.search_effort(grid, overlap=True, **options)
    return layers


def errors(grid, study, effort, seed):
    # A sighting at the very edge of view can fall in a cell that a track of straight legs misses.
    cells = grid.locate(study.sightings["x"], study.sightings["y"])
    covered = np.ones(len(cells), bool) if effort is None else effort.to_numpy()[cells] > 0
    x, y = (grid.centres.T - 50) / 10
    terms = {"x": x, "y": y, "xx": x**2, "yy": y**2}
    model = cm.Model(
        grid,
        [cm.Points(study.sightings[covered], effort)],
        formula="~ x + y + xx + yy",
        covariates=terms,
        effects=[],
        # The default priors are scaled to the whole square, of which the animal uses a small part.
        priors=dict.fromkeys(["intercept", *terms], cm.priors.Normal(0, 10)),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.ConvergenceWarning)  # The least ESS is printed instead.
        fit = cm.sample(model, draws=200, warmup=100, chains=1, seed=seed, progress=False)
    use, truth = fit.utilization().mean(), grid.covariate(study.density)
    shares = (use * grid.area).to_numpy()
    centre = shares @ grid.centres
    return {
        "sightings": len(cells),
        "dropped": (~covered).sum(),
        "ess": fit.summary()["ess_bulk"].min(),
        "mspe": 1e9 * ((use - truth) ** 2).mean(),
        "misplaced": 100 * (use - truth).abs() @ grid.area / 2,
        "north": centre[1] - 50,
        "sd": np.sqrt((shares @ (grid.centres - centre) ** 2).mean()),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=10)
    replicates = parser.parse_args().replicates
    grid, rows = cm.Grid.regular((0, 0, 100, 100), cell_size=5, shape="square"), []
    for (observers, bias), options in SETTINGS.items():
        for seed in range(replicates):
            study = cm.simulate.encounters(seed=seed, **options)
            for correction, effort in efforts(grid, study).items():
                setting = {"observers": observers, "bias": bias, "correction": correction}
                rows.append(setting | errors(grid, study, effort, seed))

    results = pd.DataFrame(rows)
    groups = results.groupby(["observers", "bias", "correction"], sort=False)
    table = groups[["sightings"]].mean().round().astype(int)
    for column, name in COLUMNS.items():
        table[name] = groups[column].agg(lambda values: f"{values.mean():.1f} ({values.sem():.1f})")
    print(f"Means (standard errors) of {replicates} replicates, on {len(grid)} cells.")
    print(table.to_string())
    print(
        f"Sightings dropped for want of effort: {results['dropped'].sum()}. Least ESS: {results['ess'].min():.0f}."
    )
    print(f"CPU time: {time.process_time():.0f} s.")


if __name__ == "__main__":
    main()
