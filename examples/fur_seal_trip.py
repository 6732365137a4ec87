"""Selection at two scales by one male northern fur seal, on a round trip from the Pribilof Islands.

    python examples/fur_seal_trip.py DATA_FOLDER [--out fur_seal_trip]

The folder holds male_trip.csv (day_serial, lat, lon360) and male_covariates.csv (lon360, lat, sst, npp on a
lattice). They are the `seal` data of the R package ctmcmove, from Hanks, Hooten, Johnson and Sterling (2011).
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy.interpolate import RegularGridInterpolator

import carmcmc as cm

SPEED = "3 m/s"
FORMULA = "~ sst + log_npp"


def lattice_function(table, values):
    """A covariate from values on a lattice. It is NaN beyond the lattice, which puts that out of bounds."""
    wide = table.assign(value=values).pivot(index="lon360", columns="lat", values="value")
    between = RegularGridInterpolator((wide.index, wide.columns), wide.to_numpy(), bounds_error=False)
    return lambda lon, lat: between((lon % 360, lat))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder with the two CSV files")
    parser.add_argument("--out", type=Path, default=Path("fur_seal_trip"), help="the folder for the figures")
    folders = parser.parse_args()
    folders.out.mkdir(parents=True, exist_ok=True)

    columns = {"time": "day_serial", "animal": None}
    tracks = cm.read_tracks(folders.data / "male_trip.csv", columns=columns, max_speed=SPEED)
    sea = pd.read_csv(folders.data / "male_covariates.csv")
    covariates = {
        "sst": lattice_function(sea, sea["sst"]),
        "log_npp": lattice_function(sea, np.log(sea["npp"])),
    }

    print("From one fix to the next")
    moves = cm.fit_selection(tracks, FORMULA, covariates=covariates, home="start", robust=True)
    print(moves.summary().to_string(float_format="{:.3g}".format), moves.check(), sep="\n")
    moves.plot().savefig(folders.out / "coefficients.png", dpi=150)

    print("\nOver the study area")
    bounds = (sea["lon360"].min(), sea["lat"].min(), sea["lon360"].max(), sea["lat"].max())
    grid = cm.Grid.from_h3(bounds, resolution=5, clip=True)
    use = cm.fit_space_use(grid, tracks, FORMULA, covariates=covariates, speed=SPEED, home="start", seed=1)
    print(use.summary().to_string(float_format="{:.4g}".format), use.check(), sep="\n")

    figure, panels = pyplot.subplots(1, 2, figsize=(12, 5), layout="constrained")
    path = tracks.to_crs(grid.map_crs).get_coordinates()
    for ax, surface in zip(panels, (use.selection(), use.availability()), strict=True):
        surface.plot("median", ax=ax).plot(
            path["x"], path["y"], ".-", color="black", linewidth=0.5, markersize=2
        )
    figure.savefig(folders.out / "surfaces.png", dpi=150)
    print(f"\nThe figures are in {folders.out}")


if __name__ == "__main__":
    main()
