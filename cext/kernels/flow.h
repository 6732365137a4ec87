/* Carries the latent vector along the flow dx/ds = stretch * x + shift, and returns the log Jacobian.

   The step is the implicit midpoint rule, which -step undoes exactly. A bounded element flows in a coordinate
   that equals x up to `edge`, and runs to infinity across a `layer` that ends at the bound.
   So elements slow down as they near it, and none of them vetoes the move by crossing. */

INLINE double flow_of(int bounded, int64_t packs, const double *from, double *to, const double *stretch,
                      const double *shift, const double *edge, const double *layer, double step) {
    double sum[LANES] = {0};
    for (int64_t first = 0; first < packs; first += 8) EACH_LANE(l) {
        const int64_t last = first + 8 < packs ? first + 8 : packs;
        vd jacobian = vset(1); /* one log serves eight elements */
        for (int64_t i = first * LANES + l; i < last * LANES; i += LANES) {
            const vd limit = bounded ? vload(edge + i) : vset(0), width = bounded ? vload(layer + i) : vset(0);
            vd x = vload(from + i), taper = vset(1);
            if (bounded) {
                const vd over = vmax(vset(0), vabs(x) - limit), excess = over / (width - over);
                x = x + vsigned(over * excess, x);
                taper = 1 + excess;
            }
            const vd rate = vload(stretch + i), gain = step / vfma(rate, vset(-0.5 * step), vset(1));
            x = vfma(vfma(rate, x, vload(shift + i)), gain, x);
            if (bounded) {
                const vd over = vmax(vset(0), vabs(x) - limit), excess = over / (width + over);
                x = vselect(vless(vset(0), over), vsigned(vfma(width, excess, limit), x), x);
                taper = taper * (1 - excess);
            }
            vstore(to + i, x);
            jacobian = jacobian * (vfma(rate, gain, vset(1)) * (taper * taper));
        }
        vadd_to(sum + l, vlog(jacobian));
    }
    return lane_sum(sum);
}

static double flow(int64_t packs, const double *from, double *to, const double *stretch, const double *shift,
                   const double *edge, const double *layer, double step) {
    return edge ? flow_of(1, packs, from, to, stretch, shift, edge, layer, step)
                : flow_of(0, packs, from, to, stretch, shift, edge, layer, step);
}
