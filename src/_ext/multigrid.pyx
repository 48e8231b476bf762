# Conjugate gradients with multigrid on A + shift M, with a shift of its own in each SIMD lane.

cdef extern from "multigrid.h" nogil:
    enum:
        MOST_LEVELS

    ctypedef struct level_t:
        Py_ssize_t size
        const int32_t *starts
        const int32_t *columns
        const double *values
        const double *diagonal
        const int32_t *coarse_starts
        const int32_t *coarse_columns
        const double *coarse_values

    ctypedef void (*cycles_t)(
        const level_t *, int, const double *, double, int, double *, int32_t *
    ) noexcept nogil
    cycles_t find_cycles(int variant)


cdef class Levels:
    """A hierarchy. Each level is a tuple of the arrays of a ``level_t``, in their order there."""

    cdef level_t levels[MOST_LEVELS]
    cdef int count
    cdef Memory memory
    cdef readonly Py_ssize_t workspace
    """The number of doubles that ``solve`` needs as scratch."""

    def __init__(self, levels):
        if not 0 < len(levels) <= MOST_LEVELS:
            raise ValueError(f"a hierarchy has 1 to {MOST_LEVELS} levels")
        self.memory, self.count, self.workspace = Memory(), len(levels), MOST_LANES
        cdef Memory memory = self.memory
        for depth, (starts, columns, values, diagonal, *coarse) in enumerate(levels):
            self.levels[depth] = level_t(
                len(starts) - 1, memory.integers(starts), memory.integers(columns),
                memory.doubles(values), memory.doubles(diagonal),
                memory.integers(coarse[0]), memory.integers(coarse[1]), memory.doubles(coarse[2]),
            )
            self.workspace += MOST_LANES * (len(starts) - 1) * (3 if depth else 5)

    def solve(
        self,
        const double[:, ::1] rows,
        const double[::1] shifts,
        const int32_t[::1] place,
        double reduction,
        int most,
        double[:, ::1] out,
        double[::1] scratch,
        int variant,
    ):
        """Solve for each row, and return the iterations of each, or -1 where it is indefinite.

        Entry i of a row is the hierarchy's unknown ``place[i]``.
        """
        cdef const loops_t *loops = loops_for(variant)
        cdef Py_ssize_t done = 0, size = rows.shape[1]
        cdef double *work = <double *> ((<uintptr_t> &scratch[0] + 63) & ~(<uintptr_t> 63))
        cdef double own[MOST_LANES]
        cdef int32_t steps[MOST_LANES]
        cdef int count, j
        cdef unsigned mode
        found = []
        while done < rows.shape[0]:
            if 2 * (rows.shape[0] - done) <= loops.lanes and variant > 1:
                variant -= 1  # Half the lanes move half the memory.
                loops = loops_for(variant)
            count = min(loops.lanes, rows.shape[0] - done)
            for j in range(loops.lanes):
                own[j] = shifts[done + (j if j < count else 0)]
            with nogil:
                mode = flush_subnormals()
                loops.interleave(&rows[done, 0], size, count, &place[0], work)
                find_cycles(variant)(self.levels, self.count, own, reduction, most, work, steps)
                loops.deinterleave(work, size, count, &place[0], &out[done, 0])
                restore_subnormals(mode)
            found += [steps[j] for j in range(count)]
            done += count
            PyErr_CheckSignals()
        return found
