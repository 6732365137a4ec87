/* Random numbers: a xoshiro256++ generator per lane, with word w of lane l at state[w * LANES + l]. */

typedef struct { vu a, b, c, d; } Generator;

INLINE vu vrotate(vu x, int k) { return (x << k) | (x >> (64 - k)); }

INLINE Generator load_generator(const uint64_t *state) {
    Generator g;
    memcpy(&g.a, state, sizeof(vu));
    memcpy(&g.b, state + LANES, sizeof(vu));
    memcpy(&g.c, state + 2 * LANES, sizeof(vu));
    memcpy(&g.d, state + 3 * LANES, sizeof(vu));
    return g;
}

INLINE void store_generator(uint64_t *state, Generator g) {
    memcpy(state, &g.a, sizeof(vu));
    memcpy(state + LANES, &g.b, sizeof(vu));
    memcpy(state + 2 * LANES, &g.c, sizeof(vu));
    memcpy(state + 3 * LANES, &g.d, sizeof(vu));
}

/* Strictly between 0 and 1, and symmetric about one half. */
INLINE vd vuniform(Generator *g) {
    const vu word = vrotate(g->a + g->d, 23) + g->a, shifted = g->b << 17;
    g->c ^= g->a;
    g->d ^= g->b;
    g->b ^= g->c;
    g->a ^= g->d;
    g->c ^= shifted;
    g->d = vrotate(g->d, 45);
    return vreal((word >> 12) | 0x3ff0000000000000u) - (1 - 0x1p-53);
}

static void uniforms(uint64_t *state, double *out, int64_t packs) {
    EACH_LANE(l) {
        Generator g = load_generator(state + l);
        for (int64_t p = 0; p < packs; p++) vstore(out + p * LANES + l, vuniform(&g));
        store_generator(state + l, g);
    }
}

/* Box and Muller's pairs. An odd number of packs is rounded up, so `out` needs room for one more. */
static void normals(uint64_t *state, double *out, int64_t packs) {
    uniforms(state, out, packs + (packs & 1));
    for (int64_t p = 0; p < packs; p += 2) EACH_LANE(l) {
        double *first = out + p * LANES + l, *second = first + LANES;
        const vd radius = vsqrt(vlog(vload(first)) * -2);
        /* Taylor's series for a quarter of the angle, which is then doubled twice. */
        const vd a = (vload(second) - 0.5) * 1.5707963267948966, a2 = a * a;
        vd sine = vset(-1. / 1307674368000), cosine = vset(-1. / 87178291200);
        HORNER(sine, a2, 1. / 6227020800); HORNER(cosine, a2, 1. / 479001600);
        HORNER(sine, a2, -1. / 39916800);  HORNER(cosine, a2, -1. / 3628800);
        HORNER(sine, a2, 1. / 362880);     HORNER(cosine, a2, 1. / 40320);
        HORNER(sine, a2, -1. / 5040);      HORNER(cosine, a2, -1. / 720);
        HORNER(sine, a2, 1. / 120);        HORNER(cosine, a2, 1. / 24);
        HORNER(sine, a2, -1. / 6);         HORNER(cosine, a2, -1. / 2);
        HORNER(sine, a2, 1);               HORNER(cosine, a2, 1);
        sine = sine * a;
        const vd s = 2 * sine * cosine, c = vfma(sine * -2, sine, vset(1));
        vstore(first, radius * 2 * s * c);
        vstore(second, radius * vfma(s * -2, s, vset(1)));
    }
}
