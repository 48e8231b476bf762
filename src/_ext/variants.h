/* Compiles the file that LOOPS names once for each instruction set. That file undefines NAME,
 * TARGET and LANES at its end. */

#define NAME(stem) stem##_portable
#define TARGET
#define LANES 2
#include LOOPS

#if defined(__x86_64__)
#define NAME(stem) stem##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 4
#include LOOPS

#define NAME(stem) stem##_avx512
#define TARGET __attribute__((target("avx512f,avx512vl,fma")))
#define LANES 8
#include LOOPS
#endif

#undef LOOPS
