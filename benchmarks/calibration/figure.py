"""The picture on the page about calibration."""

import numpy as np
from matplotlib.figure import Figure

from calibration.uniformity import SHARES, band, cumulative


def draw(rows, quantities, level, path):
    """A panel for each sampler with all its quantities, and one with the worst quantity of each fault."""
    replicates, right = rows["seed"].nunique(), rows[rows["fault"] == ""]
    limits = np.array(band(replicates, level)) / replicates - SHARES
    figure = Figure(figsize=(10, 2.9), layout="constrained")
    *panels, last = figure.subplots(1, right["method"].nunique() + 1, sharey=True)

    def curve(axes, ranks, **style):
        axes.plot(SHARES, cumulative(ranks) / replicates - SHARES, **style)

    for axes, (method, own) in zip(panels, right.groupby("method"), strict=True):
        groups = own.groupby(["case", "quantity"])["rank"]
        for _, ranks in groups:
            curve(axes, ranks, color="#1f4e79", alpha=0.25, linewidth=0.5)
        axes.set_title(f'"{method}": {len(groups)} quantities', fontsize=10)
    for fault, own in quantities[quantities["fault"] != ""].groupby("fault", sort=False):
        worst = own.loc[own["p"].idxmin(), "quantity"]
        curve(last, rows.loc[(rows["fault"] == fault) & (rows["quantity"] == worst), "rank"], label=fault)
    last.set_title("wrong acceptance ratios", fontsize=10)
    if last.lines:
        figure.legend(loc="outside right center", frameon=False, fontsize=9)
    for axes in (*panels, last):
        axes.fill_between(SHARES, *limits, color="0.9", zorder=0)
        axes.set(xlim=(0, 1), xticks=[0, 0.5, 1], xlabel="fractional rank")
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("cumulative share, less uniform")
    figure.savefig(path, dpi=100)
