# Repacks a sparse triangular factor into the panels that ``simd.h`` describes.
#
# The factor comes in compressed columns with sorted rows, so each column starts with its diagonal.


def find_panels(const int64_t[::1] starts, const int32_t[::1] rows, Py_ssize_t window):
    """Each panel's first column, and its level: it depends on lower levels of its window alone."""
    cdef Py_ssize_t size = starts.shape[0] - 1, count = 0, j = 0, end, k, length
    cdef int32_t[::1] firsts = np.empty(size, np.int32), levels = np.empty(size, np.int32)
    cdef int32_t[::1] earliest = np.zeros(size, np.int32)
    cdef int32_t level
    with nogil:
        while j < size:
            end, level = j + 1, earliest[j]
            while end < size and end - j < PANEL_WIDTH and end % window:
                length = starts[end + 1] - starts[end]
                if starts[end] - starts[end - 1] != length + 1 or memcmp(
                    &rows[starts[end - 1] + 1], &rows[starts[end]], length * sizeof(int32_t)
                ):
                    break
                level = max(level, earliest[end])
                end += 1
            for k in range(starts[end - 1] + 1, starts[end]):
                if rows[k] // window != j // window:
                    break
                earliest[rows[k]] = max(earliest[rows[k]], level + 1)
            firsts[count], levels[count] = j, level
            count += 1
            j = end
    return np.asarray(firsts[:count]), np.asarray(levels[:count])


def pack_rows(
    const int64_t[::1] starts,
    const int32_t[::1] rows,
    const int32_t[::1] lasts,
    const int32_t[::1] place,
):
    """The padded rows below the panels that end in columns ``lasts``, renumbered by ``place``."""
    cdef Py_ssize_t p, i, first, height, count = 0, spare = 0
    for p in range(lasts.shape[0]):
        count += padded(starts[lasts[p] + 1] - starts[lasts[p]] - 1)
    cdef int32_t[::1] packed = np.empty(count, np.int32)
    count = 0
    with nogil:
        for p in range(lasts.shape[0]):
            first = starts[lasts[p]] + 1
            height = starts[lasts[p] + 1] - first
            for i in range(height):
                packed[count + i] = place[rows[first + i]]
            for i in range(height, padded(height)):
                # Taking turns keeps neighbouring panels from waiting on one slot.
                packed[count + i] = place.shape[0] + spare
                spare = (spare + 1) % SPARE
            count += padded(height)
    return np.asarray(packed)


def pack_values(
    const int64_t[::1] starts,
    const double[::1] values,
    const double[::1] pivots,
    const int32_t[::1] firsts,
    const int32_t[::1] widths,
    const int32_t[::1] heights,
):
    """The panels' values, from the unit triangle L and the pivots D of L D L'."""
    cdef Py_ssize_t p, i, j, width, count = 0
    cdef const double *column
    cdef double *panel
    cdef double *below
    for p in range(firsts.shape[0]):
        count += panel_size(widths[p], heights[p])
    cdef double[::1] packed = np.zeros(count)
    panel = &packed[0]
    with nogil:
        for p in range(firsts.shape[0]):
            width = widths[p]
            below = panel + panel_size(width, 0)
            for j in range(width):
                column = &values[starts[firsts[p] + j]]
                panel[j] = 1 / sqrt(pivots[firsts[p] + j])
                for i in range(j + 1, width):
                    panel[width + i * (i - 1) // 2 + j] = column[i - j]
                column += width - j
                for i in range(heights[p]):
                    below[(i & ~3) * width + 4 * j + (i & 3)] = column[i]
            panel += panel_size(width, heights[p])
    return np.asarray(packed)
