# Loops over the cells of a mesh.
#
# ``slopes`` has the gradients of the shape functions by cell, quadrature point, axis and node, with a
# single point for an affine cell. ``weights`` is by cell and point, and ``shapes`` by point and node.

cdef enum:
    FIELDS = 8  # The recovery of gradients works on so many fields at once.


def shape_gradients(const double[:, :, ::1] corners, const double[:, :, ::1] reference):
    """Map the gradients from the reference cell. Also return the Jacobian determinants, and the
    products of the tangents' lengths."""
    cdef Py_ssize_t count = corners.shape[0], nodes = corners.shape[1], size = corners.shape[2]
    cdef Py_ssize_t points = reference.shape[0], c, q, i, j, a
    cdef double[:, :, :, ::1] slopes = np.empty((count, points, size, nodes))
    cdef double[:, ::1] determinants = np.empty((count, points))
    cdef double[:, ::1] lengths = np.empty((count, points))
    cdef double t[3][3]
    cdef double cofactors[3][3]
    cdef double total, squares, inverse
    with nogil:
        for c in range(count):
            for q in range(points):
                squares = 1
                for i in range(3):  # Fewer dimensions are padded with the identity.
                    for j in range(3):
                        total = i == j
                        if i < size and j < size:
                            total = 0
                            for a in range(1, nodes):
                                total += reference[q, i, a] * (corners[c, a, j] - corners[c, 0, j])
                        t[i][j] = total
                    squares *= t[i][0] * t[i][0] + t[i][1] * t[i][1] + t[i][2] * t[i][2]
                for i in range(3):
                    for j in range(3):
                        cofactors[i][j] = (
                            t[(i + 1) % 3][(j + 1) % 3] * t[(i + 2) % 3][(j + 2) % 3]
                            - t[(i + 1) % 3][(j + 2) % 3] * t[(i + 2) % 3][(j + 1) % 3]
                        )
                total = t[0][0] * cofactors[0][0] + t[0][1] * cofactors[0][1]
                total += t[0][2] * cofactors[0][2]
                determinants[c, q], lengths[c, q], inverse = total, sqrt(squares), 1 / total
                for j in range(size):
                    for a in range(nodes):
                        total = 0
                        for i in range(size):
                            total += cofactors[i][j] * reference[q, i, a]
                        slopes[c, q, j, a] = total * inverse
    return np.asarray(slopes), np.asarray(determinants), np.asarray(lengths)


def local_pattern(const int64_t[:, ::1] cells, Py_ssize_t size):
    """Return the rows and the columns of the cells' distinct entries, and the place among those of
    each entry of each cell."""
    cdef Py_ssize_t nodes = cells.shape[1], total = cells.shape[0] * nodes, used = 0, count = 0
    cdef Py_ssize_t k, i, b, first, column
    cdef const int64_t *flat = &cells[0, 0]
    cdef int32_t[::1] latest = np.zeros(size, np.int32)  # Each node's last use, counted from one.
    cdef int32_t[::1] seen = np.zeros(size, np.int32)  # Each column's last place, likewise.
    cdef int32_t[::1] earlier = np.empty(total, np.int32), order = np.empty(total, np.int32)
    cdef int32_t[::1] rows = np.empty(total * nodes, np.int32)
    cdef int32_t[::1] columns = np.empty(total * nodes, np.int32)
    cdef int64_t[::1] places = np.empty(total * nodes, np.int64)
    with nogil:
        for k in range(total):
            if not latest[flat[k]]:
                order[used] = flat[k]
                used += 1
            earlier[k], latest[flat[k]] = latest[flat[k]], k + 1
        for i in range(used):
            first, k = count, latest[order[i]] - 1
            while k >= 0:
                for b in range(nodes):
                    column = flat[k - k % nodes + b]
                    if seen[column] <= first:
                        rows[count], columns[count], seen[column] = order[i], column, count + 1
                        count += 1
                    places[k * nodes + b] = seen[column] - 1
                k = earlier[k] - 1
    return np.asarray(rows[:count]), np.asarray(columns[:count]), np.asarray(places)


def gradient_moments(
    const int64_t[:, ::1] cells,
    const double[:, :, :, ::1] slopes,
    const double[:, ::1] weights,
    const double[:, ::1] shapes,
    const double[::1] factors,
    const double[:, ::1] values,
    const double[:, :, ::1] recovered,
    double[:, :, ::1] moments,
    double[:, ::1] load,
):
    """With d = factors (grad values - recovered), add the integrals of d times each shape function
    to ``moments``, and those of d times its gradient to ``load``. ``recovered`` and ``load``
    may be None."""
    cdef Py_ssize_t nodes = cells.shape[1], points = shapes.shape[0], c, q, j, a, r, at
    cdef bint is_affine = slopes.shape[1] == 1, subtracts = recovered is not None
    cdef bint loads = load is not None
    cdef double gradient[FIELDS]
    cdef double flux[FIELDS]
    cdef double summed[FIELDS]
    cdef double factor
    with nogil:
        for c in range(cells.shape[0]):
            for j in range(slopes.shape[2]):
                for q in range(points):
                    at = 0 if is_affine else q
                    if q == at:
                        for r in range(FIELDS):
                            gradient[r] = summed[r] = 0
                        for a in range(nodes):
                            add_fields(gradient, slopes[c, at, j, a], &values[cells[c, a], 0])
                    memcpy(flux, gradient, sizeof(flux))
                    for a in range(nodes if subtracts else 0):
                        add_fields(flux, -shapes[q, a], &recovered[cells[c, a], j, 0])
                    factor = weights[c, q] * factors[j]
                    add_fields(summed, factor, flux)
                    for a in range(nodes):
                        add_fields(&moments[cells[c, a], j, 0], factor * shapes[q, a], flux)
                    if loads and (q == points - 1 or not is_affine):
                        for a in range(nodes):
                            add_fields(&load[cells[c, a], 0], slopes[c, at, j, a], summed)


def gradient_transposed(
    const int64_t[:, ::1] cells,
    const double[:, :, :, ::1] slopes,
    const double[:, ::1] weights,
    const double[:, ::1] shapes,
    const double[:, :, ::1] vectors,
    double[:, ::1] load,
):
    """Add the integrals of a field of ``vectors`` times each shape function's gradient."""
    cdef Py_ssize_t nodes = cells.shape[1], points = shapes.shape[0], c, q, j, a, b, at
    cdef bint is_affine = slopes.shape[1] == 1
    cdef double summed[FIELDS]
    cdef double weight
    with nogil:
        for c in range(cells.shape[0]):
            for j in range(slopes.shape[2]):
                for at in range(slopes.shape[1]):
                    memset(summed, 0, sizeof(summed))
                    for b in range(nodes):
                        weight = 0
                        for q in range(at, points if is_affine else at + 1):
                            weight += weights[c, q] * shapes[q, b]
                        add_fields(summed, weight, &vectors[cells[c, b], j, 0])
                    for a in range(nodes):
                        add_fields(&load[cells[c, a], 0], slopes[c, at, j, a], summed)


cdef extern from *:
    """
    static inline void add_fields(double *restrict out, double factor, const double *restrict x) {
        for (int r = 0; r < 8; r++) out[r] += factor * x[r];
    }
    """
    void add_fields(double *out, double factor, const double *x) noexcept nogil
