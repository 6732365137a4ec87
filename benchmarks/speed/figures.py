"""The two plots, from whatever results the output folder holds."""

import pandas as pd
from matplotlib.figure import Figure

COLOURS = {"auto": "#0b6e99", "sequential": "#8a8a8a", "block": "#c4c4c4", "nutpie": "#d9822b"}
TITLES = {
    "effort": "Ship-days",
    "seals": "Fur seals",
    "new_york": "New York, BYM2",
    "scotland": "Scotland, CAR",
    "fused": "Aerial and acoustic",
}


def rates(table):
    cases = [case for case in TITLES if case in set(table["case"])]
    heights = [table.loc[table["case"] == case, "sampler"].nunique() + 0.5 for case in cases]
    figure = Figure((8, 0.8 + 0.3 * sum(heights) + 0.2 * len(cases)), layout="constrained")
    axes = figure.subplots(len(cases), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    for ax, case in zip(axes, cases, strict=True):
        runs = table[table["case"] == case]
        means = runs.groupby("sampler")["ESS/s"].mean().sort_values()
        for place, (sampler, mean) in enumerate(means.items()):
            own = runs[runs["sampler"] == sampler]
            ax.barh(
                place,
                mean,
                color=COLOURS[sampler.split(",")[0]],
                hatch="//" * int(own["ESS"].mean() < 20),
                ec="w",
            )
            ax.plot(own["ESS/s"], [place] * len(own), "k|", markersize=7)
            ax.text(own["ESS/s"].max() * 1.25, place, f"{float(f'{mean:.2g}'):,g}", va="center")
        ax.set(xscale="log", yticks=range(len(means)), yticklabels=means.index)
        ax.set_title(TITLES[case], loc="left", fontsize=10, weight="bold")
        ax.spines[["top", "right"]].set_visible(False)
    axes[-1].set_xlim(table["ESS/s"].min() / 3, table["ESS/s"].max() * 5)
    axes[-1].set_xlabel("Slowest ESS per CPU second. Ticks are seeds; hatched runs had not mixed.")
    return figure


def scaling(table):
    figure = Figure((8, 3), layout="constrained")
    for ax, column in zip(
        figure.subplots(1, 3), ["ns a cell and step", "slowest ESS a step", "peak GB"], strict=True
    ):
        for share, runs in table.sort_values("cells").groupby("observed"):
            ax.plot(runs["cells"], runs[column], "o-", label=f"{share:.0%} observed")
        ax.set(xscale="log", xlabel="cells", title=column, ylim=(0, 1.15 * table[column].max()))
        ax.spines[["top", "right"]].set_visible(False)
    figure.axes[0].legend(frameon=False)
    return figure


def draw(folder):
    for plot in (rates, scaling):
        if files := sorted(folder.glob(f"{plot.__name__}_*.csv")):
            plot(pd.concat(map(pd.read_csv, files))).savefig(folder / f"{plot.__name__}.png", dpi=100)
