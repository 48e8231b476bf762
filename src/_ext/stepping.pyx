# Triangular solves, symmetric products and implicit Euler on a Cholesky factor.
#
# Vectors are the rows of C-ordered arrays. The callers in ``trrbml.linalg`` check all shapes.


cdef class Factor:
    """The matrix R = L sqrt(D) of a factorisation P A P' = R R'. P moves entry i to place[i]."""

    cdef factor_t data
    cdef const int32_t[::1] place
    cdef tuple arrays

    def __init__(
        self,
        const int32_t[::1] place,
        const int32_t[:, ::1] runs,
        const int32_t[::1] rows,
        const double[::1] values,
    ):
        self.place, self.arrays = place, (runs, rows, values)
        self.data = factor_t(
            place.shape[0], runs.shape[0], rows.shape[0], values.shape[0],
            <const run_t *> &runs[0, 0], &rows[0], &values[0],
        )


cdef class Symmetric:
    """A symmetric matrix, from its diagonal and the compressed columns of what lies below."""

    cdef symmetric_t data
    cdef tuple arrays

    def __init__(
        self,
        const int32_t[::1] starts,
        const int32_t[::1] rows,
        const double[::1] values,
        const double[::1] diagonal,
    ):
        self.arrays = (starts, rows, values, diagonal)
        self.data = symmetric_t(
            diagonal.shape[0], &starts[0], &rows[0], &values[0], &diagonal[0]
        )


def workspace(Py_ssize_t size):
    """Scratch memory for ``sweep`` on vectors of this size."""
    return np.empty(2 * MOST_LANES * (size + SPARE) + MOST_LANES)


def sweep(
    Factor backward,
    Symmetric matrix,
    Factor forward,
    const double[:, ::1] rows,
    double[:, ::1] out,
    double[::1] scratch,
    int variant,
):
    """Apply R'^-1, the matrix and R^-1 to each row, in this order, skipping those that are None.

    A solve without a matrix takes or gives its vector in the original order: it includes P.
    """
    cdef const loops_t *loops = loops_for(variant)
    cdef Py_ssize_t size = rows.shape[1], done = 0
    cdef const factor_t *before = &backward.data if backward is not None else NULL
    cdef const factor_t *after = &forward.data if forward is not None else NULL
    cdef const symmetric_t *between = &matrix.data if matrix is not None else NULL
    cdef const int32_t *place_in = NULL
    cdef const int32_t *place_out = NULL
    if matrix is None and backward is None:
        place_in = &forward.place[0]
    if matrix is None and forward is None:
        place_out = &backward.place[0]
    # Start on a cache line, so that no vector of lanes straddles two.
    cdef double *x = <double *> ((<uintptr_t> &scratch[0] + 63) & ~(<uintptr_t> 63))
    cdef double *y = x + MOST_LANES * (size + SPARE)
    cdef int count
    while done < rows.shape[0]:
        if 2 * (rows.shape[0] - done) <= loops.lanes and variant > 1:
            loops = loops_for(variant - 1)  # Half the lanes move half the memory.
        count = min(loops.lanes, rows.shape[0] - done)
        with nogil:
            _sweep(
                loops, before, between, after, &rows[done, 0], &out[done, 0], size, count,
                place_in, place_out, x, y,
            )
        done += count
        PyErr_CheckSignals()


cdef void _sweep(
    const loops_t *loops,
    const factor_t *before,
    const symmetric_t *matrix,
    const factor_t *after,
    const double *rows,
    double *out,
    Py_ssize_t size,
    int count,
    const int32_t *place_in,
    const int32_t *place_out,
    double *x,
    double *y,
) noexcept nogil:
    cdef bint single = count == 1
    cdef Py_ssize_t i, lanes = 1 if single else loops.lanes
    cdef unsigned mode = flush_subnormals()
    for i in range(lanes * size, lanes * (size + SPARE)):
        x[i] = y[i] = 0
    if single:
        for i in range(size):
            x[place_in[i] if place_in else i] = rows[i]
    else:
        loops.interleave(rows, size, count, place_in, x)
    if before:
        (loops.backward if single else loops.backward_lanes)(before, x)
    if matrix:
        (loops.multiply if single else loops.multiply_lanes)(matrix, x, y)
        x = y
    if after:
        (loops.forward if single else loops.forward_lanes)(after, x)
    if single:
        for i in range(size):
            out[i] = x[place_out[i] if place_out else i]
    else:
        loops.deinterleave(x, size, count, place_out, out)
    restore_subnormals(mode)


def three_term(
    double[:, ::1] images,
    const double[:, ::1] current,
    const double[:, ::1] previous,
    double[::1] diagonals,
    double[::1] couplings,
    int variant,
):
    """One Lanczos step for each row of ``images``, which becomes that process's next vector."""
    cdef const loops_t *loops = loops_for(variant)
    cdef Py_ssize_t i
    with nogil:
        for i in range(images.shape[0]):
            loops.three_term(
                &images[i, 0], &current[i, 0], &previous[i, 0], images.shape[1],
                &diagonals[i], &couplings[i],
            )


def march(
    Factor factor,
    Symmetric mass,
    double[::1] state,
    double[:, ::1] block,
    bint reverse,
    int variant,
):
    """Step R R' u = mass @ state + load through a block of loads, replacing each by its state.

    All is in the factor's order. ``state`` ends as the last one; the adjoint runs in ``reverse``.
    """
    cdef const loops_t *loops = loops_for(variant)
    cdef Py_ssize_t size = block.shape[1], steps = block.shape[0], i, k
    cdef double[:, ::1] scratch = np.zeros((2, size + SPARE))
    cdef double *old = &scratch[0, 0]
    cdef double *new = &scratch[1, 0]
    cdef double *row
    cdef unsigned mode
    with nogil:
        mode = flush_subnormals()
        memcpy(old, &state[0], size * sizeof(double))
        for k in range(steps):
            row = &block[steps - 1 - k if reverse else k, 0]
            loops.multiply(&mass.data, old, new)
            for i in range(size):
                new[i] += row[i]
            loops.forward(&factor.data, new)
            loops.backward(&factor.data, new)
            memcpy(row, new, size * sizeof(double))
            old, new = new, old
        memcpy(&state[0], old, size * sizeof(double))
        restore_subnormals(mode)


def march_dense(const double[:, ::1] propagator, double[:, ::1] block, bint reverse, int variant):
    """The dense twin of ``march``: each row gains its predecessor times the propagator."""
    cdef const loops_t *loops = loops_for(variant)
    cdef Py_ssize_t size = block.shape[1], steps = block.shape[0], k, at, done = 1, end
    cdef Py_ssize_t back = 1 if reverse else -1, stride = 1 + 100_000_000 // (1 + size * size)
    cdef unsigned mode
    while done < steps:
        end = min(done + stride, steps)
        with nogil:
            mode = flush_subnormals()
            for k in range(done, end):
                at = steps - 1 - k if reverse else k
                loops.add_product(&propagator[0, 0], size, &block[at + back, 0], &block[at, 0])
            restore_subnormals(mode)
        done = end
        PyErr_CheckSignals()
