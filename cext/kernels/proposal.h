/* The proposal along a line: a Gaussian fitted to the conditional density where the chain stands. */

typedef struct { vd centre, spread; } Proposal;

/* `low` and `high` are how far the line runs before it meets a bound. */
INLINE Proposal propose(vd gradient, vd curvature, int bounded, vd low, vd high) {
    vd spread = vrough_rsqrt(curvature), centre = gradient * spread * spread;
    if (bounded) {
        /* Against a bound the conditional is a normal's tail, which narrows as the mode lies further out. */
        const vd beyond = vmax(centre - high, low - centre) * curvature * spread;
        spread = vmin(spread / vfma(vmax(beyond + 1, vset(0)), vset(0.8), vset(1)), (high - low) * 0.4);
        centre = vclamp(centre, vfma(spread, vset(0.9), low), vfma(spread, vset(-0.9), high));
    }
    /* Far from the mode, Newton's step overshoots, and the way back is too unlikely for a move to be accepted.
       So limit the step, and widen the proposal in proportion to it. */
    const vd limit = vmax(spread * 8, vset(1));
    centre = vclamp(centre, -limit, limit);
    return (Proposal){centre, vmax(spread, vabs(centre) * 0.6)};
}
