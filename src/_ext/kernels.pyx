"""The compiled kernels, which trust their callers' shapes.

They form one module, as each module pays seconds of compilation for Cython's memoryviews.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, exp, fabs, isfinite, log, sqrt
from libc.stdint cimport int32_t, int64_t, uintptr_t
from libc.string cimport memcmp, memcpy, memmove, memset

from balance cimport *
from simd cimport *

import numpy as np

VARIANTS = {
    name: variant
    for variant, name in enumerate(["portable", "avx2", "avx512"])
    if find_loops(variant) != NULL
}
VARIANT = max(VARIANTS.values())


cdef const loops_t *loops_for(int variant) except NULL:
    if find_loops(variant) == NULL:
        raise ValueError(f"this processor cannot run kernel variant {variant}")
    return find_loops(variant)


include "panels.pyx"
include "stepping.pyx"
include "elimination.pyx"
include "modal.pyx"
include "dual_norm.pyx"
include "gaussian.pyx"
include "noise.pyx"
include "sites.pyx"
include "jacobians.pyx"
include "tangents.pyx"
include "newton.pyx"
include "multigrid.pyx"
include "cells.pyx"
