# Solves (m_i T + a_i) y_i = f_i in place for many modes i, where T is the time derivative.
#
# Rows run over time and columns over modes.


ctypedef fused number:
    double
    double complex


def recur(const number[::1] memory, const number[::1] gain, number[:, ::1] y, bint reverse):
    """On the time steps: y[k] = memory * y[k - 1] + gain * y[k]."""
    cdef Py_ssize_t steps = y.shape[0], modes = y.shape[1], i, k
    cdef number *row
    cdef number *before
    cdef unsigned mode
    if steps == 0 or modes == 0:
        return
    with nogil:
        mode = flush_subnormals()
        row = &y[steps - 1 if reverse else 0, 0]
        for i in range(modes):
            row[i] = gain[i] * row[i]
        for k in range(1, steps):
            before = row
            row = row - modes if reverse else row + modes
            for i in range(modes):
                row[i] = memory[i] * before[i] + gain[i] * row[i]
        restore_subnormals(mode)


def substitute(const double[:, ::1] t, const double[::1] m, const number[::1] a, number[:, ::1] y):
    """In a basis where T is in real Schur form: upper triangular but for 2 x 2 blocks."""
    cdef Py_ssize_t size = y.shape[0], modes = y.shape[1], k = size - 1, top, row, i, j
    cdef number[::1] known = np.empty(modes, np.asarray(a).dtype)
    cdef number upper, lower, first, second, inverse
    cdef double entry
    with nogil:
        while k >= 0:
            top = k - 1 if k > 0 and t[k, k - 1] != 0 else k
            for row in range(top, k + 1):
                known[:] = 0
                for j in range(k + 1, size):
                    entry = t[row, j]
                    for i in range(modes):
                        known[i] = known[i] + entry * y[j, i]
                for i in range(modes):
                    y[row, i] = y[row, i] - m[i] * known[i]
            if top == k:
                for i in range(modes):
                    y[k, i] = y[k, i] / (m[i] * t[k, k] + a[i])
            else:
                for i in range(modes):
                    upper, lower = m[i] * t[top, top] + a[i], m[i] * t[k, k] + a[i]
                    inverse = 1 / (upper * lower - m[i] * m[i] * t[top, k] * t[k, top])
                    first, second = y[top, i], y[k, i]
                    y[top, i] = (lower * first - m[i] * t[top, k] * second) * inverse
                    y[k, i] = (upper * second - m[i] * t[k, top] * first) * inverse
            k = top - 1


def recur_cells(
    const double[:, ::1] block,
    const double[::1] inflow,
    const double[::1] outflow,
    const double[::1] rates,
    const double[::1] couplings,
    const double[::1] m,
    const number[::1] a,
    number[:, ::1] y,
    bint reverse,
):
    """On cells of n rows each: (m rates[c] block + a) y[c] = y[c] + m couplings[c] inflow v.

    Here v is outflow . y of the cell before, or with ``reverse`` of the cell after. The symmetric
    part of ``block`` is semidefinite, so elimination needs no pivoting.
    """
    cdef Py_ssize_t n = block.shape[0], cells = rates.shape[0], modes = y.shape[1]
    cdef Py_ssize_t count, cell, top, i, j, k, p
    dtype = np.asarray(a).dtype
    cdef number[:, :, ::1] lu = np.empty((n, n, modes), dtype)
    cdef number[::1] carried = np.zeros(modes, dtype)
    cdef double rate = -1, entry
    cdef unsigned mode
    if cells == 0 or modes == 0:
        return
    with nogil:
        mode = flush_subnormals()
        for count in range(cells):
            cell = cells - 1 - count if reverse else count
            top = cell * n
            if rates[cell] != rate:  # Cells of one length share their factors.
                rate = rates[cell]
                for j in range(n):
                    for k in range(n):
                        entry = rate * block[j, k]
                        for i in range(modes):
                            lu[j, k, i] = entry * m[i]
                    for i in range(modes):
                        lu[j, j, i] = lu[j, j, i] + a[i]
                for p in range(n):
                    for i in range(modes):
                        lu[p, p, i] = 1 / lu[p, p, i]
                    for j in range(p + 1, n):
                        for i in range(modes):
                            lu[j, p, i] = lu[j, p, i] * lu[p, p, i]
                        for k in range(p + 1, n):
                            for i in range(modes):
                                lu[j, k, i] = lu[j, k, i] - lu[j, p, i] * lu[p, k, i]
            for j in range(n):
                entry = couplings[cell] * inflow[j]
                for i in range(modes):
                    y[top + j, i] = y[top + j, i] + entry * m[i] * carried[i]
                for k in range(j):
                    for i in range(modes):
                        y[top + j, i] = y[top + j, i] - lu[j, k, i] * y[top + k, i]
            carried[:] = 0
            for j in range(n - 1, -1, -1):
                for k in range(j + 1, n):
                    for i in range(modes):
                        y[top + j, i] = y[top + j, i] - lu[j, k, i] * y[top + k, i]
                entry = outflow[j]
                for i in range(modes):
                    y[top + j, i] = y[top + j, i] * lu[j, j, i]
                    carried[i] = carried[i] + entry * y[top + j, i]
        restore_subnormals(mode)
