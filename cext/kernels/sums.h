/* Counts of events whose cell is unknown. Each adds count * log(sum of share * mean) over many rows to the log
   likelihood, which couples those rows. A chain keeps the sums, so a step costs only the shares of its own rows. */

/* Adds `amount` of one row to the sums that it has a share in. Returns how many sums are now touched. */
INLINE int64_t tally_row(const Tally *tally, int64_t touched, const Rows *rows, int32_t row, double amount) {
    for (int64_t e = rows->shares.start[row]; e < rows->shares.start[row + 1]; e++) {
        const int32_t k = (int32_t)rows->sum_offset + rows->shares.index[e];
        if (tally->count[k] == 0) {
            tally->count[k] = rows->sum_count[rows->shares.index[e]];
            tally->amount[k] = 0;
            tally->touched[touched++] = k;
        }
        tally->amount[k] += rows->shares.weight[e] * amount;
    }
    return touched;
}

INLINE double quick_log1p(double x) {
    if (!(fabs(x) < 2e-3)) return log1p(x);
    return x * (1 + x * (-1. / 2 + x * (1. / 3 + x * (-1. / 4 + x * (1. / 5 - x * (1. / 6))))));
}

/* The change in log likelihood if the tallied amounts were added to the sums. */
INLINE double tally_change(const Tally *tally, int64_t touched, const double *means) {
    double change = 0;
    for (int64_t i = 0; i < touched; i++) {
        const int32_t k = tally->touched[i];
        change += tally->count[k] * quick_log1p(tally->amount[k] / means[k]);
    }
    return change;
}

/* Empties the tally, after adding `times` its amounts to the sums. */
INLINE void tally_close(const Tally *tally, int64_t touched, double *means, double times) {
    for (int64_t i = 0; i < touched; i++) {
        const int32_t k = tally->touched[i];
        if (times != 0) means[k] += times * tally->amount[k];
        tally->count[k] = 0;
    }
}
