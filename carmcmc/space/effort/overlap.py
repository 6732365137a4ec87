"""Counts once what several observers see at the same time (Watson et al. 2021, supplement 7.3).

``1 - prod(1 - p)`` is the sum over the observers, in any order, of ``p`` times the chance that all those before
it miss. Here the slower come first, so that a leg's own steps are short enough to follow all its rivals.
"""

import numpy as np
from scipy import sparse

from carmcmc.space.effort.legs import Legs
from carmcmc.space.effort.ragged import batches, expand
from carmcmc.space.effort.views import Scene, Sight

_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
# Points in a field of view: at least these, and at least these to a cell; more while there is a budget.
_FEWEST, _PER_CELL, _MOST, _BUDGET = 128, 16, 20_000, 500_000


def find_rivals(legs: Legs) -> sparse.csr_array:
    """A matrix whose row for a leg marks the slower legs that may share some of its view."""
    order = np.argsort(legs.start, kind="stable")
    later = np.searchsorted(legs.start[order], legs.end[order]) - np.arange(1, len(legs) + 1)
    centres, reach, found = legs.at(legs.middle), legs.radius + legs.length / 2, []
    for some in batches(later):
        row, rank = expand(later[some])
        one, other = order[some.start + row], order[some.start + row + rank + 1]
        near = np.linalg.norm(centres[one] - centres[other], axis=1) < reach[one] + reach[other]
        found.append(np.stack([one[near], other[near]]))
    pairs, speed = np.hstack(found), legs.speed
    faster, slower = np.where(speed[pairs[0]] > speed[pairs[1]], pairs, pairs[::-1])
    return sparse.csr_array((np.ones(len(faster), bool), (faster, slower)), (len(legs), len(legs)))


def unshared(
    scene: Scene, sight: Sight, seen: sparse.csr_array, steps: Legs, rivals: sparse.csr_array, legs: Legs
) -> sparse.csr_array:
    """`seen` by (step, cell), times the share of it that the step's `rivals` among the `legs` miss."""
    step, rival = rivals.nonzero()
    times, others = steps.middle[step], legs[rival]
    places, theirs = scene.grounded(steps.at(steps.middle)), scene.grounded(others.at(times))
    meet = (others.start <= times) & (times < others.end)
    meet &= np.linalg.norm(places[step] - theirs, axis=1) < steps.radius[step] + others.radius
    if not meet.any():
        return seen
    theirs, their_radius = theirs[meet], others.radius[meet]
    shared, first, counts = np.unique(step[meet], return_index=True, return_counts=True)

    radius = steps.radius[shared]
    needed = max(
        _FEWEST * (radius / sight.width(radius)).max() ** 2,
        _PER_CELL * np.pi * (radius.max() / scene.cell_width) ** 2,
    )
    count = int(max(_PER_CELL * np.diff(seen.indptr).max(), min(max(needed, _BUDGET / len(shared)), _MOST)))
    seen, cells = seen.copy(), seen.shape[1]
    for some in batches(counts * count):
        rows = shared[some]
        points, weight = _sunflowers(scene, sight, places[rows], radius[some], rows, count)
        owner, rank = expand(counts[some])
        pair = first[some][owner] + rank
        offsets = points[owner] - theirs[pair, None]
        distance = np.sqrt(np.einsum("ikx,ikx->ik", offsets, offsets))
        within, miss = distance < their_radius[pair, None], np.ones(distance.shape)
        miss[within] -= sight.chance(distance[within])
        left = weight * np.multiply.reduceat(miss, np.flatnonzero(rank == 0))

        row, rank = expand(np.diff(seen.indptr)[rows])
        entries = seen.indptr[rows][row] + rank
        cell = scene.locate(points.reshape(-1, 3)).reshape(weight.shape)
        where = (np.nonzero(cell >= 0)[0], cell[cell >= 0])
        if len(entries):
            part, total = (
                sparse.csr_array((values[cell >= 0], where), (len(rows), cells))[row, seen.indices[entries]]
                for values in (left, weight)
            )
            # A sliver of a cell that no point fell in takes the share of the whole view.
            overall = left.sum(axis=1) / np.maximum(weight.sum(axis=1), 1e-300)
            seen.data[entries] *= np.divide(part, total, out=overall[row], where=total > 0)
    return seen


def _sunflowers(
    scene: Scene, sight: Sight, places: np.ndarray, radius: np.ndarray, turns: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Points spread evenly over each view, and the chance of detection at each.

    Each view's pattern is turned a little, so that the errors along a track cancel.
    """
    distance = radius[:, None] * np.sqrt((np.arange(count) + 0.5) / count)
    offsets = distance * np.exp(1j * _GOLDEN_ANGLE * np.arange(count)) * np.exp(1j * turns)[:, None]
    east, north = scene.frames(places).swapaxes(0, 1)[:, :, None]
    points = places[:, None] + offsets.real[..., None] * east + offsets.imag[..., None] * north
    return scene.grounded(points), sight.chance(distance)
