# What all moves share: a schedule, a step size tuned in warm-up, and a count of acceptances.

cdef enum:
    STEP, HEADING, TUNED, TRIED, ACCEPTED

MEMORY = ("step", "heading", "tuned", "tried", "accepted")


cdef class Move(Owner):
    """A transition that keeps `target`. One object serves one chain.

    It runs in iterations that leave the remainder `phase` on division by `period`. All that it remembers is
    in `memory`, which starts with the fields in MEMORY, so a checkpoint needs nothing else.
    """

    cdef Target target
    cdef double *slot
    cdef readonly object memory
    cdef readonly int64_t period, phase

    cdef int start(self, Target target, double step, int64_t extra=0) except -1:
        require(target is not None, "no target")
        self.memory = np.concatenate([[step, 1, 0, 0, 0], np.full(extra, step)])
        cdef double[::1] view = self.memory
        self.target, self.slot, self.period = target, &view[0], 1
        return 0

    def every(self, int64_t period, int64_t phase=0):
        """Run only once in `period` iterations. Returns the move."""
        require(0 <= phase < period, "a bad schedule")
        self.period, self.phase = period, phase
        return self

    cdef void step(self, State state) noexcept nogil:
        pass

    cdef inline double gain(self, State state) noexcept nogil:
        """How strongly to tune now: less and less through warm-up, and then not at all."""
        if not state.adapting:
            return 0
        self.slot[TUNED] += 1
        return 2 / (sqrt(self.slot[TUNED]) + 0.05 * self.slot[TUNED] + 2)

    cdef inline void count(self, State state, double tried, double accepted) noexcept nogil:
        if not state.adapting:
            self.slot[TRIED] += tried
            self.slot[ACCEPTED] += accepted

    cdef inline void record(self, State state, bint accepted, double aim) noexcept nogil:
        self.count(state, 1, accepted)
        if state.adapting:
            self.slot[STEP] = fmin(self.slot[STEP] * exp(self.gain(state) * (accepted - aim)), 1e12)
