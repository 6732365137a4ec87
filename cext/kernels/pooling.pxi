# Poisson rows that share a value of an effect act on it as one row, with their counts and means added up.
# So an effect that many periods or marks share is moved at the cost of one.

@cython.final
cdef class Pool(Move):
    """Adds up the means of real rows into those of the pool that is source number `pool`.

    `members` gives, by source, the pooled row that each of its rows joins, or -1.
    """

    cdef const CRows *pool
    cdef int sources
    cdef const int32_t *source
    cdef int32_t **member
    cdef double *before

    def __init__(self, target, int pool, members):
        self.start(target, 0)
        require(0 <= pool - self.target.c.sources < self.target.pools, "an unknown pool")
        require(all_below(list(members), self.target.c.sources), "an unknown source")
        self.pool, self.sources, self.source = &self.target.c.rows[pool], len(members), self.indices(list(members))
        self.member = <int32_t **>self.room(len(members) * sizeof(int32_t *))
        for k, member in enumerate(members.values()):
            require(len(member) == self.target.c.rows[self.source[k]].size, "members of the wrong length")
            require(all_below(member + 1, self.pool.size + 1), "a member of no pooled row")
            self.member[k] = self.indices(member)
        self.before = self.doubles([], self.pool.size)

    cdef void step(self, State state) noexcept nogil:
        cdef const CRows *rows
        cdef const int32_t *member
        cdef const double *mean
        cdef double *total = self.before
        cdef int64_t k, i
        for i in range(self.pool.size):
            total[i] = 0
        for k in range(self.sources):
            rows, member = &state.c.rows[self.source[k]], self.member[k]
            mean = state.now.mean + rows.offset
            for i in range(rows.size):
                if member[i] >= 0:
                    total[member[i]] += mean[i]
        memcpy(state.now.mean + self.pool.offset, total, self.pool.size * sizeof(double))


@cython.final
cdef class Unpool(Move):
    """Passes on to the real rows whatever change the pooled means have seen since `opening` ran."""

    cdef Pool opening

    def __init__(self, Pool opening not None):
        self.start(opening.target, 0)
        self.opening = opening

    cdef void step(self, State state) noexcept nogil:
        cdef const CRows *rows
        cdef const int32_t *member
        cdef double *mean = state.now.mean + self.opening.pool.offset
        cdef double *factor = self.opening.before
        cdef int64_t k, i
        for i in range(self.opening.pool.size):
            factor[i] = mean[i] / factor[i] if factor[i] > 0 else 1
        for k in range(self.opening.sources):
            rows, member = &state.c.rows[self.opening.source[k]], self.opening.member[k]
            mean = state.now.mean + rows.offset
            for i in range(rows.size):
                if member[i] >= 0:
                    mean[i] *= factor[member[i]]
