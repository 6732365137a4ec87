# Moves of the parameters under which an effect keeps its size relative to its prior, wherever the chain stands.

# An effect, the weights of the terms in its typical precision, and its modes.
cdef struct Scaled:
    int64_t first, end, dimension, cells, modes
    const double *typical
    const double *shapes      # by mode and cell
    const double *prior       # v' S v, by copy, mode and term
    const double *data        # the likelihood's curvature and its slope at zero, by copy and mode


cdef double dot(const double *a, const double *b, int64_t size) noexcept nogil:
    cdef double s0 = 0, s1 = 0, s2 = 0, s3 = 0
    cdef int64_t i
    for i in range(0, size - 3, 4):
        s0, s1, s2, s3 = s0 + a[i] * b[i], s1 + a[i + 1] * b[i + 1], s2 + a[i + 2] * b[i + 2], s3 + a[i + 3] * b[i + 3]
    for i in range(size - size % 4, size):
        s0 += a[i] * b[i]
    return (s0 + s1) + (s2 + s3)


@cython.final
cdef class Rescale(Walk):
    """Moves the parameters along `velocity`, and scales whole effects to match.

    Each of `effects` is its first element, its end, its number of free dimensions, the mean diagonal of each term,
    and its modes or None. Modes are orthonormal rows over the effect's last axis, which keep their places within
    their own Gaussian posteriors. They come as that array, and the arrays `prior` and `data` of `Scaled`.
    """

    cdef const double *velocity
    cdef Scaled *effects
    cdef int number

    def __init__(self, target, velocity, effects, *, double step):
        self.start(target, step)
        cdef int terms = self.target.c.terms
        require(len(velocity) == self.target.c.parameters, "a velocity of the wrong length")
        self.guided, self.velocity, self.number = True, self.doubles(velocity), len(effects)
        self.effects = <Scaled *>self.room(len(effects) * sizeof(Scaled))
        for k, (first, end, dimension, typical, modes) in enumerate(effects):
            require(0 <= first < end <= self.target.c.size and len(typical) == terms, "a bad effect")
            shapes, prior, data = modes or (np.zeros((0, end - first)), np.zeros((1, 0, terms)), np.zeros((1, 0, 2)))
            each = ((end - first) / <double>shapes.shape[1], len(shapes))
            require(prior.shape == (*each, terms) and data.shape == (*each, 2), "bad modes")
            require(np.allclose(shapes @ shapes.T, np.eye(len(shapes)), 0, 1e-10), "modes that are not orthonormal")
            self.effects[k] = Scaled(
                first, end, dimension, shapes.shape[1], len(shapes), self.doubles(typical), self.doubles(shapes),
                self.doubles(prior), self.doubles(data),
            )

    cdef double move_modes(self, State state, const Scaled *effect, double factor) noexcept nogil:
        """Give the modes their own places in the trial point, where they were scaled by `factor`. Returns the
        change in the log Jacobian."""
        cdef int terms = state.c.terms
        cdef double jacobian = 0, value, before, after, own, change
        cdef const double *shape
        cdef const double *data
        cdef double *latent
        cdef int64_t j, first, i
        for j in range((effect.end - effect.first) // effect.cells * effect.modes):
            first, shape = effect.first + j // effect.modes * effect.cells, effect.shapes + j % effect.modes * effect.cells
            value, data = dot(shape, state.now.latent + first, effect.cells), effect.data + 2 * j
            before = data[0] + dot(effect.prior + j * terms, state.now.scalar + 1, terms)
            after = data[0] + dot(effect.prior + j * terms, state.trial.scalar + 1, terms)
            own = sqrt(before / after)
            change, latent = data[1] / after + own * (value - data[1] / before) - factor * value, state.trial.latent + first
            for i in range(effect.cells):
                latent[i] += change * shape[i]
            jacobian += log(own / factor)
        return jacobian

    cdef bint attempt(self, State state, double distance) noexcept nogil:
        cdef double jacobian = 0, factor
        cdef double *latent = state.trial.latent
        cdef const Scaled *effect
        cdef int64_t k, i, terms = state.c.terms
        state.copy_latent()
        for i in range(state.c.parameters):
            state.trial.parameter[i] = state.now.parameter[i] + distance * self.velocity[i]
        if not isfinite(state.read_tape(&state.trial)):
            return False
        for k in range(self.number):
            effect = self.effects + k
            factor = sqrt(dot(effect.typical, state.now.scalar + 1, terms) / dot(effect.typical, state.trial.scalar + 1, terms))
            for i in range(effect.first, effect.end):
                latent[i] *= factor
            jacobian += effect.dimension * log(factor) + self.move_modes(state, effect, factor)
            for i in range(effect.first, effect.end):
                if not fabs(latent[i]) < self.target.bound[i]:
                    return False
        return state.consider(jacobian, True, self.intercept)
