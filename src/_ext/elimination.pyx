# Sparse Cholesky factorisation in a given order: the pattern of the factor, and then its values.
#
# A matrix's pattern comes as the compressed rows of its lower triangle. Row i of the factor has
# the columns on the paths that lead from those of the matrix up the elimination tree to i
# (Liu, 1990).

cdef extern from "elimination.h" nogil:
    ctypedef struct panel_t:
        int64_t rows, values
        int32_t first, width, height, done, waiting, next

    ctypedef struct elimination_t:
        symmetric_t matrix
        panel_t *panels
        const int32_t *owners
        const int32_t *rows
        double *values
        double *pivots
        double *sums
        double least_pivot

    ctypedef int (*eliminate_t)(const elimination_t *, Py_ssize_t, Py_ssize_t) noexcept nogil
    eliminate_t find_eliminate(int variant)


def elimination_tree(const int32_t[::1] starts, const int32_t[::1] columns):
    """Each column's parent, which is the first row below its diagonal in the factor, or -1."""
    cdef Py_ssize_t size = starts.shape[0] - 1, k
    cdef int32_t[::1] parents = np.full(size, -1, np.int32), shortcuts = np.full(size, -1, np.int32)
    cdef int32_t i, j, above
    with nogil:
        for i in range(size):
            for k in range(starts[i], starts[i + 1]):
                j = columns[k]
                while j != i:
                    above, shortcuts[j] = shortcuts[j], i
                    if above < 0:
                        parents[j] = above = i
                    j = above
    return np.asarray(parents)


def postorder(const int32_t[::1] parents):
    """New numbers for the columns, by which each subtree is contiguous and ends in its root."""
    cdef Py_ssize_t size = parents.shape[0], j
    cdef int32_t[::1] sizes = np.ones(size, np.int32), places = np.empty(size, np.int32)
    cdef int32_t[::1] ends = np.empty(size + 1, np.int32)  # Of the room left below each parent.
    with nogil:
        for j in range(size):
            if parents[j] >= 0:
                sizes[parents[j]] += sizes[j]
        ends[0] = size
        for j in range(size - 1, -1, -1):
            places[j] = ends[j + 1] = ends[parents[j] + 1] - 1
            ends[parents[j] + 1] -= sizes[j]
    return np.asarray(places)


def factor_pattern(
    const int32_t[::1] starts,
    const int32_t[::1] columns,
    const int32_t[::1] parents,
    int64_t[::1] ends,
    int32_t[::1] rows,
    int64_t most,
):
    """Move each column's end past its entries, and store their rows unless ``rows`` is None.

    Returns False as soon as there are over ``most`` entries in all.
    """
    cdef Py_ssize_t size = parents.shape[0], k
    cdef int32_t[::1] seen = np.full(size, -1, np.int32)
    cdef bint storing = rows is not None
    cdef int32_t i, j
    with nogil:
        for i in range(size):
            for k in range(starts[i] - 1, starts[i + 1]):
                j = columns[k] if k >= starts[i] else i  # The diagonal comes first.
                while seen[j] != i:
                    if storing:
                        rows[ends[j]] = i
                    seen[j] = i
                    ends[j] += 1
                    most -= 1
                    j = parents[j] if j < i else i
            if most < 0:
                break
    return most >= 0


def eliminate(
    Symmetric matrix,
    const int32_t[:, ::1] runs,
    const int32_t[::1] rows,
    double least_pivot,
    int variant,
):
    """The panels' values for a matrix in the factor's order, or None if a pivot is too small."""
    loops_for(variant)
    cdef eliminate_t work = find_eliminate(variant)
    cdef Py_ssize_t size = matrix.data.size, count = 0, first = 0, end, r, _, j
    cdef int64_t row = 0, value = 0
    for r in range(runs.shape[0]):
        count += runs[r, 2]
    cdef double[::1] room = np.empty(count * sizeof(panel_t) // sizeof(double))
    cdef panel_t *panels = <panel_t *> &room[0]
    cdef int32_t[::1] owners = np.empty(size, np.int32)
    count = 0
    for r in range(runs.shape[0]):
        for _ in range(runs[r, 2]):
            panels[count] = panel_t(row, value, first, runs[r, 0], runs[r, 1], 0, -1, -1)
            for j in range(runs[r, 0]):
                owners[first + j] = count
            row, value = row + runs[r, 1], value + panel_size(runs[r, 0], runs[r, 1])
            first, count = first + runs[r, 0], count + 1
    cdef double[::1] values = np.empty(value), pivots = np.empty(size)
    cdef double[::1] sums = np.zeros(PANEL_WIDTH * (size + SPARE + 1))
    cdef elimination_t state = elimination_t(
        matrix.data, panels, &owners[0], &rows[0], &values[0], &pivots[0],
        <double *> ((<uintptr_t> &sums[0] + 63) & ~(<uintptr_t> 63)), least_pivot,
    )
    cdef bint definite = True
    first = 0
    while definite and first < count:
        end = min(first + 256, count)  # Ctrl-C is heard between these.
        with nogil:
            definite = work(&state, first, end)
        first = end
        PyErr_CheckSignals()
    return np.asarray(values) if definite else None
