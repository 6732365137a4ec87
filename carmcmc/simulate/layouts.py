"""Where to put a number of transects, recorders or traps in a region of the plane."""

import numpy as np
import shapely

from carmcmc.errors import InputError

_SIDE = 240  # Points along a side of the box. Most small numbers divide it, so a square is split exactly.
_TRIES = 2000


def parallel_lines(region: shapely.Geometry, count: int) -> list[np.ndarray]:
    """Evenly spaced lines along x. Each is a row of (west, east, y) for every stretch that is in the region."""
    west, south, east, north = region.bounds
    lines = []
    for y in south + (north - south) * (np.arange(count) + 0.5) / count:
        parts = shapely.get_parts(shapely.LineString([(west, y), (east, y)]) & region)
        parts = parts[shapely.length(parts) > 0]
        if not len(parts):
            raise InputError(
                f"One of {count} evenly spaced transects runs between the parts of the grid, and misses them all. "
                "Choose another number, or study each part alone."
            )
        parts = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(parts)))
        lines.append(shapely.bounds(parts)[:, [0, 2, 1]])
    return lines


def even_points(region: shapely.Geometry, count: int) -> np.ndarray:
    """The middles of `count` blocks of equal area, in rows. In a square, 9 of them make an array of 3 by 3."""
    if not count:
        return np.empty((0, 2))
    (low, high), side = np.reshape(region.bounds, (2, 2)), _SIDE
    while side**2 * region.area / (high - low).prod() < 50 * count and side < 10 * _SIDE:
        side += _SIDE
    x, y = np.meshgrid(*(low + (high - low) * (np.arange(side)[:, None] + 0.5) / side).T)
    points = np.column_stack([x.ravel(), y.ravel()])[shapely.contains_xy(region, x.ravel(), y.ravel())]
    if len(points) < count:
        raise InputError(f"There is no room to spread {count:,} recorders over this grid. Give fewer.")
    width, height = high - low
    rows = np.array_split(np.arange(count), int(np.clip(round(np.sqrt(count * height / width)), 1, count)))
    middles = []
    for row in rows:
        band = points[row[0] * len(points) // count : (row[-1] + 1) * len(points) // count]
        for block in np.array_split(band[np.argsort(band[:, 0], kind="stable")], len(row)):
            middle = block.mean(axis=0)
            nearest = block[np.hypot(*(block - middle).T).argmin()]
            middles.append(middle if shapely.contains_xy(region, *middle) else nearest)
    return np.array(middles)


def scattered_discs(radii: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The centres of discs put one by one at random in the unit square, each clear of the edge and of the rest."""
    centres = np.empty((len(radii), 2))
    for disc, radius in enumerate(radii):
        for _ in range(_TRIES):
            centres[disc] = rng.uniform(radius, 1 - radius, 2)
            if (np.hypot(*(centres[:disc] - centres[disc]).T) > radii[:disc] + radius).all():
                break
        else:
            raise InputError(
                f"Only {disc} of the {len(radii)} points and traps fit without overlapping. Give fewer."
            )
    return centres
