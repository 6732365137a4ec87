# Exposures that depend on parameters, such as a probability of detection.

cdef struct Thinning:
    CTape tape               # log f at one node, whose data it reads as its coefficients
    int64_t nodes, columns   # no nodes: the exposure is known
    const double *data
    const double *counts
    CPacked weights          # one lane: each row's factor, from f at the nodes
    int reads
    const int32_t *read      # the parameters that f depends on


# A thinned exposure, kept for the parameters `at`. A chain holds two: where it stands, and its last trial.
cdef struct Thinned:
    bint valid
    double *at
    double *exposure
    double log_likelihood


cdef bint holds(const Thinning *thinning, const Thinned *kept, const double *parameter) noexcept nogil:
    cdef int i
    for i in range(thinning.reads):
        if kept.at[i] != parameter[thinning.read[i]]:
            return False
    return kept.valid


cdef void thin(
    const Thinning *thinning, const double *parameter, const double *exposure, double *scratch, Thinned *out
) noexcept nogil:
    """`scratch` has room for f at the nodes, and then for the tape's registers."""
    cdef const CPacked *weights = &thinning.weights
    cdef double value
    cdef int64_t i, e
    out.valid, out.log_likelihood = True, 0
    for i in range(thinning.reads):
        out.at[i] = parameter[thinning.read[i]]
    for i in range(thinning.nodes):
        value = run_tape(&thinning.tape, parameter, thinning.data + i * thinning.columns, scratch + thinning.nodes, NULL)
        if thinning.counts[i] != 0:
            out.log_likelihood += thinning.counts[i] * value
        scratch[i] = exp(value)
    for i in range(weights.packs):
        value = 0
        for e in range(weights.start[i], weights.start[i + 1]):
            value += weights.weight[e] * scratch[weights.index[e]]
        out.exposure[i] = exposure[i] * value
