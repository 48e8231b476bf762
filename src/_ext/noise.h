/* Kalman's filter for exponentially correlated noise with a white share. Each lane has a model. */
#ifndef TRRBML_NOISE_H
#define TRRBML_NOISE_H

#include "simd.h"

enum { MOST_COLUMNS = 16, MOST_PAIRS = MOST_COLUMNS * (MOST_COLUMNS + 1) / 2 };

/* Readings at `times`, and `count` columns of values that follow each other in memory. */
typedef struct {
    ptrdiff_t size;
    int count;
    const double *times, *columns;
} series_t;

/* `rates` are one over the correlation times. `sums` gets the lower triangle of the whitened
 * columns' products, by rows, and `logarithms` the log determinants, each with its lanes. */
typedef void (*filter_t)(const series_t *, const double *rates, const double *whites,
                         double closest, double *sums, double *logarithms);

#define LOOPS "noise_loops.h"
#include "variants.h"

/* The variant must be one that `find_loops` has. */
static inline filter_t find_filter(int variant) { return OF_VARIANT(filter, variant); }

#endif
