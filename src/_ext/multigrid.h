/* Conjugate gradients on A + shift M, preconditioned by a V-cycle. Each lane has its own shift. */
#ifndef TRRBML_MULTIGRID_H
#define TRRBML_MULTIGRID_H

#include "simd.h"

enum { MOST_LEVELS = 24 };

/* One level. Its strict lower triangle is in compressed rows, and each entry, like each one of the
 * diagonal, is a pair from A and M. The prolongation from the next level is in compressed rows. */
typedef struct {
    ptrdiff_t size;
    const int32_t *starts, *columns;
    const double *values, *diagonal;
    const int32_t *coarse_starts, *coarse_columns;
    const double *coarse_values;
} level_t;

/* Overwrites the first `size` lanes of `work` with the solution. It needs five times that on the
 * first level, and three times on each other. `steps` gets each lane's iterations, or -1 if its
 * matrix is not definite. */
typedef void (*cycles_t)(const level_t *, int count, const double *shifts, double reduction,
                         int most, double *work, int32_t *steps);

#define LOOPS "multigrid_loops.h"
#include "variants.h"

/* The variant must be one that `find_loops` has. */
static inline cycles_t find_cycles(int variant) { return OF_VARIANT(cycles, variant); }

#endif
