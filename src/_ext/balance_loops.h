/* The body of balance.h for one instruction set and number of lanes. */

#define entry_t NAME(entry_t)
#if LANES == 1
typedef double entry_t;
#else
typedef double entry_t VECTOR(LANES);
#endif

/* q = slopes x, or with `adding` q += slopes x: the sites' change for a change of the unknowns. */
TARGET static void NAME(spread)(const step_t *step, const double *changes, int adding,
                                double *out) {
    const ptrdiff_t sites = step->sites;
    const int32_t *unknowns = step->unknowns;
    for (int stage = 0; stage < step->stages; stage++) {
        const entry_t *x = (const entry_t *)changes + stage * step->size;
        const double *slopes = step->slopes + stage * sites;
        entry_t *restrict q = (entry_t *)out + stage * sites;
        if (adding)
            for (ptrdiff_t i = 0; i < sites; i++) q[i] += slopes[i] * x[unknowns[i]];
        else
            for (ptrdiff_t i = 0; i < sites; i++) q[i] = slopes[i] * x[unknowns[i]];
    }
}

TARGET INLINE void NAME(stored_rates)(const int s, const step_t *step, const entry_t *q,
                                      const entry_t *old, entry_t *v) {
    const step_t local = *step;
    for (ptrdiff_t site = 0; site < local.stored; site++) {
        entry_t change[MOST_STAGES];
        UNROLL for (int j = 0; j < s; j++) change[j] = q[j * local.sites + site];
        if (old) UNROLL for (int j = 0; j < s; j++) change[j] -= old[site];
        UNROLL for (int i = 0; i < s; i++) {
            entry_t rate = local.derivative[i * s] * change[0];
            UNROLL for (int j = 1; j < s; j++) rate += local.derivative[i * s + j] * change[j];
            v[i * local.sites + site] = local.scales[i * local.stored + site] * rate;
        }
    }
}

/* Turn q into v, perhaps in place. `old` is q after the last step, or NULL for zero. */
TARGET static void NAME(rates)(const step_t *step, const double *q, const double *old, double *v) {
    BY_STAGES(step, NAME(stored_rates), step, (const entry_t *)q, (const entry_t *)old,
              (entry_t *)v)
    for (int stage = 0; q != v && stage < step->stages; stage++) {
        ptrdiff_t first = LANES * (stage * step->sites + step->stored);
        memcpy(v + first, q + first, (step->sites - step->stored) * sizeof(entry_t));
    }
}

/* y = factor A x, for `count` rows of A from `first`. */
TARGET static void NAME(product)(const sparse_t *matrix, ptrdiff_t first, ptrdiff_t count,
                                 double factor, const double *vector, double *out) {
    const sparse_t a = *matrix;
    const entry_t *x = (const entry_t *)vector;
    for (ptrdiff_t i = 0; i < count; i++) {
        entry_t even = {0}, odd = {0};
        ptrdiff_t k = a.starts[first + i], end = a.starts[first + i + 1];
        for (; k + 1 < end; k += 2) {
            even += a.values[k] * x[a.columns[k]];
            odd += a.values[k + 1] * x[a.columns[k + 1]];
        }
        if (k < end) even += a.values[k] * x[a.columns[k]];
        ((entry_t *)out)[i] = factor * (even + odd);
    }
}

/* y += A x, for a matrix that is given entry by entry. */
TARGET static void NAME(scatter)(ptrdiff_t count, const int32_t *rows, const int32_t *columns,
                                 const double *values, const double *x, double *y) {
    for (ptrdiff_t k = 0; k < count; k++)
        ((entry_t *)y)[rows[k]] += values[k] * ((const entry_t *)x)[columns[k]];
}

/* y[to[i]] = factors[i] x[from[i]]. Each of the three may be NULL, and then does nothing. */
TARGET static void NAME(permute)(ptrdiff_t count, const int32_t *to, const int32_t *from,
                                 const double *factors, const double *x, double *y) {
    for (ptrdiff_t i = 0; i < count; i++)
        ((entry_t *)y)[to ? to[i] : i] =
            (factors ? factors[i] : 1.0) * ((const entry_t *)x)[from ? from[i] : i];
}

/* The inner product in each lane. */
TARGET static void NAME(dot)(ptrdiff_t count, const double *left, const double *right,
                             double *out) {
    const entry_t *x = (const entry_t *)left, *y = (const entry_t *)right;
    entry_t sums[4];
    memset(sums, 0, sizeof(sums));
    ptrdiff_t i = 0;
    for (; i + 4 <= count; i += 4)
        UNROLL for (int j = 0; j < 4; j++) sums[j] += x[i + j] * y[i + j];
    for (; i < count; i++) sums[0] += x[i] * y[i];
    *(entry_t *)out = (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* y += factors x, with a factor for each lane. */
TARGET static void NAME(add)(ptrdiff_t count, const double *factors, const double *x, double *y) {
    const entry_t factor = *(const entry_t *)factors;
    for (ptrdiff_t i = 0; i < count; i++) ((entry_t *)y)[i] += factor * ((const entry_t *)x)[i];
}

#define SUBTRACT_BLOCK(block, column)                                                             \
    UNROLL for (int j = 0; j < s; j++) {                                                          \
        entry_t known = x[j * n + (column)];                                                      \
        UNROLL for (int i = 0; i < s; i++) sums[i] -= (block)[i * s + j] * known;                 \
    }

TARGET INLINE void NAME(substitute)(const int s, ptrdiff_t n, const band_t *band, entry_t *x) {
    const ptrdiff_t reach = band->reach, width = 2 * reach + 1, area = s * s;
    entry_t sums[MOST_STAGES];
    for (ptrdiff_t k = 1; k < n; k++) {
        const double *pivot = band->blocks + (k * width + reach) * area;
        UNROLL for (int i = 0; i < s; i++) sums[i] = x[i * n + k];
        for (ptrdiff_t d = k < reach ? k : reach; d > 0; d--)
            SUBTRACT_BLOCK(pivot - d * area, k - d)
        UNROLL for (int i = 0; i < s; i++) x[i * n + k] = sums[i];
    }
    for (ptrdiff_t k = n - 1; k >= 0; k--) {
        const double *pivot = band->blocks + (k * width + reach) * area;
        UNROLL for (int i = 0; i < s; i++) sums[i] = x[i * n + k];
        for (ptrdiff_t d = n - 1 - k < reach ? n - 1 - k : reach; d > 0; d--)
            SUBTRACT_BLOCK(pivot + d * area, k + d)
        UNROLL for (int i = 0; i < s; i++) {
            entry_t sum = pivot[i * s] * sums[0];
            UNROLL for (int j = 1; j < s; j++) sum += pivot[i * s + j] * sums[j];
            x[i * n + k] = sum;
        }
    }
}

TARGET static void NAME(band_solve)(const step_t *step, const band_t *band, double *x) {
    BY_STAGES(step, NAME(substitute), step->size, band, (entry_t *)x)
}

#if LANES == 1
TARGET static int NAME(band_factorise)(const step_t *step, const band_t *band) {
    int positive = 1;
    BY_STAGES(step, factorise_band, step, band, &positive)
    return positive;
}
#endif

static const step_loops_t NAME(step_loops) = {
    LANES, NAME(spread), NAME(rates), NAME(product), NAME(scatter), NAME(permute), NAME(dot),
    NAME(add), NAME(band_solve),
#if LANES == 1
    NAME(band_factorise),
#endif
};

#undef SUBTRACT_BLOCK
#undef entry_t
#undef NAME
#undef TARGET
#undef LANES
