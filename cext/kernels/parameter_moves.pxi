# Moves of the prior's parameters with the latent vector held. They need only the quadratic forms.

cdef class Centred(Move):
    cdef int parameter

    cdef int choose(self, Target target, int parameter, double step) except -1:
        self.start(target, step)
        require(0 <= parameter < target.c.parameters, "an unknown parameter")
        self.parameter = parameter
        return 0

    cdef bint consider(self, State state, double value, double log_hastings) noexcept nogil:
        state.copy_parameters()
        state.trial.parameter[self.parameter] = value
        cdef double gain = state.centred() - state.prior(state.now.scalar, state.now.quadratic)
        if not log(state.uniform()) < gain + log_hastings:
            return False
        state.take_centred()
        return True


@cython.final
cdef class Slice(Move):
    """Slice sampling with stepping out (Neal 2003), along `velocity`."""

    cdef const double *velocity

    def __init__(self, target, velocity, *, double step):
        self.start(target, step)
        require(len(velocity) == self.target.c.parameters, "a velocity of the wrong length")
        self.velocity = self.doubles(velocity)

    cdef inline double at(self, State state, double distance) noexcept nogil:
        cdef int i
        for i in range(state.c.parameters):
            state.trial.parameter[i] = state.now.parameter[i] + distance * self.velocity[i]
        return state.centred()

    cdef void step(self, State state) noexcept nogil:
        cdef double width = self.slot[STEP], distance = 0
        cdef double level = state.prior(state.now.scalar, state.now.quadratic) + log(state.uniform())
        cdef double low = -width * state.uniform(), high = low + width
        # The tuned width is nearly always enough, and stepping out would double the work.
        cdef int most = 32 if state.adapting or state.iteration % 4 == 0 else 1
        cdef int down = <int>(most * state.uniform()), up = most - 1 - down, _
        while down and self.at(state, low) > level:
            low -= width
            down -= 1
        while up and self.at(state, high) > level:
            high += width
            up -= 1
        for _ in range(200):  # by then the interval has shrunk to nothing
            distance = low + (high - low) * state.uniform()
            if self.at(state, distance) > level:
                state.take_centred()
                break
            if distance < 0:
                low = distance
            else:
                high = distance
        self.count(state, 1, 1)
        if state.adapting:
            self.slot[STEP] = fmax(width + 0.5 * self.gain(state) * (4 * fabs(distance) - width), 1e-9)


@cython.final
cdef class Metropolis(Centred):
    """A Gaussian random walk."""

    def __init__(self, target, int parameter, *, double step):
        self.choose(target, parameter, step)

    cdef void step(self, State state) noexcept nogil:
        cdef double value = state.now.parameter[self.parameter] + self.slot[STEP] * state.normal()
        self.record(state, self.consider(state, value, 0), WALK_AIM)


@cython.final
cdef class GridWalk(Centred):
    """A walk on `points` values from `first`, `spacing` apart, to one of the three nearest on either side."""

    cdef double first
    cdef int points

    def __init__(self, target, int parameter, *, double first, double spacing, int points):
        self.choose(target, parameter, spacing)
        require(points > 1 and spacing > 0, "a bad grid")
        self.first, self.points = first, points

    cdef inline int choices(self, int point) noexcept nogil:
        return min(point, 3) + min(self.points - 1 - point, 3)

    cdef void step(self, State state) noexcept nogil:
        cdef double position = (state.now.parameter[self.parameter] - self.first) / self.slot[STEP]
        cdef int here = <int>fmin(fmax(floor(position + 0.5), 0), self.points - 1)
        cdef int there = here - min(here, 3) + <int>(self.choices(here) * state.uniform())
        there += there >= here
        self.count(
            state, 1,
            self.consider(state, self.first + there * self.slot[STEP], log(self.choices(here) / <double>self.choices(there))),
        )
