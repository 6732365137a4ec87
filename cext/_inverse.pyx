"""The diagonal of a sparse matrix's inverse, from its Cholesky factor, by Takahashi's recursion."""

from libc.stdint cimport int32_t, int64_t

import numpy as np


def inverse_diagonal(lower, const double[::1] pivots not None):
    """The diagonal of ``(L diag(pivots) L')^-1``.

    `lower` is the strict lower triangle of L, as CSC with sorted indices and all of its fill. The inverse is
    worked out on that pattern alone, from the last column back.
    """
    cdef int64_t size = pivots.shape[0], j, e, f, k, at, last
    if lower.shape != (size, size):
        raise ValueError("the factor and its pivots differ in size")
    lower.check_format(full_check=True)
    cdef const int64_t[::1] start = np.asarray(lower.indptr, np.int64)
    cdef const int32_t[::1] row = np.ascontiguousarray(lower.indices, np.int32)
    cdef const double[::1] value = np.ascontiguousarray(lower.data, np.float64)
    result = np.zeros(size)
    cdef double[::1] diagonal = result, inverse = np.zeros(start[size])
    cdef int64_t[::1] place = np.full(size, -1, np.int64)
    cdef double total
    with nogil:
        for j in range(size - 1, -1, -1):
            last = -1
            for e in range(start[j], start[j + 1]):
                place[row[e]], last = e, row[e]
            for e in range(start[j], start[j + 1]):
                k = row[e]
                total = value[e] * diagonal[k]
                for f in range(start[k], start[k + 1]):
                    if row[f] > last:
                        break
                    at = place[row[f]]
                    if at >= 0:
                        inverse[at] -= value[e] * inverse[f]
                        total += value[at] * inverse[f]
                inverse[e] -= total
            diagonal[j] = 1 / pivots[j]
            for e in range(start[j], start[j + 1]):
                diagonal[j] -= value[e] * inverse[e]
                place[row[e]] = -1
    return result
