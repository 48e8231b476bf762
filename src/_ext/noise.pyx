# The restricted likelihood of autocorrelated noise, which a search evaluates thousands of times.
#
# ``trrbml.uncertainty.covariance`` has the notation, and the same in NumPy for many columns.

cdef enum:
    MOST_COLUMNS = 12
    FEW_COLUMNS = 5  # The products of more are left to BLAS.

NOISE_COLUMNS = MOST_COLUMNS


def whitened_gram(
    const double[::1] times, double time, double white, double closest, const double[::1, :] columns
):
    """Return the products of the whitened columns, and the logarithm of the determinant."""
    cdef Py_ssize_t i, j, k, count = columns.shape[1]
    cdef double gap, known_gap = -1, lost, diagonal = 1, below = 0, before, beside, pivot = 1
    cdef double inverse = 1, multiplier, product = 1, logarithm = 0, share = 1
    cdef double solved[MOST_COLUMNS]
    cdef double sums[MOST_COLUMNS][MOST_COLUMNS]
    cdef double[:, ::1] gram = np.empty((count, count))
    cdef bint is_wide = count > FEW_COLUMNS
    cdef double[:, ::1] whitened = np.empty((times.shape[0], count)) if is_wide else gram
    cdef double root = 1
    for j in range(count):
        whitened[0, j] = solved[j] = columns[0, j]
        for k in range(j + 1):
            sums[j][k] = solved[j] * solved[k]
    for i in range(1, times.shape[0]):
        gap, before = times[i] - times[i - 1], diagonal
        if fabs(gap - known_gap) > 1e-11 * gap:
            known_gap, lost = gap, -expm1(min(-gap / time, -closest))
            share = lost * (2 - lost)
            diagonal = 1 / sqrt(share)
            below = (lost - 1) * diagonal
        beside = white * before * below
        multiplier = beside * inverse
        pivot = 1 - white + white * (diagonal * diagonal + below * below) - multiplier * beside
        inverse, product = 1 / pivot, product * (pivot * share)
        if not 1e-200 < product < 1e200:
            logarithm, product = logarithm + log(product), 1
        if is_wide:
            root = sqrt(inverse)
        for j in range(count):
            solved[j] = (
                diagonal * columns[i, j] + below * columns[i - 1, j] - multiplier * solved[j]
            )
            if is_wide:
                whitened[i, j] = root * solved[j]
            else:
                for k in range(j + 1):
                    sums[j][k] += inverse * solved[j] * solved[k]
    if is_wide:
        return whitened.base.T @ whitened.base, logarithm + log(product)
    for j in range(count):
        for k in range(j + 1):
            gram[j, k] = gram[k, j] = sums[j][k]
    return gram.base, logarithm + log(product)


def restriction(double[:, ::1] gram, const double[::1] leverage, double rounding, double tiny):
    """Factorise a Gram matrix in place, whose last column is that of the residuals.

    Returns the squares that the fit has left in them, and the other columns' log determinant.
    Each of those counts by its leverage.
    """
    cdef Py_ssize_t i, j, k, last = gram.shape[0] - 1
    cdef double entry, squares = gram[last, last], logarithm = 0
    for j in range(last):
        for i in range(j, last + 1):
            entry = gram[i, j] * (1 + rounding) + tiny if i == j else gram[i, j]
            for k in range(j):
                entry -= gram[i, k] * gram[j, k]
            gram[i, j] = sqrt(max(entry, tiny)) if i == j else entry / gram[j, j]
        squares -= leverage[j] * gram[last, j] ** 2
        logarithm += 2 * leverage[j] * log(gram[j, j])
    return squares, logarithm
