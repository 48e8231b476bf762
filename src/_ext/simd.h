/* The inner loops, compiled once for each instruction set and chosen at run time.
 *
 * A factor L D L' is stored as panels: up to PANEL_WIDTH neighbouring columns with the same rows
 * below their diagonal block. A panel's values are, in this order: 1/sqrt(D) for each column; the
 * block's strict lower triangle by rows; and the rows below it in chunks of four, column by column.
 * The last chunk is padded with zeros whose rows point to SPARE slots past the end of the vector.
 */
#ifndef TRRBML_SIMD_H
#define TRRBML_SIMD_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if !defined(__GNUC__)
#error "trrbml needs GCC or Clang: its kernels use their vector extensions"
#endif

enum { PANEL_WIDTH = 8, SPARE = 16, MOST_LANES = 8 };

/* Neighbouring panels of one shape. The height includes the padding. */
typedef struct {
    int32_t width, height, count;
} run_t;

typedef struct {
    ptrdiff_t size, run_count, row_count, value_count;
    const run_t *runs;
    const int32_t *rows;
    const double *values;
} factor_t;

/* A symmetric matrix as its diagonal and the compressed columns of its strict lower triangle. */
typedef struct {
    ptrdiff_t size;
    const int32_t *starts, *rows;
    const double *values, *diagonal;
} symmetric_t;

/* The `_lanes` loops work on `lanes` interleaved vectors at once. */
typedef struct {
    int lanes;
    void (*forward)(const factor_t *, double *);
    void (*backward)(const factor_t *, double *);
    void (*multiply)(const symmetric_t *, const double *, double *);
    void (*forward_lanes)(const factor_t *, double *);
    void (*backward_lanes)(const factor_t *, double *);
    void (*multiply_lanes)(const symmetric_t *, const double *, double *);
    void (*interleave)(const double *, ptrdiff_t, int, const int32_t *, double *);
    void (*deinterleave)(const double *, ptrdiff_t, int, const int32_t *, double *);
    void (*three_term)(double *, const double *, const double *, ptrdiff_t, double *, double *);
    void (*add_product)(const double *, ptrdiff_t, const double *, double *);
    double (*product_squares)(const double *, ptrdiff_t, ptrdiff_t, const double *, ptrdiff_t);
} loops_t;

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 8")
#define VECTOR(count) __attribute__((vector_size(8 * (count)), aligned(8), may_alias))

/* Each lane of `yes` where a comparison of lanes holds, and of `no` elsewhere. */
#define CHOSEN(holds, yes, no)                                                                    \
    ((lanes_t)(((holds) & (__typeof__(holds))(yes)) | (~(holds) & (__typeof__(holds))(no))))

#if defined(__x86_64__)
#define OF_VARIANT(stem, variant)                                                                 \
    ((variant) == 2 ? stem##_avx512 : (variant) == 1 ? stem##_avx2 : stem##_portable)
#else
#define OF_VARIANT(stem, variant) stem##_portable
#endif

/* Make a run's width a constant, and its height too for the short columns that most nodes have. */
#define BY_SHAPE(run, loop, panel)                                                                \
    switch (run->width) {                                                                         \
    case 1:                                                                                       \
        if (run->height == 4) loop(panel, 1, 4)                                                   \
        else if (run->height == 8) loop(panel, 1, 8)                                              \
        else loop(panel, 1, run->height)                                                          \
        break;                                                                                    \
    case 2: loop(panel, 2, run->height) break;                                                    \
    case 3: loop(panel, 3, run->height) break;                                                    \
    case 4: loop(panel, 4, run->height) break;                                                    \
    case 5: loop(panel, 5, run->height) break;                                                    \
    case 6: loop(panel, 6, run->height) break;                                                    \
    case 7: loop(panel, 7, run->height) break;                                                    \
    default: loop(panel, 8, run->height)                                                          \
    }

/* Large factors come from main memory. Ask for a wide panel's chunk some doubles further on. */
enum { FAR_AHEAD = 384 };
#define PREFETCH(w, chunk, offset)                                                                \
    UNROLL for (int line = 0; line < (w > 1) * (w + 1) / 2; line++)                               \
        __builtin_prefetch((const double *)(chunk) + (offset) + 8 * line);

typedef double chunk_t VECTOR(4);

INLINE ptrdiff_t padded(ptrdiff_t height) { return (height + 3) & ~(ptrdiff_t)3; }
INLINE ptrdiff_t block_size(ptrdiff_t width) { return width * (width + 1) / 2; }
INLINE ptrdiff_t panel_size(ptrdiff_t width, ptrdiff_t height) {
    return block_size(width) + width * padded(height);
}

#define LOOPS "simd_loops.h"
#include "variants.h"

#if defined(__x86_64__)
#include <xmmintrin.h>

/* Decaying modes reach the subnormal numbers, on which x86 is a hundred times slower. */
INLINE unsigned flush_subnormals(void) {
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | 0x8000);
    return mode;
}
INLINE void restore_subnormals(unsigned mode) { _mm_setcsr(mode); }
#else
INLINE unsigned flush_subnormals(void) { return 0; }
INLINE void restore_subnormals(unsigned mode) { (void)mode; }
#endif

/* The loops of variant 0 (portable), 1 (AVX2) or 2 (AVX-512); NULL if this processor lacks it. */
static inline const loops_t *find_loops(int variant) {
#if defined(__x86_64__)
    int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    int avx512 = avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl");
    if (variant == 1 && avx2) return &loops_avx2;
    if (variant == 2 && avx512) return &loops_avx512;
#endif
    return variant == 0 ? &loops_portable : NULL;
}

#endif
