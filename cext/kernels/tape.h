/* Evaluates the scalar part of the density: priors, log determinants, and the weights of the prior's terms.
   Effects and sources write it as expressions, so a new one needs no new kernel. */
#ifndef CARMCMC_TAPE_H
#define CARMCMC_TAPE_H

#include <math.h>

#include "kernels.h"

/* In the order of OPERATIONS in target.pxi. */
enum { CONSTANT, PARAMETER, COEFFICIENT, ADD, SUBTRACT, MULTIPLY, DIVIDE, EXP, LOG, SOFTPLUS, LGAMMA, WITHIN, TABLE };

/* A table is its first point, its step, its length and its values. Cubic interpolation; NaN outside. */
static inline double read_table(const double *table, double at) {
    const double position = (at - table[0]) / table[1], last = table[2] - 1;
    if (!(position >= 0 && position <= last)) return NAN;
    const double cell = fmin(fmax(floor(position), 1), last - 2), u = position - cell;
    const double *y = table + 2 + (int64_t)cell;
    return u * (u - 1) * (y[3] * (u + 1) - y[0] * (u - 2)) / 6 + (u + 1) * (u - 2) * (y[1] * (u - 1) - y[2] * u) / 2;
}

/* log(Gamma(z)) less Stirling's leading terms, for z of 10 or more. */
static inline double stirling_tail(double z) {
    const double w = 1 / (z * z);
    return (1. / 12 + w * (-1. / 360 + w * (1. / 1260 + w * (-1. / 1680 + w * (1. / 1188))))) / z;
}

/* For positive z. The C library's writes to a global, which chains on threads would share. */
static inline double log_gamma(double z) {
    if (!(z > 0)) return NAN;
    double product = 1;
    for (; z < 10; z++) product *= z;
    return (z - 0.5) * log(z) - z + 0.9189385332046727 + stirling_tail(z) - log(product);
}

/* Returns the first output, the log density, and writes all of them to `out` unless it is NULL. */
static inline double run_tape(const Tape *tape, const double *parameter, const double *coefficient, double *r,
                              double *out) {
    for (int i = 0; i < tape->steps; i++) {
        const int a = tape->left[i], b = tape->right[i];
        switch (tape->operation[i]) {
        case CONSTANT: r[i] = tape->constant[b]; break;
        case PARAMETER: r[i] = parameter[b]; break;
        case COEFFICIENT: r[i] = coefficient[b]; break;
        case ADD: r[i] = r[a] + r[b]; break;
        case SUBTRACT: r[i] = r[a] - r[b]; break;
        case MULTIPLY: r[i] = r[a] * r[b]; break;
        case DIVIDE: r[i] = r[a] / r[b]; break;
        case EXP: r[i] = exp(r[a]); break;
        case LOG: r[i] = log(r[a]); break;
        case SOFTPLUS: r[i] = (r[a] > 0 ? r[a] : 0) + log1p(exp(-fabs(r[a]))); break;
        case LGAMMA: r[i] = log_gamma(r[a]); break;
        case WITHIN: r[i] = r[a] >= tape->constant[b] && r[a] <= tape->constant[b + 1] ? 0 : -INFINITY; break;
        default: r[i] = read_table(tape->constant + b, r[a]);
        }
    }
    if (out)
        for (int i = 0; i < tape->outputs; i++) out[i] = r[tape->output[i]];
    return r[tape->output[0]];
}

#endif
