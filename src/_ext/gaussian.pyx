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
