"""Longitudes and latitudes along the edges of a projected map. They follow when it is zoomed."""

from typing import Any

import numpy as np
import pyproj
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator


def label_degrees(ax: Axes, crs: pyproj.CRS) -> None:
    """Mark where round meridians cross the bottom edge of `ax`, and round parallels its left edge."""
    for axis, coordinate in ((ax.xaxis, 0), (ax.yaxis, 1)):
        locator = _Crossings(ax, crs, coordinate)
        axis.set_major_locator(locator)
        axis.set_major_formatter(FuncFormatter(locator.label))
    # The cursor's read-out would otherwise go through the tick labels.
    ax.fmt_xdata = ax.fmt_ydata = "{:,.0f}".format


class _Crossings(Locator):
    def __init__(self, ax: Axes, crs: pyproj.CRS, coordinate: int) -> None:
        self._ax, self._coordinate = ax, coordinate
        self._to_degrees = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
        self._degrees: dict[float, float] = {}

    def __call__(self) -> list[float]:
        limits = self._ax.get_xlim(), self._ax.get_ylim()
        along = np.linspace(*limits[self._coordinate], 400)
        across = np.full_like(along, limits[1 - self._coordinate][0])
        points = (across, along) if self._coordinate else (along, across)
        degrees = self._to_degrees.transform(*points)[self._coordinate]
        on_earth = np.isfinite(degrees)
        along, degrees = along[on_earth], np.unwrap(degrees[on_earth], period=360)
        self._degrees = {}
        if len(degrees) > 1:
            inches = self._ax.bbox.size[self._coordinate] / self._ax.figure.dpi
            levels = MaxNLocator(int(np.clip(inches * 1.3, 2, 6)), steps=[1, 2, 5, 10])
            for level in levels.tick_values(degrees.min(), degrees.max()):
                for i in np.flatnonzero((degrees[:-1] < level) != (degrees[1:] < level)):
                    share = (level - degrees[i]) / (degrees[i + 1] - degrees[i])
                    self._degrees[along[i] + share * (along[i + 1] - along[i])] = level
        return sorted(self._degrees)

    def label(self, position: float, _: Any) -> str:
        if position not in self._degrees:
            return ""
        degrees = round((self._degrees[position] + 180) % 360 - 180, 6)
        side = "" if degrees in (0, -180) else ("WE", "SN")[self._coordinate][int(degrees > 0)]
        return f"{abs(degrees):.9g}°{side}"
