/* The body of noise.h for one instruction set. NAME, TARGET and LANES say which. */

#define lanes_t NAME(lanes_t)

/* 1 - exp(-x) for x between 0 and 40, by a series at x / 256 that is then doubled eight times. */
TARGET INLINE lanes_t NAME(forgotten)(lanes_t x) {
    lanes_t small = x * (1.0 / 256), lost = {0};
    UNROLL for (int n = 11; n > 0; n--) lost = small * (1.0 / n) * (1 - lost);
    UNROLL for (int n = 0; n < 8; n++) lost *= 2 - lost;
    return lost;
}

TARGET static void NAME(filter)(const series_t *series, const double *rates, const double *whites,
                                double closest, double *sums, double *logarithms) {
    enum { ROWS = 8 }; /* The products are summed over so many readings at a time. */
    const series_t s = *series;
    const lanes_t white = *(const lanes_t *)whites, zero = {0};
    lanes_t expected[MOST_COLUMNS] = {{0}}, errors[MOST_COLUMNS][ROWS], inverses[ROWS], lost[ROWS];
    lanes_t total[MOST_PAIRS] = {{0}}, unknown = 1 - white, product = zero + 1, latest = zero;
    double known_gap = -1;
    for (int l = 0; l < LANES; l++) logarithms[l] = 0;
    for (ptrdiff_t first = 0; first < s.size; first += ROWS) {
        int rows = s.size - first < ROWS ? s.size - first : ROWS;
        for (int r = 0; r < rows; r++) { /* What is forgotten until the next reading. */
            double gap = first + r + 1 < s.size ? s.times[first + r + 1] - s.times[first + r] : 0;
            if (fabs(gap - known_gap) > 1e-11 * gap) {
                lanes_t x = gap * *(const lanes_t *)rates;
                latest = NAME(forgotten)(CHOSEN(x < 40, CHOSEN(x > closest, x, zero + closest),
                                                zero + 40));
                known_gap = gap;
            }
            lost[r] = latest;
        }
        for (int r = 0; r < rows; r++) {
            lanes_t variance = unknown + white, inverse = 1 / variance, kept = 1 - lost[r];
            lanes_t ignored = white * inverse;
            for (int j = 0; j < s.count; j++) {
                double value = s.columns[j * s.size + first + r];
                lanes_t error = errors[j][r] = value - expected[j];
                expected[j] = kept * (value - ignored * error);
            }
            unknown = kept * kept * unknown * ignored + (1 - white) * lost[r] * (2 - lost[r]);
            inverses[r] = inverse, product *= variance;
        }
        for (int r = rows; r < ROWS; r++) {
            inverses[r] = zero;
            for (int j = 0; j < s.count; j++) errors[j][r] = zero;
        }
        for (int j = 0, pair = 0; j < s.count; j++) {
            lanes_t weighted[ROWS];
            UNROLL for (int r = 0; r < ROWS; r++) weighted[r] = inverses[r] * errors[j][r];
            for (int k = 0; k <= j; k++, pair++) {
                lanes_t sum = total[pair];
                UNROLL for (int r = 0; r < ROWS; r++) sum += weighted[r] * errors[k][r];
                total[pair] = sum;
            }
        }
        for (int l = 0; l < LANES; l++)
            if (product[l] < 1e-200 || first + ROWS >= s.size)
                logarithms[l] += log(product[l]), product[l] = 1;
    }
    memcpy(sums, total, s.count * (s.count + 1) / 2 * sizeof(lanes_t));
}

#undef lanes_t
#undef NAME
#undef TARGET
#undef LANES
