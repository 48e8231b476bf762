/* The body of elimination.h for one instruction set. NAME, TARGET and LANES say which. */

#define lanes_t NAME(lanes_t)

/* Subtract a source's share of L D L' from the target's columns, one in each lane.
 *
 * Whole chunks are read, so up to three rows above the target change too. Those are finished, and
 * nothing reads their sums again. */
TARGET INLINE void NAME(update)(const int w, const elimination_t *e, panel_t *source,
                                const panel_t *target) {
    const int32_t *rows = e->rows + source->rows;
    const double *below = e->values + source->values + block_size(w);
    const ptrdiff_t height = source->height, top = source->done & ~3;
    double weights[PANEL_WIDTH][PANEL_WIDTH], *sums = e->sums;
    UNROLL for (int j = 0; j < w; j++) memset(weights[j], 0, sizeof weights[j]);
    ptrdiff_t i = source->done;
    const int lowest = (rows[i] - target->first) / LANES * LANES;
    for (; i < height && rows[i] < target->first + target->width; i++)
        UNROLL for (int j = 0; j < w; j++)
            weights[j][rows[i] - target->first] =
                below[(i & ~3) * w + 4 * j + (i & 3)] * e->pivots[source->first + j];
    source->done = i;
    const int highest = rows[i - 1] - target->first;
    for (int column = lowest; column <= highest; column += LANES) {
        lanes_t own[PANEL_WIDTH];
        UNROLL for (int j = 0; j < w; j++) own[j] = *(const lanes_t *)(weights[j] + column);
        const double *chunk = below + top * w;
        for (i = top; i < height; i += 4, chunk += 4 * w) {
            PREFETCH(w, chunk, FAR_AHEAD)
            UNROLL for (int k = 0; k < 4; k++) {
                lanes_t sum = chunk[k] * own[0]; /* Apart from the large entry, it rounds less. */
                UNROLL for (int j = 1; j < w; j++) sum += chunk[4 * j + k] * own[j];
                *(lanes_t *)(sums + PANEL_WIDTH * (ptrdiff_t)rows[i + k] + column) -= sum;
            }
        }
    }
}

/* Factorise a panel whose sums are complete, and clear those of the rows below it. */
TARGET INLINE int NAME(finish)(const int w, const elimination_t *e, const panel_t *panel) {
    double *block = e->values + panel->values, inverse[PANEL_WIDTH];
    for (int i = 0; i < w; i++) {
        const ptrdiff_t column = panel->first + i;
        double *sums = e->sums + PANEL_WIDTH * column, *row = block + w + i * (i - 1) / 2;
        double pivot = sums[i];
        for (int j = 0; j < i; j++) {
            for (int m = 0; m < j; m++) sums[j] -= sums[m] * block[w + j * (j - 1) / 2 + m];
            row[j] = sums[j] * inverse[j];
            pivot -= sums[j] * row[j];
        }
        if (!(pivot > e->least_pivot * fabs(e->matrix.diagonal[column]))) return 0;
        e->pivots[column] = pivot, inverse[i] = 1 / pivot, block[i] = 1 / sqrt(pivot);
    }
    const int32_t *rows = e->rows + panel->rows;
    chunk_t *chunk = (chunk_t *)(block + block_size(w));
    for (ptrdiff_t i = 0; i < panel->height; i += 4, chunk += w) {
        double *sums[4];
        chunk_t scaled[PANEL_WIDTH];
        UNROLL for (int k = 0; k < 4; k++) sums[k] = e->sums + PANEL_WIDTH * (ptrdiff_t)rows[i + k];
        UNROLL for (int j = 0; j < w; j++) {
            scaled[j] = (chunk_t){sums[0][j], sums[1][j], sums[2][j], sums[3][j]};
            UNROLL for (int m = 0; m < j; m++)
                scaled[j] -= scaled[m] * block[w + j * (j - 1) / 2 + m];
            chunk[j] = scaled[j] * inverse[j];
        }
        UNROLL for (int k = 0; k < 4; k++) memset(sums[k], 0, w * sizeof(double));
    }
    return 1;
}

TARGET static int NAME(eliminate)(const elimination_t *e, ptrdiff_t first, ptrdiff_t end) {
    const symmetric_t a = e->matrix;
    for (ptrdiff_t number = first; number < end; number++) {
        panel_t *panel = e->panels + number;
        for (ptrdiff_t j = 0, column = panel->first; j < panel->width; j++, column++) {
            e->sums[PANEL_WIDTH * column + j] = a.diagonal[column];
            for (ptrdiff_t k = a.starts[column]; k < a.starts[column + 1]; k++)
                e->sums[PANEL_WIDTH * (ptrdiff_t)a.rows[k] + j] = a.values[k];
        }
        for (int32_t source = panel->waiting, next; source >= 0; source = next) {
            next = e->panels[source].next;
#define UPDATE(w) NAME(update)(w, e, e->panels + source, panel)
            BY_WIDTH(e->panels[source].width, UPDATE)
            enlist(e, source);
        }
#define FINISH(w) if (!NAME(finish)(w, e, panel)) return 0
        BY_WIDTH(panel->width, FINISH)
        enlist(e, number);
    }
    return 1;
}

#undef UPDATE
#undef FINISH
#undef lanes_t
#undef NAME
#undef TARGET
#undef LANES
