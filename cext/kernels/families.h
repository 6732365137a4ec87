/* The likelihood families, as functions of a row's cached mean m = exposure * exp(predictor).

   family               log likelihood, less constants     shape
   Poisson              y eta - m
   negative binomial    y eta - (y + r) log(1 + m / r)     r
   binomial             y eta - n log(1 + m)
   cloglog              y log(1 - exp(-m)) - (1 - y) m
   Gaussian (m = eta)   -r (y - m)**2 / 2                  the precision r
   summed               y eta - m, and the part in sums.h

   `family` is a constant wherever these are inlined, so each loop holds the code of one family. */

#define WITH_FAMILY(family, call)                                          \
    switch (family) {                                                      \
    case POISSON: call(POISSON); break;                                    \
    case NEGATIVE_BINOMIAL: call(NEGATIVE_BINOMIAL); break;                \
    case BINOMIAL: call(BINOMIAL); break;                                  \
    case CLOGLOG: call(CLOGLOG); break;                                    \
    case SUMMED: call(SUMMED); break;                                      \
    default: call(GAUSSIAN);                                               \
    }

#define HAS_TRIALS(family) ((family) == BINOMIAL || (family) == SUMMED)

typedef struct { vd response, trials, shape; } Datum;
typedef struct { vd gradient, curvature; } Slope; /* by the predictor; the curvature is minus the second derivative */

/* The two logistic families share one form. */
INLINE Datum datum(int family, vd response, vd trials, double shape) {
    Datum d = {response, trials, vset(shape)};
    if (family == NEGATIVE_BINOMIAL) d.trials = response + shape;
    if (family == BINOMIAL) d.shape = vset(1);
    return d;
}

/* 1 - exp(-m), without cancellation, and never zero. */
INLINE vd presence(vd m) {
    vd series = vset(-1. / 720);
    HORNER(series, m, 1. / 120); HORNER(series, m, -1. / 24); HORNER(series, m, 1. / 6);
    HORNER(series, m, -1. / 2);  HORNER(series, m, 1);
    return vmax(vset(1e-300), vselect(vless(m, vset(0.01)), series * m, 1 - vexp(-m)));
}

INLINE vd family_mean(int family, vd predictor, vd exposure) {
    return family == GAUSSIAN ? predictor : exposure * vexp(predictor);
}

INLINE vd family_moved(int family, vd mean, vd change) {
    return family == GAUSSIAN ? mean + change : mean * vexp(change);
}

INLINE vd family_value(int family, Datum d, vd predictor, vd mean) {
    const vd y = d.response;
    if (family == POISSON || family == SUMMED) return vfma(y, predictor, -mean);
    if (family == GAUSSIAN) return d.shape * -0.5 * (y - mean) * (y - mean);
    if (family == CLOGLOG) return vselect(vless(vset(0), y), vlog(presence(mean)), -mean);
    return y * predictor - d.trials * vlog(vfma(mean, 1 / d.shape, vset(1)));
}

/* The change in log likelihood when the predictor changes, and the mean goes from `mean` to `moved`. */
INLINE vd family_change(int family, Datum d, vd change, vd mean, vd moved) {
    const vd y = d.response;
    if (family == POISSON || family == SUMMED) return vfma(y, change, mean - moved);
    if (family == GAUSSIAN) return d.shape * change * (y - mean - 0.5 * change);
    if (family == CLOGLOG) return vselect(vless(vset(0), y), vlog(presence(moved) / presence(mean)), mean - moved);
    return vfma(d.trials, vlog((d.shape + mean) * (1 / (d.shape + moved))), y * change);
}

INLINE Slope family_slope(int family, Datum d, vd mean) {
    const vd y = d.response;
    if (family == POISSON) return (Slope){y - mean, mean};
    /* Where sums are near their counts they cancel the slope, but for the share `trials` that is in none. */
    if (family == SUMMED) return (Slope){y - d.trials * mean, d.trials * mean};
    if (family == GAUSSIAN) return (Slope){d.shape * (y - mean), d.shape};
    if (family == CLOGLOG) {
        const vd p = presence(mean), g = mean * (1 - p) / p;
        const vmask present = vless(vset(0), y);
        return (Slope){vselect(present, g, -mean), vselect(present, vmax(vset(0), g * (mean + g - 1)), mean)};
    }
    const vd inverse = 1 / (d.shape + mean), expected = d.trials * mean * inverse;
    return (Slope){y - expected, expected * d.shape * inverse};
}

/* log(Gamma(y + r) / (Gamma(r) r**y)), which stays accurate as r grows toward the Poisson limit. */
static inline double log_rising(double y, double r) {
    double product = 1, z = r;
    for (; z < 10 && y > 0; z++, y--) product *= z / r;
    if (y <= 0) return log(product);
    return log(product) + (y + z - 0.5) * log1p(y / z) - y + y * log(z / r) + stirling_tail(y + z) - stirling_tail(z);
}

/* The part of the log likelihood that depends on the shape and not on the predictor. */
static inline double family_normaliser(const Rows *rows, double shape) {
    double sum = 0;
    if (rows->family == GAUSSIAN) sum = 0.5 * (double)rows->size * log(shape);
    if (rows->family == NEGATIVE_BINOMIAL)
        for (int64_t i = 0; i < rows->distinct; i++) sum += rows->frequency[i] * log_rising(rows->level[i], shape);
    return sum;
}
