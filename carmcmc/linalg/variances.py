"""The marginal variances of an intrinsic CAR field, without a dense inverse."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from carmcmc.linalg.cholesky import SparseCholesky


def intrinsic_variances(adjacency: sparse.csr_array) -> np.ndarray:
    """The diagonal of the pseudo-inverse of the Laplacian: the variances when each component sums to zero.

    With one cell of each component held at zero the covariance G is an ordinary inverse. Taking away the
    component's mean then gives ``G_ii - 2 mean_j(G_ij) + mean(G)``.
    """
    component = connected_components(adjacency, directed=False)[1]
    size, roots = np.bincount(component), np.unique(component, return_index=True)[1]
    rest = np.setdiff1d(np.arange(len(component)), roots)
    diagonal, row_mean = np.zeros((2, len(component)))
    if len(rest):
        held = (sparse.diags_array(adjacency.sum(axis=1)) - adjacency).tocsr()[rest][:, rest]
        factor = SparseCholesky(held).factorise(held)
        diagonal[rest], row_mean[rest] = factor.inverse_diagonal(), factor.solve(1 / size[component[rest]])
    return diagonal - 2 * row_mean + (np.bincount(component, row_mean) / size)[component]
