/* The phases of a batch for sources whose sums couple many rows. They are scalar. */

/* Tallies the direction in lane i: the changes in its rows' means, or the slopes of those means at either end. */
enum { CHANGES, SLOPES_HERE, SLOPES_THERE };

static int64_t tally_lane(int what, const Target *target, const Lines *lines, const Batch *b, int64_t i) {
    const double *kept = b->entries;
    int64_t touched = 0;
    for (int s = 0; s < lines->sources; s++) {
        const Rows *rows = target->rows + lines->source[s];
        const Packed *matrix = lines->rows + s;
        const int64_t *start = matrix->start + b->first, count = batch_entries(matrix, b);
        const double *mean = kept - start[0], *next = mean + 2 * count;
        const int64_t end = rows->sums ? start[i / LANES + 1] : 0;
        for (int64_t e = start[i / LANES] + i % LANES; e < end; e += lines->wide ? 1 : LANES) {
            const double slope = (what == SLOPES_HERE ? mean : next)[e] * weight_at(matrix, e);
            touched = tally_row(&lines->tally, touched, rows, matrix->index[e], what == CHANGES ? next[e] - mean[e] : slope);
        }
        kept += 3 * count;
    }
    return touched;
}

/* A wide direction can move a sum far from its count, so its proposal takes the sums into account. */
static void sum_slopes_phase(int moved, const Target *target, const Lines *lines, const Batch *b, double *means) {
    const Tally *tally = &lines->tally;
    double *sum = tally->amount + tally->size;
    int64_t touched = tally_lane(moved ? CHANGES : SLOPES_HERE, target, lines, b, 0);
    for (int64_t j = 0; j < touched; j++)
        sum[tally->touched[j]] = means[tally->touched[j]] + (moved ? tally->amount[tally->touched[j]] : 0);
    if (moved) {
        tally_close(tally, touched, means, 0);
        touched = tally_lane(SLOPES_THERE, target, lines, b, 0);
    }
    for (int64_t j = 0; j < touched; j++) {
        const int32_t k = tally->touched[j];
        const double share = tally->amount[k] / sum[k];
        b->data_gradient[0] += share * (tally->count[k] - sum[k]);
        b->data_curvature[0] += share * share * fmax(tally->count[k], sum[k]);
    }
    tally_close(tally, touched, means, 0);
    share_first(b->data_gradient);
    share_first(b->data_curvature);
}

/* Directions that share a sum were proposed together, but must be accepted in turn. */
static void decide_in_turn(const Target *target, const Lines *lines, const Batch *b, double *means) {
    for (int64_t i = 0; i < (lines->wide ? 1 : b->lanes); i++) {
        const int64_t touched = tally_lane(CHANGES, target, lines, b, i);
        const double change = tally_change(&lines->tally, touched, means);
        const int accept = b->uniform[i] < b->spread[i] * exp(b->taken[i] + change)
                           && b->curvature[i] + b->data_curvature[i] > 0
                           && (!lines->reach || (b->low[i] < b->step[i] && b->step[i] < b->high[i]));
        tally_close(&lines->tally, touched, means, accept);
        b->step[i] = accept ? b->step[i] : 0;
        b->change[i] = accept ? b->change[i] + change : 0;
        b->taken[i] = accept;
    }
    if (!lines->wide) return;
    share_first(b->step);
    share_first(b->taken);
}
