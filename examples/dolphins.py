"""Pantropical spotted dolphins in the Gulf of Mexico, from NOAA's ship survey of 1996.

    python examples/dolphins.py DATA_FOLDER [--out FOLDER] [--resolution 4] [--detection half-normal]

The folder holds segments.csv, detections.csv and boundary_inlabru.geojson, which are the tables of the
`mexdolphins` data in the R packages dsm and inlabru. Each group has a distance and a size, but no location.
"""

import argparse
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pyproj
import shapely
from matplotlib import pyplot

import carmcmc as cm

PROJECTION = "+proj=lcc +lat_1=20 +lat_2=60 +lat_0=40 +lon_0=-96 +ellps=GRS80"
# With inlabru's priors and functions, and its expected number of groups: the mean and the 95% interval.
SCALE = cm.priors.Exponential(1 / 8)
DETECTION = {
    "half-normal": cm.detection.HalfNormal(SCALE),
    "hazard-rate": cm.detection.HazardRate(SCALE, shape=1),
}
PUBLISHED = {"half-normal": (242.2, 158.1, 356.2), "hazard-rate": (292.4, 152.6, 473.8)}
# Those totals are for the study area as the projection measures it, in km2, which is 7% too small.
PUBLISHED_AREA = 495_206


def read(folder):
    """The study area, the segments of effort, and the groups that were seen."""
    area = geopandas.read_file(folder / "boundary_inlabru.geojson")
    table = pd.read_csv(folder / "segments.csv", index_col="segment")
    # The ends were laid out on the projection, so on the ground they are 3% further apart than the ship sailed.
    stretch = pyproj.Proj(PROJECTION).get_factors(table["lon"], table["lat"]).meridional_scale
    middle = table[["x", "y"]].to_numpy()[:, None]
    ends = table[["x0", "y0", "x1", "y1"]].to_numpy().reshape(-1, 2, 2)
    lines = shapely.linestrings(middle + (ends - middle) * np.reshape(stretch, (-1, 1, 1)))
    segments = geopandas.GeoDataFrame(index=table.index, geometry=lines, crs=PROJECTION)
    # The file's coordinates are those of the ship, so they are left out.
    seen = pd.read_csv(folder / "detections.csv")
    groups = pd.DataFrame(
        {"sampler": seen["segment"], "distance": seen["distance_m"] / 1000, "size": seen["size"]}
    )
    return area, segments, groups


def model(area, segments, groups, resolution=4, detection="half-normal"):
    grid = cm.Grid.from_h3(area, resolution=resolution)
    source = cm.Distances(segments, groups, truncation=8, detection=DETECTION[detection])
    priors = {"field_range": cm.priors.pc_range(50, 0.01), "field_sigma": cm.priors.pc_sigma(2, 0.01)}
    return cm.Model(grid, [source], effects=[cm.Matern()], priors=priors)


def on_published_area(fit, area):
    """The expected number of groups, at the study area's mean density."""
    grid = fit.model.grid
    return fit.abundance(area) * PUBLISHED_AREA / (grid.coverage(area) @ grid.area)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, default=Path("output/dolphins"))
    parser.add_argument("--resolution", type=int, default=4)
    parser.add_argument("--detection", choices=DETECTION, default="half-normal")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)

    area, segments, groups = read(arguments.data)
    fit = cm.sample(
        model(area, segments, groups, arguments.resolution, arguments.detection),
        draws=500,
        warmup=500,
        seed=1,
        workers=arguments.workers,
    )
    print(fit.model, fit.summary().to_string(float_format="{:.4g}".format), fit.check(), sep="\n")
    totals = {
        "expected groups": fit.abundance(area),
        "realised groups": fit.abundance(area, realised=True),
        "expected animals": fit.abundance(area, animals=True),
        "expected groups, on the published area": on_published_area(fit, area),
    }
    rows = {
        name: (draws.mean().item(), *np.quantile(draws, [0.025, 0.975])) for name, draws in totals.items()
    }
    rows["as published with inlabru"] = PUBLISHED[arguments.detection]
    print(pd.DataFrame(rows, ["mean", "q2.5", "q97.5"]).T.to_string(float_format="{:,.0f}".format))

    figure, axes = pyplot.subplots(3, 1, figsize=(9, 11), layout="constrained")
    density = fit.intensity()
    density.plot(
        "median", ax=axes[0], region=area, title="Groups, with the track and the segments that saw any"
    )
    density.log().plot("sd", ax=axes[1], region=area, title="Uncertainty")
    fit.detection_probability().plot(ax=axes[2], region=area, title="The chance that a group was seen")
    track = fit.model.grid.project(segments)
    track.plot(ax=axes[0], color="white", linewidth=0.6, aspect=None)
    track[segments.index.isin(groups["sampler"])].centroid.plot(
        ax=axes[0], color="red", markersize=8, aspect=None
    )
    axes[0].set(xlabel="", ylabel="")
    figure.savefig(arguments.out / "maps.png", dpi=110)

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")
    fit.plot_detection(ax=left)
    cm.plot_total(totals["expected animals"], ax=right, label="dolphins in the study area")
    figure.savefig(arguments.out / "detection.png", dpi=110)


if __name__ == "__main__":
    main()
