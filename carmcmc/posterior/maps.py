"""Maps of one value for each cell."""

import textwrap
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.patches import Patch
from matplotlib.path import Path

from carmcmc.errors import InputError
from carmcmc.posterior import colours
from carmcmc.posterior.graticule import add_graticule
from carmcmc.posterior.plots import PLAIN, new_axes
from carmcmc.space.checks import show
from carmcmc.space.grid import Grid

_MOST_VECTOR_CELLS = 5000  # With more, the cells of a PDF or SVG are an image, to keep it quick to open.


def plot_cells(
    grid: Grid,
    values: Any,
    ax: Axes | None = None,
    *,
    land: Any = None,
    region: Any = None,
    extent: Any = None,
    log: bool | None = None,
    cmap: Any = None,
    vmin: float | None = None,
    vmax: float | None = None,
    label: str | None = None,
    title: str | None = None,
) -> Axes:
    """Map a value for each cell, in ``grid.map_crs``.

    Missing cells are grey. Zeros have a colour of their own among counts, and on a log scale.

    Parameters
    ----------
    grid : Grid
    values : Series or array
        Numbers, or True and False. A Series is matched by cell id, and cells that it lacks are missing.
    ax : Axes, optional
        Where to draw. By default in a new figure.
    land, region : geometry, optional
        Polygons to fill as land, and to outline.
    extent : geometry, optional
        Zoom to this, and fit the colours to the cells in view.
    log : bool, optional
        Use a log colour scale. By default where the largest value is over ten times the typical one.
    cmap, vmin, vmax : optional
        A matplotlib colour map, and the values at its ends.
    label, title : str, optional
        Text for the colour bar, by default the Series' name, and for above the map.
    """
    outlines = grid.outlines().to_numpy()
    if isinstance(values, pd.DataFrame) and "hotspot" in values.columns:
        values = values["hotspot"]
    numbers = grid.align(values)
    if label is None:
        name = getattr(values, "name", None)
        label = "" if name is None else str(name)
    land, region = (None if layer is None else grid.project(layer).to_numpy() for layer in (land, region))
    low, high = _view(grid, outlines, extent)
    bounds = shapely.bounds(outlines)
    in_view = ((bounds[:, 2:] >= low) & (bounds[:, :2] <= high)).all(axis=1)

    known, boolean = np.isfinite(numbers), _is_boolean(values)
    if log is None:
        reaches_zero = (numbers < 0).any() or (vmin is not None and vmin <= 0)
        log = not reaches_zero and colours.wants_log(numbers[known & in_view])
    elif log and (numbers < 0).any():
        cell = (numbers < 0).argmax()
        raise InputError(f"Cell {show(grid.ids[cell])} has {numbers[cell]:g}, with no log. Use log=False.")
    counts = colours.are_counts(numbers[known])
    zero = (numbers == 0) & (log or counts)
    shaded = known & ~zero & (not boolean)
    norm, cmap = colours.colour_scale(numbers[shaded & in_view], log=log, cmap=cmap, vmin=vmin, vmax=vmax)
    classes = [("0", colours.ZERO, zero), ("missing", colours.MISSING, ~known)]
    if boolean:
        yes, no = (label, f"not {label}") if label else ("true", "false")
        classes[:1] = [(yes, colours.TRUE, numbers == 1), (no, colours.ZERO, zero)]

    if ax is None:
        ratio = np.clip((high - low)[1] / (high - low)[0], 0.3, 1.1)
        ax = new_axes((8.0, 6.4 * ratio + 1.0))
    many = len(grid) > _MOST_VECTOR_CELLS
    if shaded.any():
        cells = _add_cells(ax, outlines[shaded], array=numbers[shaded], norm=norm, cmap=cmap, rasterized=many)
        _add_colour_bar(ax, cells, numbers[shaded & in_view], label, whole=counts)
    for _, colour, members in classes:
        if members.any():
            _add_cells(ax, outlines[members], facecolors=colour, rasterized=many)
    _add_key(ax, [(name, colour) for name, colour, members in classes if (members & in_view).any()])
    if land is not None:
        _add(ax, _paths(land), facecolors=colours.LAND, edgecolors=colours.COAST, linewidths=0.3, zorder=2)
    if region is not None:
        _add(ax, _paths(region), facecolors="none", edgecolors=colours.REGION, linewidths=1.3, zorder=3)
    _frame(ax, grid, low, high)
    if title is not None:
        ax.set_title(title, **PLAIN)
    return ax


def _is_boolean(values: Any) -> bool:
    column = values if isinstance(values, pd.Series) else np.ravel(values)
    return pd.api.types.infer_dtype(column, skipna=True) == "boolean"


def _view(grid: Grid, outlines: np.ndarray, extent: Any) -> tuple[np.ndarray, np.ndarray]:
    """The lower left and upper right corners of the map."""
    shapes = outlines if extent is None else grid.project(extent).to_numpy()
    low, high = shapely.total_bounds(shapes).reshape(2, 2) if len(shapes) else np.zeros((2, 2))
    if not (high > low).any():
        raise InputError("extent covers no area near the grid. Give a polygon, and check its CRS.")
    margin = 0.02 * (high - low).max()
    return low - margin, high + margin


def _paths(geometries: np.ndarray) -> list[Path]:
    """A path for each geometry, with all its parts and holes."""
    parts, owners = shapely.orient_polygons(geometries), np.arange(len(geometries))
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, index = shapely.get_parts(parts, return_index=True)
        owners = owners[index]
    # A polygon without holes, like a line, is one run of coordinates already.
    holed = shapely.get_num_interior_rings(parts) > 0
    rings, index = shapely.get_rings(parts[holed], return_index=True)
    runs, owners = (
        np.concatenate([parts[~holed], rings]),
        np.concatenate([owners[~holed], owners[holed][index]]),
    )
    order = np.argsort(owners, kind="stable")
    points, run = shapely.get_coordinates(runs[order], return_index=True)
    codes = np.where(np.diff(run, prepend=-1) > 0, Path.MOVETO, Path.LINETO).astype(Path.code_type)
    ends = np.searchsorted(owners[order][run], np.arange(len(geometries) + 1)).tolist()
    return [Path(points[start:stop], codes[start:stop]) for start, stop in pairwise(ends)]


def _add(ax: Axes, paths: list[Path], **style: Any) -> PathCollection:
    collection = PathCollection(paths, joinstyle="round", capstyle="round", **style)
    collection.set_in_layout(False)
    ax.add_collection(collection, autolim=False)
    return collection


def _add_cells(ax: Axes, polygons: np.ndarray, **style: Any) -> PathCollection:
    """Smoothed edges let the background through as seams, and hard ones swell a cell: so draw both."""
    paths = _paths(polygons)
    cells = _add(ax, paths, linewidths=0, snap=False, zorder=1, **style)
    _add(ax, paths, edgecolors="face", linewidths=0.3, antialiased=False, snap=False, zorder=0.9, **style)
    return cells


def _add_colour_bar(ax: Axes, cells: PathCollection, shown: np.ndarray, label: str, *, whole: bool) -> None:
    under, over = bool((shown < cells.norm.vmin).any()), bool((shown > cells.norm.vmax).any())
    # An inset follows the map's own height, which the equal aspect makes less than that of its slot.
    extend = ("neither", "min", "max", "both")[under + 2 * over]
    bar = ax.figure.colorbar(cells, cax=ax.inset_axes((1.02, 0.0, 0.028, 1.0)), extend=extend)
    colours.mark_scale(bar, whole=whole)
    bar.ax.tick_params(labelsize="small")
    bar.set_label(textwrap.fill(label, 32), **PLAIN)


def _add_key(ax: Axes, key: list[tuple[str, str]]) -> None:
    if not key:
        return
    patches = [Patch(facecolor=colour, edgecolor="0.4", linewidth=0.5) for _, colour in key]
    below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0.0), "borderaxespad": 2.0}
    # The names go in afterwards, since some versions of matplotlib drop any that start with "_".
    legend = ax.legend(patches, ["-"] * len(key), ncols=len(key), fontsize="small", frameon=False, **below)
    for text, (name, _) in zip(legend.get_texts(), key, strict=True):
        text.set(text=name, **PLAIN)


def _frame(ax: Axes, grid: Grid, low: np.ndarray, high: np.ndarray) -> None:
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.tick_params(labelsize="small")
    if grid.map_crs is not None and grid.map_crs.geodetic_crs is not None:
        add_graticule(ax, grid.map_crs)
