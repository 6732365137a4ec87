"""The inner loops of rank-normalised R-hat and effective sample size. Each row is one quantity's draws."""

from libc.math cimport INFINITY, fabs, fmax, log10, sqrt
from libc.stdint cimport uint32_t
from libc.stdlib cimport free, malloc

cdef enum:
    TILE = 32  # Draws transposed together, so that both sides stay in the first-level cache.
    LANES = 4  # Separate running sums, so that each addition need not wait for the last.
    SHIFTS = 16  # Moves for each draw after which an insertion sort is slower than starting again.


def transpose(const double[:, :, :] draws, double[:, :, ::1] rows):
    """Copy `draws` (chain, draw, row) into `rows` (row, chain, draw)."""
    cdef Py_ssize_t row, chain, tile, i, length = draws.shape[1]
    with nogil:
        for chain in range(draws.shape[0]):
            for tile in range((length + TILE - 1) // TILE):
                for row in range(draws.shape[2]):
                    for i in range(tile * TILE, min((tile + 1) * TILE, length)):
                        rows[row, chain, i] = draws[chain, i, row]


cdef inline int _index_bits(Py_ssize_t size) noexcept nogil:
    cdef int bits = 0
    while (<Py_ssize_t> 1 << bits) < size:
        bits += 1
    return bits


def sort_keys(
    const double[:, ::1] draws, const double[::1] low, const double[::1] high, uint32_t[:, ::1] keys
):
    """Fill `keys` (row, size) with a coarse value in the high bits and the position in the low bits.

    `low` and `high` (row,) are each row's finite extremes. Sorting such keys is several times faster than
    an argsort, and leaves the draws nearly in order.
    """
    cdef Py_ssize_t row, i, size = draws.shape[1]
    cdef int bits = _index_bits(size)
    cdef double scale, least
    with nogil:
        for row in range(draws.shape[0]):
            least = low[row]
            scale = (0x7FFFFFFF >> bits) / (high[row] - least)
            if not 0 < scale < INFINITY:
                scale = least = 0
            for i in range(size):
                keys[row, i] = (<uint32_t> <int> ((draws[row, i] - least) * scale)) << bits | <uint32_t> i


cdef bint _settle(const double* draws, uint32_t* order, double* ordered, Py_ssize_t size) noexcept nogil:
    cdef uint32_t position, mask = (<uint32_t> 1 << _index_bits(size)) - 1
    cdef Py_ssize_t i, j, budget = SHIFTS * size
    cdef double value
    for i in range(size):
        position = order[i] & mask
        value = draws[position]
        j = i
        while j > 0 and ordered[j - 1] > value:
            ordered[j] = ordered[j - 1]
            order[j] = order[j - 1]
            j -= 1
        ordered[j] = value
        order[j] = position
        budget -= i - j
        if budget < 0:
            return False
    return True


def settle(const double[:, ::1] draws, uint32_t[:, ::1] keys, double[:, ::1] ordered):
    """Turn sorted `keys` into the exact argsort of `draws`, and fill `ordered`. All are (row, size).

    Returns the rows that were given up because their keys were too coarse.
    """
    cdef Py_ssize_t row
    cdef bint settled
    left = []
    for row in range(draws.shape[0]):
        with nogil:
            settled = _settle(&draws[row, 0], &keys[row, 0], &ordered[row, 0], draws.shape[1])
        if not settled:
            left.append(row)
    return left


cdef void _score(
    const double* ordered, const uint32_t* order, const double* table, double* scores, Py_ssize_t size
) noexcept nogil:
    cdef Py_ssize_t i, last, first = 0
    while first < size:
        if first + 1 == size or ordered[first + 1] != ordered[first]:
            scores[order[first]] = table[2 * first]
            first += 1
            continue
        last = first + 1
        while last + 1 < size and ordered[last + 1] == ordered[first]:
            last += 1
        for i in range(first, last + 1):
            scores[order[i]] = table[first + last]
        first = last + 1


cdef void _fold(
    const double* ordered, const uint32_t* order, double* distances, uint32_t* folded, Py_ssize_t size
) noexcept nogil:
    """Sort the distances from the median by merging the two halves, from both ends at once."""
    cdef Py_ssize_t i, left, pick, half = size // 2
    cdef Py_ssize_t far_low = 0, far_high = size - 1, near_low = half - 1, near_high = half
    cdef double median = (ordered[half - 1] + ordered[half]) / 2
    # Arithmetic stands in for branches, which would be mispredicted every other time.
    for i in range(half):
        left = median - ordered[far_low] > ordered[far_high] - median
        pick = far_high + ((far_low - far_high) & -left)
        distances[size - 1 - i] = fabs(ordered[pick] - median)
        folded[size - 1 - i] = order[pick]
        far_low += left
        far_high -= 1 - left

        left = median - ordered[near_low] <= ordered[near_high] - median
        pick = near_high + ((near_low - near_high) & -left)
        distances[i] = fabs(ordered[pick] - median)
        folded[i] = order[pick]
        near_low -= left
        near_high += 1 - left


cdef double _centre(
    const double* draws, Py_ssize_t chains, Py_ssize_t length, double* centred, Py_ssize_t stride,
    double* between,
) noexcept nogil:
    """Remove each chain's mean. Set `between` to the variance of the means, and return the R-hat."""
    cdef Py_ssize_t chain, i, j, whole = length - length % LANES
    cdef double mean, step, grand = 0, spread = 0, within = 0
    cdef double sums[LANES]
    cdef double squares[LANES]
    for chain in range(chains):
        # Measuring from the first draw keeps the squares small, and those of a stuck chain exactly zero.
        for j in range(LANES):
            sums[j] = squares[j] = 0
        for i in range(whole // LANES):
            for j in range(LANES):
                step = draws[i * LANES + j] - draws[0]
                sums[j] += step
                squares[j] += step * step
        for i in range(whole, length):
            step = draws[i] - draws[0]
            sums[0] += step
            squares[0] += step * step
        mean = 0
        for j in range(LANES):
            mean += sums[j] / length
            within += squares[j]
        within -= length * mean * mean
        mean += draws[0]
        step = mean - grand
        grand += step / (chain + 1)
        spread += step * (mean - grand)
        if centred != NULL:
            for i in range(length):
                centred[chain * stride + i] = draws[i] - mean
        draws += length
    between[0] = spread / (chains - 1)
    return sqrt((length - 1.0) / length + between[0] * chains * (length - 1) / within)


def centre(const double[:, :, ::1] draws, double[:, :, ::1] centred, double[::1] between):
    """Copy `draws` (row, chain, draw), less each chain's mean, to the start of each chain of `centred`.

    `between` (row,) gets the variance of those means.
    """
    cdef Py_ssize_t row, chains = draws.shape[1], length = draws.shape[2]
    with nogil:
        for row in range(draws.shape[0]):
            _centre(&draws[row, 0, 0], chains, length, &centred[row, 0, 0], centred.shape[2], &between[row])


def score_ranks(
    const double[:, ::1] ordered, const uint32_t[:, ::1] order, const double[::1] table,
    double[:, :, ::1] centred, double[::1] between, double[::1] r_hat,
):
    """Replace the draws by their normal scores, fill `centred` and `between` as `centre` does, and `r_hat`.

    `ordered` and `order` (row, size) come from `settle`, for an even number of chains. ``table[k]``, of
    length ``2 size - 1``, is the score of rank ``1 + k / 2``: tied draws share their mean rank.
    """
    cdef Py_ssize_t row, size = ordered.shape[1], chains = centred.shape[1], length = size // chains
    cdef double bulk, unused
    cdef double* scores = <double*> malloc(size * (2 * sizeof(double) + sizeof(uint32_t)))
    if scores == NULL:
        raise MemoryError()
    cdef double* distances = scores + size
    cdef uint32_t* folded = <uint32_t*> (distances + size)
    with nogil:
        for row in range(ordered.shape[0]):
            _score(&ordered[row, 0], &order[row, 0], &table[0], scores, size)
            bulk = _centre(scores, chains, length, &centred[row, 0, 0], centred.shape[2], &between[row])
            _fold(&ordered[row, 0], &order[row, 0], distances, folded, size)
            _score(distances, folded, &table[0], scores, size)
            r_hat[row] = fmax(bulk, _centre(scores, chains, length, NULL, 0, &unused))
    free(scores)


cdef double _geyer(
    const double* products, Py_ssize_t known, double between, Py_ssize_t chains, Py_ssize_t length
) noexcept nogil:
    """The effective size from the first `known` lagged products, or -1 if it needs more of them."""
    cdef double size = chains * length
    cdef double within = products[0] / (chains * (length - 1))
    cdef double total = products[0] / size + between
    cdef double even = 1, odd = 1 - (within - products[1] / size) / total
    cdef double last_even = 1, pair = INFINITY, time = -1
    cdef Py_ssize_t lag = 2
    if not total > 0:
        return size
    while lag < length - 2 and even + odd > 0:
        if lag + 2 > known:
            return -1
        pair = min(pair, even + odd)
        time += 2 * pair
        even = 1 - (within - products[lag] / size) / total
        odd = 1 - (within - products[lag + 1] / size) / total
        last_even = even if even > 0 or even + odd >= 0 else 0
        lag += 2
    return size / max(time + last_even, 1 / log10(size))


def effective_sizes(
    const double[:, ::1] products, const double[::1] between, Py_ssize_t chains, Py_ssize_t length
):
    """Each row's effective sample size, or -1 where it needs more lags.

    `products` (row, lag) has the sums of ``x[i] x[i + lag]`` over `chains` centred chains of `length` draws,
    from lag 0. `between` (row,) is the variance of the chains' means.
    """
    cdef Py_ssize_t row
    return [
        _geyer(&products[row, 0], products.shape[1], between[row], chains, length)
        for row in range(products.shape[0])
    ]
