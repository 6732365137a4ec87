"""Smooth bumps of growing width on a graph, by smoothed aggregation (Vanek, Mandel and Brezina 1996).

One cell at a time, a pattern that is r cells wide takes about r**2 sweeps to change. A step along a bump of
that width changes it at once.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from carmcmc import _kernels

# A bump's skirt below this share of its height costs more to move than it helps.
_SKIRT = 0.04


@dataclass(frozen=True)
class Level:
    """`bumps` on the graph's nodes, a row each, and the same as `combinations` of the level below."""

    bumps: sparse.csr_array
    combinations: sparse.csr_array


def hierarchy(graph: sparse.csr_array) -> list[Level]:
    """Levels of bumps, each about three times as wide as the last, up to one bump for each component."""
    levels: list[Level] = []
    laplacian = sparse.diags_array(graph.sum(axis=1), format="csr") - graph
    bumps, height = sparse.eye_array(graph.shape[0], format="csr"), np.ones(graph.shape[0])
    while graph.nnz:
        label = _kernels.aggregate(graph)
        groups = sparse.csr_array((np.ones(len(label)), (label, np.arange(len(label)))))
        # A node with no neighbours is a whole component, which the level below already moves.
        groups = groups[np.flatnonzero(groups @ np.diff(graph.indptr))]
        diagonal = laplacian.diagonal()
        damping = sparse.diags_array(2 / 3 / np.where(diagonal > 0, diagonal, 1))
        combinations = groups - groups @ laplacian @ damping
        bumps = combinations @ bumps
        laplacian = combinations @ laplacian @ combinations.T
        graph = (groups @ graph @ groups.T).tocsr()
        graph = graph - sparse.diags_array(graph.diagonal())
        below, height = height, bumps.max(axis=1).toarray()
        scale = sparse.diags_array(1 / height)
        trimmed = scale @ bumps
        trimmed.data = np.maximum(trimmed.data - _SKIRT, 0) / (1 - _SKIRT)
        trimmed.eliminate_zeros()
        trimmed.sort_indices()
        levels.append(Level(trimmed, scale @ combinations @ sparse.diags_array(below)))
    return levels
