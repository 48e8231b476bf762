# The dual norm of a residual, from the triangular factor of its representers' Gram matrix.


def dual_norm(
    const double[:, ::1] factor,
    const int64_t[::1] representers,
    const double[::1] weights,
    const int64_t[::1] columns,
    const double[:, ::1] coefficients,
    int variant,
):
    """The Frobenius norm of sum_i weights[i] * outer(coefficients[:, columns[i]], row i).

    Row i is ``factor[representers[i]]``. Sums come before squares, so nothing cancels.
    """
    cdef const loops_t *loops = loops_for(variant)
    cdef Py_ssize_t rank = factor.shape[1], inner = coefficients.shape[1], i, j
    cdef Py_ssize_t width = (rank // (2 * MOST_LANES) + 1) * 2 * MOST_LANES
    cdef double[:, ::1] combined = np.zeros((inner, width))
    cdef double weight, squares
    cdef const double *row
    cdef double *target
    with nogil:
        for i in range(representers.shape[0]):
            weight, row, target = weights[i], &factor[representers[i], 0], &combined[columns[i], 0]
            for j in range(rank):
                target[j] += weight * row[j]
        squares = loops.product_squares(
            &coefficients[0, 0], coefficients.shape[0], inner, &combined[0, 0], width
        )
    return sqrt(squares)
