"""Gorilla nests in the Kagwene Sanctuary, Cameroon, by group and season.

    python examples/gorillas.py DATA_FOLDER [--out FOLDER]

The folder holds nests.csv (x, y, group, season), boundary_utm32n.geojson and elevation.asc, all in EPSG:32632.
They are the `gorillas` data of the R package spatstat.data (Funwi-Gabga and Mateu 2012), collected by the
Wildlife Conservation Society's Takamanda-Mone Landscape Project.

The data have no record of effort, so the search is taken to be even in space. The seasons' levels mix their
length and their effort with the gorillas' habits; a utilization distribution does not depend on them.
"""

import argparse
from pathlib import Path

import pandas as pd

import carmcmc as cm


def build_model(folder, cell_size):
    grid = cm.Grid.regular(folder / "boundary_utm32n.geojson", cell_size=cell_size, clip=True)
    nests = pd.read_csv(folder / "nests.csv").rename(columns={"group": "mark", "season": "period"})
    elevation = grid.covariate(folder / "elevation.asc", crs=32632, gaps="nearest")
    return cm.Model(
        grid,
        [cm.Points(nests)],
        formula="~ C(mark) * C(period) + elevation",
        covariates={"elevation": (elevation - elevation.mean()) / 100},
        effects=[
            cm.Matern(),
            # Each group's own departure from the shared field, and each season's.
            cm.Matern(name="group", per_mark=True),
            cm.Matern(name="season", time="iid", share={"range": "group"}),
        ],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, default=Path("gorilla_maps"))
    parser.add_argument("--cell-size", type=float, default=0.25, help="in km")
    parser.add_argument("--draws", type=int, default=500, help="for each of four chains")
    args = parser.parse_args()

    model = build_model(args.data, args.cell_size)
    fit = cm.sample(model, draws=args.draws, warmup=args.draws, seed=1)
    print(fit.check(), fit.summary().round(2).to_string(), sep="\n\n")
    nests = fit.intensity().total() * len(model.periods)  # intensity() averages the seasons.
    print(f"\nExpected nests: {float(nests.mean()):.0f} (sd {float(nests.std()):.0f})")

    ranges = {
        (group, season): fit.utilization(mark=group, period=season).contours()
        for group in model.marks
        for season in model.periods
    }
    ranges = pd.concat(ranges, names=["group", "season"])
    print("\nThe areas that hold 50% and 95% of the nests, in km²:")
    print(ranges[["range_q2.5", "range_q50", "range_q97.5"]].round(2).to_string())

    args.out.mkdir(parents=True, exist_ok=True)
    ranges.reset_index().to_file(args.out / "ranges.gpkg")
    fit.plot_panels("utilization", log=False).savefig(args.out / "utilization.png", dpi=120)
    major = fit.plot_panels("mark_probability", marks=["major"], cmap="RdBu_r")
    major.savefig(args.out / "major_group.png", dpi=120)
    use = fit.utilization()
    ax = use.plot(region=use.contours(), log=False, title="All nests, with the 50% and 95% contours")
    ax.figure.savefig(args.out / "contours.png", dpi=120)
    print(f"\nThe maps are in {args.out}")


if __name__ == "__main__":
    main()
