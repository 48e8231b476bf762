/* The body of simd.h for one instruction set. NAME, TARGET and LANES say which. */

typedef double NAME(lanes_t) VECTOR(LANES);
#define lanes_t NAME(lanes_t)

/* Solve with a panel's diagonal block. `own` keeps the unscaled solution for the rows below. */
#define FORWARD_BLOCK(w, values, x, own)                                                          \
    UNROLL for (int i = 0; i < w; i++) {                                                          \
        own[i] = x[i];                                                                            \
        UNROLL for (int j = 0; j < i; j++) own[i] -= values[w + i * (i - 1) / 2 + j] * own[j];    \
        x[i] = own[i] * values[i];                                                                \
    }

/* The transposed solve. On entry `own` is what the rows below contribute. */
#define BACKWARD_BLOCK(w, values, x, own)                                                         \
    UNROLL for (int i = 0; i < w; i++) own[i] = x[i] * values[i] - own[i];                        \
    UNROLL for (int i = w - 1; i >= 0; i--) {                                                     \
        x[i] = own[i];                                                                            \
        UNROLL for (int j = 0; j < i; j++) own[j] -= values[w + i * (i - 1) / 2 + j] * own[i];    \
    }

TARGET INLINE void NAME(forward_panel)(const int w, ptrdiff_t height, const int32_t *rows,
                                       const double *values, double *first, double *x) {
    double own[PANEL_WIDTH];
    FORWARD_BLOCK(w, values, first, own)
    const chunk_t *chunk = (const chunk_t *)(values + block_size(w));
    for (ptrdiff_t i = 0; i < height; i += 4, chunk += w) {
        PREFETCH(w, chunk, FAR_AHEAD)
        chunk_t sum = chunk[0] * own[0];
        UNROLL for (int j = 1; j < w; j++) sum += chunk[j] * own[j];
        UNROLL for (int j = 0; j < 4; j++) x[rows[i + j]] -= sum[j];
    }
}

TARGET INLINE void NAME(backward_panel)(const int w, ptrdiff_t height, const int32_t *rows,
                                        const double *values, double *first, double *x) {
    chunk_t sums[PANEL_WIDTH];
    double own[PANEL_WIDTH];
    UNROLL for (int j = 0; j < w; j++) sums[j] = (chunk_t){0};
    const chunk_t *chunk = (const chunk_t *)(values + block_size(w));
    for (ptrdiff_t i = 0; i < height; i += 4, chunk += w) {
        PREFETCH(w, chunk, -FAR_AHEAD - w * height)
        chunk_t below = {x[rows[i]], x[rows[i + 1]], x[rows[i + 2]], x[rows[i + 3]]};
        UNROLL for (int j = 0; j < w; j++) sums[j] += chunk[j] * below;
    }
    UNROLL for (int j = 0; j < w; j++)
        own[j] = (sums[j][0] + sums[j][2]) + (sums[j][1] + sums[j][3]);
    BACKWARD_BLOCK(w, values, first, own)
}

TARGET INLINE void NAME(forward_panel_lanes)(const int w, ptrdiff_t height, const int32_t *rows,
                                             const double *values, lanes_t *first, lanes_t *x) {
    lanes_t own[PANEL_WIDTH];
    FORWARD_BLOCK(w, values, first, own)
    const double *chunk = values + block_size(w);
    for (ptrdiff_t i = 0; i < height; i += 4, chunk += 4 * w) {
        PREFETCH(w, chunk, FAR_AHEAD)
        UNROLL for (int k = 0; k < 4; k++) {
            lanes_t *target = x + rows[i + k], sum = *target;
            UNROLL for (int j = 0; j < w; j++) sum -= chunk[4 * j + k] * own[j];
            *target = sum;
        }
    }
}

TARGET INLINE void NAME(backward_panel_lanes)(const int w, ptrdiff_t height, const int32_t *rows,
                                              const double *values, lanes_t *first, lanes_t *x) {
    lanes_t own[PANEL_WIDTH];
    UNROLL for (int j = 0; j < w; j++) own[j] = (lanes_t){0};
    const double *chunk = values + block_size(w);
    for (ptrdiff_t i = 0; i < height; i += 4, chunk += 4 * w) {
        PREFETCH(w, chunk, -FAR_AHEAD - w * height)
        UNROLL for (int k = 0; k < 4; k++) {
            lanes_t below = x[rows[i + k]];
            UNROLL for (int j = 0; j < w; j++) own[j] += chunk[4 * j + k] * below;
        }
    }
    BACKWARD_BLOCK(w, values, first, own)
}

/* x <- (L sqrt(D))^-1 x, its transpose, and y <- A x, for single vectors and for lanes. */
#define SWEEPS(suffix, entry_t)                                                                   \
    TARGET static void NAME(forward##suffix)(const factor_t *factor, double *vector) {            \
        entry_t *x = (entry_t *)vector, *first = x;                                               \
        const int32_t *rows = factor->rows;                                                       \
        const double *values = factor->values;                                                    \
        for (const run_t *run = factor->runs; run < factor->runs + factor->run_count; run++)      \
            BY_SHAPE(run, FORWARD_RUN, NAME(forward_panel##suffix))                               \
    }                                                                                             \
    TARGET static void NAME(backward##suffix)(const factor_t *factor, double *vector) {           \
        entry_t *x = (entry_t *)vector, *first = x + factor->size;                                \
        const int32_t *rows = factor->rows + factor->row_count;                                   \
        const double *values = factor->values + factor->value_count;                              \
        for (const run_t *run = factor->runs + factor->run_count; run > factor->runs;) {          \
            run--;                                                                                \
            BY_SHAPE(run, BACKWARD_RUN, NAME(backward_panel##suffix))                             \
        }                                                                                         \
    }                                                                                             \
    TARGET static void NAME(multiply##suffix)(const symmetric_t *matrix, const double *vector,    \
                                              double *product) {                                  \
        const symmetric_t a = *matrix;                                                            \
        const entry_t *x = (const entry_t *)vector;                                               \
        entry_t *y = (entry_t *)product;                                                          \
        for (ptrdiff_t i = a.size - 1; i >= 0; i--) {                                             \
            entry_t own = x[i], sum = a.diagonal[i] * own;                                        \
            for (ptrdiff_t k = a.starts[i], end = a.starts[i + 1]; k < end; k++) {                \
                ptrdiff_t j = a.rows[k];                                                          \
                double value = a.values[k];                                                       \
                sum += value * x[j];                                                              \
                y[j] += value * own;                                                              \
            }                                                                                     \
            y[i] = sum;                                                                           \
        }                                                                                         \
    }

#define FORWARD_RUN(panel, w, height)                                                             \
    for (ptrdiff_t left = run->count, h = height; left; left--) {                                 \
        panel(w, h, rows, values, first, x);                                                      \
        first += w, rows += h, values += block_size(w) + w * h;                                   \
    }
#define BACKWARD_RUN(panel, w, height)                                                            \
    for (ptrdiff_t left = run->count, h = height; left; left--) {                                 \
        first -= w, rows -= h, values -= block_size(w) + w * h;                                   \
        __builtin_prefetch(values - 256); /* Hardware prefetchers expect rising addresses. */     \
        panel(w, h, rows, values, first, x);                                                      \
    }
#if LANES > 4 /* A single vector has no use for the widest registers. */
#define SINGLE(stem) stem##_avx2
#else
#define SINGLE(stem) NAME(stem)
SWEEPS(, double)
#endif
SWEEPS(_lanes, lanes_t)

/* Entry i of `count` rows of length `size` goes to slot place[i], or i without `place`.
 * Lanes past `count` repeat the first row. */
TARGET static void NAME(interleave)(const double *rows, ptrdiff_t size, int count,
                                    const int32_t *place, double *vector) {
    const double *row[LANES];
    UNROLL for (int j = 0; j < LANES; j++) row[j] = rows + (j < count ? j : 0) * size;
    for (ptrdiff_t i = 0; i < size; i++) {
        lanes_t entry;
        UNROLL for (int j = 0; j < LANES; j++) entry[j] = row[j][i];
        ((lanes_t *)vector)[place ? place[i] : i] = entry;
    }
}

TARGET static void NAME(deinterleave)(const double *vector, ptrdiff_t size, int count,
                                      const int32_t *place, double *rows) {
    double *row[LANES];
    UNROLL for (int j = 0; j < LANES; j++) row[j] = rows + (j < count ? j : 0) * size;
    for (ptrdiff_t i = 0; i < size; i++) {
        const double *entry = vector + LANES * (ptrdiff_t)(place ? place[i] : i);
        UNROLL for (int j = LANES - 1; j >= 0; j--) row[j][i] = entry[j];
    }
}

/* w -= factor * v, returning the product of the new w with `other`, which may be w itself. */
TARGET INLINE double NAME(subtract_and_dot)(double *w, double factor, const double *v,
                                            const double *other, ptrdiff_t size) {
    lanes_t sums[2] = {{0}};
    ptrdiff_t i = 0;
    for (; i + 2 * LANES <= size; i += 2 * LANES) {
        UNROLL for (int j = 0; j < 2; j++) {
            ((lanes_t *)(w + i))[j] -= factor * ((const lanes_t *)(v + i))[j];
            sums[j] += ((lanes_t *)(w + i))[j] * ((const lanes_t *)(other + i))[j];
        }
    }
    double total = 0;
    UNROLL for (int j = 0; j < LANES; j++) total += sums[0][j] + sums[1][j];
    for (; i < size; i++) {
        w[i] -= factor * v[i];
        total += w[i] * other[i];
    }
    return total;
}

/* Turn w = B v into the next Lanczos vector. `coupling` comes from the step before. */
TARGET static void NAME(three_term)(double *w, const double *v, const double *before,
                                    ptrdiff_t size, double *diagonal, double *coupling) {
    *diagonal = NAME(subtract_and_dot)(w, *coupling, before, v, size);
    *coupling = sqrt(NAME(subtract_and_dot)(w, *diagonal, v, w, size));
    double scale = *coupling > 0 ? 1 / *coupling : 0;
    for (ptrdiff_t i = 0; i < size; i++) w[i] *= scale;
}

/* y += x A for a dense square matrix A. */
TARGET static void NAME(add_product)(const double *a, ptrdiff_t size, const double *x, double *y) {
    ptrdiff_t j = 0;
#define COLUMNS(vectors)                                                                          \
    for (; j + vectors * LANES <= size; j += vectors * LANES) {                                   \
        lanes_t sums[vectors], *target = (lanes_t *)(y + j);                                      \
        UNROLL for (int v = 0; v < vectors; v++) sums[v] = target[v];                             \
        for (ptrdiff_t i = 0; i < size; i++) {                                                    \
            const lanes_t *row = (const lanes_t *)(a + i * size + j);                             \
            UNROLL for (int v = 0; v < vectors; v++) sums[v] += x[i] * row[v];                    \
        }                                                                                         \
        UNROLL for (int v = 0; v < vectors; v++) target[v] = sums[v];                             \
    }
    COLUMNS(4) COLUMNS(1)
    if (j < size)
        for (ptrdiff_t i = 0; i < size; i++)
            for (ptrdiff_t k = j; k < size; k++) y[k] += x[i] * a[i * size + k];
}

/* The squared Frobenius norm of A B, where B's width is a multiple of 2 MOST_LANES. */
TARGET static double NAME(product_squares)(const double *a, ptrdiff_t height, ptrdiff_t inner,
                                           const double *b, ptrdiff_t width) {
    lanes_t squares = {0};
    for (ptrdiff_t j = 0; j < width; j += 2 * LANES) {
        for (ptrdiff_t i = 0; i < height; i += 4) {
            const double *row[4];
            lanes_t sums[4][2] = {{{0}}};
            UNROLL for (int r = 0; r < 4; r++) row[r] = a + (i + r < height ? i + r : i) * inner;
            for (ptrdiff_t k = 0; k < inner; k++) {
                const lanes_t *right = (const lanes_t *)(b + k * width + j);
                UNROLL for (int r = 0; r < 4; r++) {
                    sums[r][0] += row[r][k] * right[0];
                    sums[r][1] += row[r][k] * right[1];
                }
            }
            UNROLL for (int r = 0; r < 4; r++)
                if (i + r < height) squares += sums[r][0] * sums[r][0] + sums[r][1] * sums[r][1];
        }
    }
    double total = 0;
    UNROLL for (int j = 0; j < LANES; j++) total += squares[j];
    return total;
}

static const loops_t NAME(loops) = {
    LANES,
    SINGLE(forward), SINGLE(backward), SINGLE(multiply),
    NAME(forward_lanes), NAME(backward_lanes), NAME(multiply_lanes),
    NAME(interleave), NAME(deinterleave),
    NAME(three_term), NAME(add_product), NAME(product_squares),
};

#undef lanes_t
#undef SINGLE
#undef NAME
#undef TARGET
#undef LANES
