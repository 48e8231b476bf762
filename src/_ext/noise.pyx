# The restricted likelihood of autocorrelated noise, which a search evaluates thousands of times.
#
# ``trrbml.uncertainty.covariance`` has the notation, and the same in NumPy for many columns.

cdef extern from "noise.h" nogil:
    enum:
        MOST_COLUMNS
        MOST_PAIRS

    ctypedef struct series_t:
        Py_ssize_t size
        int count
        const double *times
        const double *columns

    ctypedef void (*filter_t)(
        const series_t *, const double *, const double *, double, double *, double *
    ) noexcept nogil
    filter_t find_filter(int variant)

NOISE_COLUMNS = MOST_COLUMNS


def whitened_grams(
    const double[::1] times, models, double closest, const double[::1, :] columns, int variant
):
    """Return the products of the whitened columns and the log determinant, for each model.

    A model is a correlation time and a white share.
    """
    cdef int j, k, lane, pair, lanes = loops_for(variant).lanes, count = columns.shape[1]
    cdef Py_ssize_t first = 0, total = len(models)
    cdef series_t series = series_t(times.shape[0], count, &times[0], &columns[0, 0])
    cdef double rates[MOST_LANES]
    cdef double whites[MOST_LANES]
    cdef double own[MOST_LANES]
    cdef double sums[MOST_PAIRS * MOST_LANES]
    cdef double[:, :, ::1] grams = np.empty((total, count, count))
    cdef double[::1] logarithms = np.empty(total)
    while first < total:
        for lane in range(lanes):
            time, white = models[min(first + lane, total - 1)]
            rates[lane], whites[lane] = (1 / time, white) if time else (0, 1)
        with nogil:
            find_filter(variant)(&series, rates, whites, closest, sums, own)
        for lane in range(min(lanes, total - first)):
            logarithms[first + lane], pair = own[lane], 0
            for j in range(count):
                for k in range(j + 1):
                    grams[first + lane, j, k] = grams[first + lane, k, j] = sums[pair + lane]
                    pair += lanes
        first += lanes
    return grams.base, logarithms.base


def restrictions(double[:, :, ::1] grams, const double[::1] leverage, double rounding, double tiny):
    """Factorise Gram matrices in place, whose last column is that of the residuals.

    Returns a pair for each: the squares that the fit has left in them, and the other columns' log
    determinant. Each of those counts by its leverage.
    """
    cdef Py_ssize_t n, i, j, k, last = grams.shape[1] - 1
    cdef double entry, squares, logarithm
    found = []
    for n in range(grams.shape[0]):
        squares, logarithm = grams[n, last, last], 0
        for j in range(last):
            for i in range(j, last + 1):
                entry = grams[n, i, j] * (1 + rounding) + tiny if i == j else grams[n, i, j]
                for k in range(j):
                    entry -= grams[n, i, k] * grams[n, j, k]
                grams[n, i, j] = sqrt(max(entry, tiny)) if i == j else entry / grams[n, j, j]
            squares -= leverage[j] * grams[n, last, j] ** 2
            logarithm += 2 * leverage[j] * log(grams[n, j, j])
        found.append((squares, logarithm))
    return found
