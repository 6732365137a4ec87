/* Metropolis-Hastings steps x += t b along many directions b: single cells, smooth bumps or coefficients.

   The directions of a batch share no row and no entry of the precision, so each lane takes its own step.
   A batch goes through short phases, each a loop whose iterations are independent, which keeps the vector
   units busy. A wide direction fills all lanes of its pack, and the lanes are summed between phases. */

/* One step along every direction. Returns the number of steps that went somewhere. */
static double sweep_lines(const Target *target, const Lines *lines, Point *point, uint64_t *state,
                          double *registers) {
    const int64_t room = (lines->capacity + 1) * LANES;
    /* Each array starts on a cache line; the first slots are for `tape_change`. */
    double *s = (double *)(((uintptr_t)(lines->scratch + target->coefficients) + 63) & ~(uintptr_t)63);
    Ahead ahead;
    Batch b = {0, 0, 0, s, s + room, s + 2 * room, s + 3 * room, s + 4 * room, s + 5 * room, s + 6 * room,
               s + 7 * room, s + 8 * room, s + 9 * room, s + 10 * room, s + 11 * room, s + 12 * room,
               s + 12 * room + lines->terms * lines->capacity * LANES, &ahead};
    double accepted = 0;
    for (int64_t i = 0; i < lines->batches; i++) {
        b.first = lines->batch[i];
        b.packs = lines->batch[i + 1] - b.first;
        b.lanes = b.packs * LANES;
        queue_batch(&ahead, lines, target->size > ALWAYS_CACHED ? i + 1 : lines->batches);
        prior_phase(lines, &b, point);
        if (lines->reach) bounds_phase(lines, &b, point->latent);
        normals(state, b.normal, b.packs);
        if (lines->wide) share_first(b.normal);
        if (lines->sources || lines->head) {
            uniforms(state, b.uniform, b.packs);
            if (lines->wide) share_first(b.uniform);
            const int summed = lines->tally.open != NULL;
            data_phase(0, target, lines, &b, point);
            if (summed && lines->wide) sum_slopes_phase(0, target, lines, &b, point->mean);
            if (lines->reach) propose_phase(1, lines, &b); else propose_phase(0, lines, &b);
            if (lines->longest && !(fabs(b.step[0]) < lines->longest)) continue;
            data_phase(1, target, lines, &b, point);
            const int64_t touched = summed && lines->wide ? sum_slopes_phase(1, target, lines, &b, point->mean) : 0;
            const double correction = lines->head ? tape_change(target, lines, &b, point, registers) : 0;
            if (lines->reach) weigh_phase(1, lines, &b, correction); else weigh_phase(0, lines, &b, correction);
            if (summed && lines->wide) decide_in_turn(1, target, lines, &b, point->mean, touched);
            else if (summed) decide_in_turn(0, target, lines, &b, point->mean, 0);
            else if (lines->reach) decide_phase(1, &b);
            else decide_phase(0, &b);
        } else {
            gibbs_phase(lines, &b);
        }
        const double taken = batch_sum(lines, &b, b.taken);
        if (taken == 0) continue;
        accepted += taken;
        if (lines->longest) point->travelled += fabs(b.step[0]);
        write_phase(target, lines, &b, point);
        if (lines->head) run_tape(&target->tape, point->parameter, point->latent, registers, point->scalar);
    }
    return accepted;
}
