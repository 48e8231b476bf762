/* The body of multigrid.h for one instruction set. NAME, TARGET and LANES say which. */

#define lanes_t NAME(lanes_t)
#define ENTRY(pairs, k) ((pairs)[2 * (ptrdiff_t)(k)] + (pairs)[2 * (ptrdiff_t)(k) + 1] * shift)

/* x <- B b for the symmetric V-cycle with one Gauss-Seidel sweep each way. `t` is scratch, and the
 * vectors of the coarser levels follow it. The last level is diagonal, or is only smoothed. */
TARGET static void NAME(cycle)(const level_t *levels, int count, const lanes_t *shifts,
                               const lanes_t *b, lanes_t *x, lanes_t *t) {
    const level_t a = *levels;
    const lanes_t shift = *shifts, zero = {0};
    for (ptrdiff_t i = 0; i < a.size; i++) { /* From x = 0, the residual is that of the upper part. */
        lanes_t sum = b[i], inverse = 1 / ENTRY(a.diagonal, i);
        for (ptrdiff_t k = a.starts[i]; k < a.starts[i + 1]; k++)
            sum -= ENTRY(a.values, k) * x[a.columns[k]];
        x[i] = sum *= inverse, t[i] = zero;
        for (ptrdiff_t k = a.starts[i]; k < a.starts[i + 1]; k++)
            t[a.columns[k]] -= ENTRY(a.values, k) * sum;
    }
    if (count > 1) {
        ptrdiff_t size = levels[1].size;
        lanes_t *coarse_b = t + a.size, *coarse_x = coarse_b + size;
        memset(coarse_b, 0, size * sizeof(lanes_t));
        for (ptrdiff_t i = 0; i < a.size; i++) {
            lanes_t own = t[i];
            for (ptrdiff_t k = a.coarse_starts[i]; k < a.coarse_starts[i + 1]; k++)
                coarse_b[a.coarse_columns[k]] += a.coarse_values[k] * own;
        }
        NAME(cycle)(levels + 1, count - 1, shifts, coarse_b, coarse_x, coarse_x + size);
        for (ptrdiff_t i = 0; i < a.size; i++) {
            lanes_t sum = x[i];
            for (ptrdiff_t k = a.coarse_starts[i]; k < a.coarse_starts[i + 1]; k++)
                sum += a.coarse_values[k] * coarse_x[a.coarse_columns[k]];
            x[i] = sum;
        }
    }
    memcpy(t, b, a.size * sizeof(lanes_t));
    for (ptrdiff_t i = a.size - 1; i >= 0; i--) {
        lanes_t sum = zero, inverse = 1 / ENTRY(a.diagonal, i);
        for (ptrdiff_t k = a.starts[i]; k < a.starts[i + 1]; k++)
            sum += ENTRY(a.values, k) * x[a.columns[k]];
        x[i] = sum = (t[i] - sum) * inverse;
        for (ptrdiff_t k = a.starts[i]; k < a.starts[i + 1]; k++)
            t[a.columns[k]] -= ENTRY(a.values, k) * sum;
    }
}

TARGET static void NAME(cycles)(const level_t *levels, int count, const double *shifts,
                                double reduction, int most, double *work, int32_t *steps) {
    const level_t a = *levels;
    const lanes_t shift = *(const lanes_t *)shifts, zero = {0};
    lanes_t *x = (lanes_t *)work, *r = x + a.size, *p = r + a.size, *z = p + a.size;
    lanes_t *q = z + a.size, goal = zero, before = zero;
    int going[LANES];
    for (int j = 0; j < LANES; j++) going[j] = 1;
    memcpy(r, x, a.size * sizeof(lanes_t));
    memset(x, 0, a.size * sizeof(lanes_t));
    memset(p, 0, a.size * sizeof(lanes_t));
    for (int step = 0;; step++) {
        lanes_t squares = zero, energy = zero, alpha = zero, beta = zero;
        int any = 0;
        NAME(cycle)(levels, count, &shift, r, z, q);
        for (ptrdiff_t i = 0; i < a.size; i++) squares += r[i] * z[i];
        if (!step) goal = reduction * reduction * squares;
        for (int j = 0; j < LANES; j++) {
            if (going[j]) steps[j] = squares[j] >= 0 ? step : -1;
            any |= going[j] &= squares[j] > goal[j] && squares[j] > 0 && step < most;
            beta[j] = step && going[j] ? squares[j] / before[j] : 0;
        }
        if (!any) return;
        for (ptrdiff_t i = 0; i < a.size; i++) {
            lanes_t own = p[i] = z[i] + beta * p[i], sum = zero, middle = ENTRY(a.diagonal, i) * own;
            for (ptrdiff_t k = a.starts[i]; k < a.starts[i + 1]; k++) {
                lanes_t entry = ENTRY(a.values, k);
                sum += entry * p[a.columns[k]];
                q[a.columns[k]] += entry * own;
            }
            q[i] = sum + middle, energy += own * (2 * sum + middle);
        }
        for (int j = 0; j < LANES; j++) {
            if (going[j] && !(energy[j] > 0)) going[j] = 0, steps[j] = -1;
            alpha[j] = going[j] ? squares[j] / energy[j] : 0;
        }
        any = 0; /* If this step has gained what the last one did, no cycle need confirm it. */
        for (int j = 0; j < LANES; j++) {
            if (going[j] && step && squares[j] * beta[j] <= goal[j]) going[j] = 0, steps[j]++;
            any |= going[j];
        }
        for (ptrdiff_t i = 0; i < a.size; i++) x[i] += alpha * p[i], r[i] -= alpha * q[i];
        if (!any) return;
        before = squares;
    }
}

#undef ENTRY
#undef lanes_t
#undef NAME
#undef TARGET
#undef LANES
