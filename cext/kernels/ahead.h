/* Fetches the next batch's indices and weights from memory, a little in each turn of the loops that do
   arithmetic. Left to the processor, they would be fetched only when needed, while its vector units stand idle. */

#define STREAMS 48
#define CACHE_LINE 64
#define AT_ONCE 4
#define ALWAYS_CACHED 1000 /* latent elements */

typedef struct {
    const char *at, *end;
    int waiting;
    const char *from[STREAMS], *to[STREAMS];
} Ahead;

INLINE void queue(Ahead *ahead, const void *from, const void *to) {
    if (ahead->waiting == STREAMS) return;
    ahead->from[ahead->waiting] = from;
    ahead->to[ahead->waiting++] = to;
}

INLINE void queue_packs(Ahead *ahead, const Packed *matrix, int64_t first, int64_t last) {
    const int64_t from = matrix->start[first], to = matrix->start[last];
    queue(ahead, matrix->index + from, matrix->index + to);
    if (matrix->narrow) queue(ahead, matrix->narrow + from, matrix->narrow + to);
    if (matrix->weight) queue(ahead, matrix->weight + from, matrix->weight + to);
}

/* The last to be queued is the first to be fetched. */
static void queue_batch(Ahead *ahead, const Lines *lines, int64_t batch) {
    ahead->at = ahead->end = NULL;
    ahead->waiting = 0;
    if (batch == lines->batches) return;
    const int64_t first = lines->batch[batch], last = lines->batch[batch + 1];
    queue_packs(ahead, &lines->support, first, last);
    for (int s = 0; s < lines->sources; s++) queue_packs(ahead, lines->rows + s, first, last);
    if (lines->reach) {
        const int64_t from = lines->support.start[first], to = lines->support.start[last];
        queue(ahead, lines->reach + from, lines->reach + to);
        queue(ahead, lines->inverse + from, lines->inverse + to);
    }
    for (int k = 0; k < lines->terms; k++) {
        const double *curvature = lines->curvature + k * lines->support.packs * LANES;
        queue(ahead, curvature + first * LANES, curvature + last * LANES);
        queue_packs(ahead, lines->prior + k, first, last);
    }
}

/* For the turn of a loop that starts at lane `i`. */
INLINE void fetch(Ahead *ahead, int64_t i) {
    if (WIDTH < LANES && i % LANES) return;
    if (ahead->at >= ahead->end) {
        if (!ahead->waiting) return;
        ahead->waiting--;
        ahead->at = ahead->from[ahead->waiting];
        ahead->end = ahead->to[ahead->waiting];
    }
    for (int line = 0; line < AT_ONCE; line++) PREFETCH(ahead->at + line * CACHE_LINE);
    ahead->at += AT_ONCE * CACHE_LINE;
}
