/* The inner loops of the general model, whose equations are B v = 0.
 *
 * A site is one term at one node of the mesh. Its value q is a function of that node's temperature.
 * The first `stored` sites hold heat, and for them v is a scale times the rate of q. For the others
 * v is q itself. The rows of B are the equations, and then the outputs.
 *
 * A step of an implicit Runge-Kutta method solves for all its stages at once, so each vector is
 * indexed by stage, then by unknown or site, and last by lane.
 */
#ifndef TRRBML_BALANCE_H
#define TRRBML_BALANCE_H

#include "simd.h"

enum { MOST_STAGES = 4 };

typedef struct {
    const int32_t *starts, *columns;
    const double *values;
} sparse_t;

/* One step, linearised at some state. */
typedef struct {
    int stages;
    ptrdiff_t size, sites, stored, outputs;
    double derivative[MOST_STAGES * MOST_STAGES]; /* Takes changes since the last step to rates. */
    sparse_t matrix;
    const int32_t *unknowns; /* The unknown of each site, or any where its slope is zero. */
    const double *slopes, *scales;
} step_t;

/* The Jacobian as a band of stages x stages blocks, `reach` on each side of the diagonal. */
typedef struct {
    ptrdiff_t reach;
    const int32_t *positions; /* The block that each entry of B adds to, or -1. */
    double *blocks, *work;
} band_t;

typedef struct {
    int lanes;
    void (*spread)(const step_t *, const double *, int, double *);
    void (*rates)(const step_t *, const double *, const double *, double *);
    void (*product)(const sparse_t *, ptrdiff_t, ptrdiff_t, double, const double *, double *);
    void (*scatter)(ptrdiff_t, const int32_t *, const int32_t *, const double *, const double *,
                    double *);
    void (*permute)(ptrdiff_t, const int32_t *, const int32_t *, const double *, const double *,
                    double *);
    void (*dot)(ptrdiff_t, const double *, const double *, double *);
    void (*add)(ptrdiff_t, const double *, const double *, double *);
    void (*band_solve)(const step_t *, const band_t *, double *);
    int (*band_factorise)(const step_t *, const band_t *);
} step_loops_t;

#define BY_STAGES(step, function, ...)                                                            \
    switch (step->stages) {                                                                       \
    case 1: function(1, __VA_ARGS__); break;                                                      \
    case 2: function(2, __VA_ARGS__); break;                                                      \
    case 3: function(3, __VA_ARGS__); break;                                                      \
    default: function(4, __VA_ARGS__);                                                            \
    }

/* Evaluate a piecewise polynomial and, unless `slopes` is NULL, its derivative. The first and the
 * last break are infinite. `pieces` holds a guess for each point, and gets the answer. */
static inline void evaluate_pieces(const double *breaks, const double *origins,
                                   const double *coefficients, ptrdiff_t order, ptrdiff_t count,
                                   const double *points, int32_t *pieces, double *values,
                                   double *slopes) {
    for (ptrdiff_t i = 0; i < count; i++) {
        ptrdiff_t piece = pieces[i];
        double x = points[i];
        while (x < breaks[piece]) piece--;
        while (x > breaks[piece + 1]) piece++;
        const double *c = coefficients + piece * order;
        double s = x - origins[piece], value = c[order - 1], slope = 0;
        for (ptrdiff_t k = order - 2; k >= 0; k--)
            slope = slope * s + value, value = value * s + c[k];
        pieces[i] = piece, values[i] = value;
        if (slopes) slopes[i] = slope;
    }
}

/* Invert a block in place. The result is 0 if a pivot is not positive. */
INLINE int invert_block(const int s, double *a) {
    int positive = 1;
    UNROLL for (int k = 0; k < s; k++) {
        double inverse = 1 / a[k * s + k];
        positive &= inverse > 0;
        a[k * s + k] = 1;
        UNROLL for (int j = 0; j < s; j++) a[k * s + j] *= inverse;
        UNROLL for (int i = 0; i < s; i++) {
            if (i == k) continue;
            double factor = a[i * s + k];
            a[i * s + k] = 0;
            UNROLL for (int j = 0; j < s; j++) a[i * s + j] -= factor * a[k * s + j];
        }
    }
    return positive;
}

INLINE void multiply_blocks(const int s, const double *a, const double *b, double *restrict out) {
    UNROLL for (int i = 0; i < s; i++) {
        UNROLL for (int j = 0; j < s; j++) out[i * s + j] = a[i * s] * b[j];
        UNROLL for (int k = 1; k < s; k++)
            UNROLL for (int j = 0; j < s; j++) out[i * s + j] += a[i * s + k] * b[k * s + j];
    }
}

/* Assemble the Jacobian and factorise it as L U, with inverses on the diagonal. The heat equation's
 * Jacobian needs no pivoting. */
INLINE void factorise_band(const int s, const step_t *step, const band_t *band, int *positive) {
    const ptrdiff_t n = step->size, reach = band->reach, width = 2 * reach + 1, area = s * s;
    double *restrict blocks = band->blocks, *restrict own = band->work;
    for (ptrdiff_t site = 0; site < step->stored; site++)
        UNROLL for (int i = 0; i < s; i++)
            UNROLL for (int j = 0; j < s; j++)
                own[site * area + i * s + j] = step->scales[i * step->stored + site]
                    * step->derivative[i * s + j] * step->slopes[j * step->sites + site];
    memset(blocks, 0, n * width * area * sizeof(double));
    for (ptrdiff_t k = 0, end = step->matrix.starts[n]; k < end; k++) {
        if (band->positions[k] < 0) continue;
        ptrdiff_t site = step->matrix.columns[k];
        double *block = blocks + band->positions[k] * area, value = step->matrix.values[k];
        if (site < step->stored) {
            for (int i = 0; i < area; i++) block[i] += value * own[site * area + i];
        } else {
            UNROLL for (int i = 0; i < s; i++)
                block[i * s + i] += value * step->slopes[i * step->sites + site];
        }
    }
    double left[MOST_STAGES * MOST_STAGES], update[MOST_STAGES * MOST_STAGES];
    for (ptrdiff_t k = 0; k < n; k++) {
        double *pivot = blocks + (k * width + reach) * area;
        *positive &= invert_block(s, pivot);
        ptrdiff_t count = n - 1 - k < reach ? n - 1 - k : reach;
        for (ptrdiff_t i = 1; i <= count; i++) {
            double *row = pivot + i * (width - 1) * area;
            multiply_blocks(s, row, pivot, left);
            memcpy(row, left, area * sizeof(double));
            for (ptrdiff_t j = 1; j <= count; j++) {
                multiply_blocks(s, left, pivot + j * area, update);
                for (int m = 0; m < area; m++) row[j * area + m] -= update[m];
            }
        }
    }
}

#define NAME(stem) stem##_portable_single
#define TARGET
#define LANES 1
#include "balance_loops.h"

#define NAME(stem) stem##_portable_lanes
#define TARGET
#define LANES 2
#include "balance_loops.h"

#if defined(__x86_64__)
#define NAME(stem) stem##_avx2_single
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 1
#include "balance_loops.h"

#define NAME(stem) stem##_avx2_lanes
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 4
#include "balance_loops.h"

#define NAME(stem) stem##_avx512_lanes
#define TARGET __attribute__((target("avx512f,avx512vl,fma")))
#define LANES 8
#include "balance_loops.h"
#endif

/* The loops for one vector, or for the lanes of a variant that this processor can run. */
static inline const step_loops_t *find_step_loops(int variant, int single) {
#if defined(__x86_64__)
    if (variant > 0 && single) return &step_loops_avx2_single;
    if (variant > 0) return variant == 1 ? &step_loops_avx2_lanes : &step_loops_avx512_lanes;
#endif
    return single ? &step_loops_portable_single : &step_loops_portable_lanes;
}

#endif
