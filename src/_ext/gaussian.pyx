# The Gaussian kernel exp(-shape |x - centre|^2) and its derivative.


def gaussian(const double[::1] x, const double[:, ::1] centres, double shape):
    """The kernel's value for each centre, and its derivatives with one row for each of x."""
    cdef Py_ssize_t count = centres.shape[0], dimension = x.shape[0], i, j
    cdef double[::1] values = np.empty(count)
    cdef double[:, ::1] derivatives = np.empty((dimension, count))
    cdef double squares
    with nogil:
        for j in range(count):
            squares = 0
            for i in range(dimension):
                squares += (x[i] - centres[j, i]) * (x[i] - centres[j, i])
            values[j] = exp(-shape * squares)
            for i in range(dimension):
                derivatives[i, j] = -2 * shape * (x[i] - centres[j, i]) * values[j]
    return np.asarray(values), np.asarray(derivatives)


def gaussians(const double[:, ::1] points, const double[:, ::1] centres):
    """The kernel's values for a shape of one, with a row for each point."""
    cdef Py_ssize_t count = centres.shape[0], dimension = centres.shape[1], i, j, k
    cdef const double[:, ::1] columns = np.ascontiguousarray(np.asarray(centres).T)
    values = np.zeros((points.shape[0], count))
    cdef double[:, ::1] out = values
    cdef double x
    cdef double *row
    cdef const double *column
    with nogil:
        for i in range(points.shape[0] if count else 0):
            row = &out[i, 0]
            for k in range(dimension):
                x, column = points[i, k], &columns[k, 0]
                for j in range(count):
                    row[j] -= (x - column[j]) * (x - column[j])
            for j in range(count):  # Subnormal values would slow every later product.
                row[j] = row[j] if row[j] > -300 else -300
    return np.exp(values, out=values)  # NumPy's exponential is vectorised, and C's is not.
