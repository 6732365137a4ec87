# Sparse matrices in the layout of the kernels, and the colouring that lets directions move at once.

cdef CPacked pack_rows(Owner owner, matrix, slots, int lanes, bint wide, bint in_full) except *:
    """Lay out the rows `slots` of a CSR matrix, with -1 for an empty lane.

    `lanes` rows go side by side, or with `wide` each row is spread over the lanes. Padding points one past
    the last column. Unless they are wanted `in_full`, weights take no more room than they need.
    """
    cdef const int64_t[::1] pointer = np.asarray(matrix.indptr, np.int64)
    cdef const int32_t[::1] column = np.ascontiguousarray(matrix.indices, np.int32)
    cdef const double[::1] value = np.ascontiguousarray(matrix.data, np.float64)
    cdef const int64_t[::1] row = np.ascontiguousarray(slots, np.int64)
    cdef int across = 1 if wide else lanes
    cdef int32_t padding = matrix.shape[1]
    require(row.shape[0] % across == 0 and all_below(np.asarray(slots) + 1, matrix.shape[0] + 1), "bad slots")
    require(all_below(matrix.indices, padding), "a column outside its matrix")

    cdef int64_t packs = row.shape[0] // across, p, e, depth, to
    cdef int64_t *start = <int64_t *>owner.room((packs + 1) * sizeof(int64_t))
    cdef int l
    for p in range(packs):
        depth = 0
        for l in range(across):
            if row[p * across + l] >= 0:
                depth = max(depth, pointer[row[p * across + l] + 1] - pointer[row[p * across + l]])
        start[p + 1] = start[p] + ((depth + lanes - 1) // lanes if wide else depth) * lanes

    cdef int32_t *index = <int32_t *>owner.room(start[packs] * sizeof(int32_t))
    cdef double *weight = NULL
    cdef float *narrow = NULL
    cdef bint ones = True, exact = True
    for e in range(value.shape[0]):
        ones, exact = ones and value[e] == 1, exact and fabs(value[e]) < 1e30 and <float>value[e] == value[e]
    if in_full or not exact:
        weight = <double *>owner.room(start[packs] * sizeof(double))
    elif not ones:
        narrow = <float *>owner.room(start[packs] * sizeof(float))
    with nogil:
        for e in range(start[packs]):
            index[e] = padding
        for p in range(packs):
            for l in range(across):
                if row[p * across + l] < 0:
                    continue
                to = start[p] + l
                for e in range(pointer[row[p * across + l]], pointer[row[p * across + l] + 1]):
                    index[to] = column[e]
                    if weight != NULL:
                        weight[to] = value[e]
                    elif narrow != NULL:
                        narrow[to] = <float>value[e]
                    to += across
    return CPacked(packs, start, index, weight, narrow)


cdef CPacked pack_in_order(Owner owner, matrix, int64_t packs) except *:
    slots = np.arange(packs * LANES)
    return pack_rows(owner, matrix, np.where(slots < matrix.shape[0], slots, -1), LANES, False, False)


cdef CPacked pack_columns(Owner owner, matrix) except *:
    """Lay out a CSR matrix a row at a time, with whole packs of columns as its entries, and one empty row more."""
    padded = matrix.copy()
    rows, packs = matrix.shape[0] + 1, (matrix.shape[1] + LANES - 1) // LANES
    padded.resize(rows, max(packs, 1) * LANES)
    require(all_below(padded.indices, matrix.shape[1]), "a column outside its matrix")
    if packs <= FEW_PACKS:
        start, index, weights = packs * np.arange(rows + 1), np.tile(np.arange(packs), rows), padded.toarray()
    else:
        blocks = padded.tobsr((1, LANES))
        start, index, weights = blocks.indptr, blocks.indices, blocks.data
    return CPacked(rows, <int64_t *>owner.copy(start, np.int64, 0), owner.indices(index), owner.doubles(weights), NULL)


def colour(reads, writes):
    """Colour directions greedily, so that none reads what another of its colour writes.

    `reads` and `writes` are CSR matrices of one shape, a row a direction. Reading must be mutual, as it is
    when `reads` is `writes` times a symmetric pattern.
    """
    require(reads.shape == writes.shape, "patterns of different shapes")
    require(all_below(reads.indices, reads.shape[1]) and all_below(writes.indices, reads.shape[1]), "bad columns")
    cdef const int64_t[::1] read_start = np.asarray(reads.indptr, np.int64)
    cdef const int64_t[::1] write_start = np.asarray(writes.indptr, np.int64)
    cdef const int32_t[::1] read = np.ascontiguousarray(reads.indices, np.int32)
    cdef const int32_t[::1] write = np.ascontiguousarray(writes.indices, np.int32)
    result = np.full(reads.shape[0], -1, np.int64)
    cdef int64_t[::1] colours = result
    cdef uint64_t[::1] written
    cdef int64_t count = colours.shape[0], left = count, base = 0, j, e, bit
    cdef uint64_t used
    while left:  # 64 colours a round
        written = np.zeros(reads.shape[1] + 1, np.uint64)
        with nogil:
            for j in range(count):
                if colours[j] >= 0:
                    continue
                used = 0
                for e in range(read_start[j], read_start[j + 1]):
                    used |= written[read[e]]
                if ~used == 0:
                    continue
                bit = 0
                while (used >> bit) & 1:
                    bit += 1
                for e in range(write_start[j], write_start[j + 1]):
                    written[write[e]] |= <uint64_t>1 << bit
                colours[j] = base + bit
                left -= 1
        base += 64
    return result


def aggregate(graph):
    """Label the nodes of a symmetric CSR graph with compact groups: a seed, its neighbours, and leftovers.

    Seeds are taken breadth first, so that groups pack tightly whatever the order of the nodes.
    """
    require(graph.shape[0] == graph.shape[1] and all_below(graph.indices, graph.shape[0]), "a bad graph")
    cdef const int64_t[::1] start = np.asarray(graph.indptr, np.int64)
    cdef const int32_t[::1] neighbour = np.ascontiguousarray(graph.indices, np.int32)
    cdef int64_t size = graph.shape[0], groups = 0, head = 0, tail = 0, root, i, e
    result = np.full(size, -1, np.int64)
    cdef int64_t[::1] label = result, seeded = result.copy(), queue = np.empty(size, np.int64)
    cdef uint8_t[::1] seen = np.zeros(size, np.uint8)
    cdef bint free
    with nogil:
        for root in range(size):
            if not seen[root]:
                seen[root], queue[tail] = True, root
                tail += 1
            while head < tail:
                i = queue[head]
                head += 1
                free = seeded[i] < 0
                for e in range(start[i], start[i + 1]):
                    free = free and seeded[neighbour[e]] < 0
                    if not seen[neighbour[e]]:
                        seen[neighbour[e]], queue[tail] = True, neighbour[e]
                        tail += 1
                if free:
                    seeded[i] = groups
                    for e in range(start[i], start[i + 1]):
                        seeded[neighbour[e]] = groups
                    groups += 1
        for i in range(size):
            label[i] = seeded[i]
            for e in range(start[i], start[i + 1]):
                if label[i] < 0:
                    label[i] = seeded[neighbour[e]]
    return result
