"""Fit every species in a set of sightings against one map of effort, on a Dask cluster.

    python examples/many_species.py                               # simulated records, on this machine
    python examples/many_species.py --scheduler tcp://head:8786   # on a running cluster

Each fit has its own store, so running the script again carries on from wherever it stopped. The workers need
carmcmc, but no access to the stores. Needs ``pip install 'carmcmc[dask]'``.
"""

import argparse
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd

import carmcmc as cm
from carmcmc.simulate.survey import survey


def simulated_records(voyages=300, resolution=4):
    simulated = survey(seed=1, voyages=voyages)
    return cm.Grid.from_h3(simulated.region, resolution=resolution), cm.read_sightings(simulated.sightings)


def fit_all(grid, sightings, executor, folder, at_once=4, **options):
    """A row for each species. The fits of `at_once` species share the executor at any time."""
    options |= {"executor": executor, "progress": False}
    effort = cm.fit_effort(
        grid, cm.observer_days(grid, sightings), seed=1, store=folder / "effort.zarr", **options
    )
    if effort.info["status"] == "interrupted":
        raise KeyboardInterrupt

    def fit_one(species):
        store = folder / "species" / (re.sub(r"\W+", "_", species) + ".zarr")
        counts = cm.animal_counts(grid, sightings, species=species)
        fit = cm.fit_species(grid, counts, effort, seed=2, store=store, **options)
        rate = fit.intensity().mean()
        return {
            "mean_rate": rate.mean(),
            "best_cell": rate.idxmax(),
            "healthy": fit.check().ok,
            "store": store,
        }

    # These threads only deal out work and write the stores. The sampling happens on the executor.
    names, drivers = sorted(sightings["species"].dropna().unique()), ThreadPoolExecutor(at_once)
    try:
        return pd.DataFrame(drivers.map(fit_one, names), pd.Index(names, name="species"))
    finally:
        drivers.shutdown(wait=False, cancel_futures=True)


def main():
    from dask.distributed import Client

    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--scheduler", help="the address of a Dask scheduler; by default a local cluster")
    parser.add_argument("--output", type=Path, default=Path("output/many_species"))
    arguments = parser.parse_args()
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with Client(arguments.scheduler) if arguments.scheduler else Client(**local) as client:
        table = fit_all(*simulated_records(), client, arguments.output)
    print(table.to_string())


if __name__ == "__main__":
    main()
