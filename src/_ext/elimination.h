/* The numerical factorisation L D L' = A, straight into the panels that simd.h describes.
 *
 * It looks left: a panel gathers the updates of all finished panels that have rows among its
 * columns, and is then factorised on its own. A finished panel waits in the list of the next one
 * that it will update. The updates add up in `sums`, whose row i is row i of the current panel.
 */
#ifndef TRRBML_ELIMINATION_H
#define TRRBML_ELIMINATION_H

#include "simd.h"

typedef struct {
    int64_t rows, values;         /* Where they begin among those of the factor. */
    int32_t first, width, height; /* The first column. The height includes the padding. */
    int32_t done;                 /* The panel has given its updates to so many of its rows. */
    int32_t waiting, next;        /* The head of its own list, and its link in another, or -1. */
} panel_t;

typedef struct {
    symmetric_t matrix;
    panel_t *panels;
    const int32_t *owners; /* The panel of each column. */
    const int32_t *rows;
    double *values, *pivots;
    double *sums;       /* PANEL_WIDTH zeros for each row, the SPARE ones included. */
    double least_pivot; /* As a share of the matrix's diagonal entry. */
} elimination_t;

/* Factorises the panels from `first` to before `end`. Returns 0 if a pivot is too small. */
typedef int (*eliminate_t)(const elimination_t *, ptrdiff_t first, ptrdiff_t end);

/* Put a finished panel into the list of the panel that owns its next row. */
INLINE void enlist(const elimination_t *e, int32_t number) {
    panel_t *panel = e->panels + number;
    if (panel->done == panel->height) return;
    int32_t row = e->rows[panel->rows + panel->done];
    if (row >= e->matrix.size) return;
    panel_t *target = e->panels + e->owners[row];
    panel->next = target->waiting, target->waiting = number;
}

/* Make a panel's width a constant. */
#define BY_WIDTH(width, call)                                                                     \
    switch (width) {                                                                              \
    case 1: call(1); break;                                                                       \
    case 2: call(2); break;                                                                       \
    case 3: call(3); break;                                                                       \
    case 4: call(4); break;                                                                       \
    case 5: call(5); break;                                                                       \
    case 6: call(6); break;                                                                       \
    case 7: call(7); break;                                                                       \
    default: call(8);                                                                             \
    }

#define LOOPS "elimination_loops.h"
#include "variants.h"

/* The variant must be one that `find_loops` has. */
static inline eliminate_t find_eliminate(int variant) { return OF_VARIANT(eliminate, variant); }

#endif
