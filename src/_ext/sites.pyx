# The terms of the general model at one state: their values, slopes and partial derivatives.
#
# ``balance.h`` says what a site is, and ``trrbml.models.general.layout`` what the arrays hold.

cdef enum:  # The columns of the table of terms.
    FIRST, END, SCALE, AMBIENT

cdef enum:  # A partial derivative is by one of these, or else by the law's input of that number.
    BY_SCALE = -1
    BY_AMBIENT = -2


ctypedef struct law_t:
    bint is_identity, is_tabulated
    Py_ssize_t pieces, order, stop_count
    const double *breaks
    const double *origins
    const double *coefficients
    const double *stops
    double low, high


cdef class Memory:
    """Hands out pointers into arrays, and keeps those alive."""

    cdef list arrays

    def __cinit__(self):
        self.arrays = []

    cdef double *doubles(self, array) except? NULL:
        cdef const double[::1] view = np.ascontiguousarray(array, float).reshape(-1)
        self.arrays.append(view)
        return <double *> &view[0]

    cdef int32_t *integers(self, array) except? NULL:
        cdef const int32_t[::1] view = np.ascontiguousarray(array, np.int32).reshape(-1)
        self.arrays.append(view)
        return <int32_t *> &view[0]

    cdef double *zeros(self, Py_ssize_t count) except NULL:
        """Start on a cache line, so that no vector of lanes straddles two."""
        return <double *> ((<uintptr_t> self.doubles(np.zeros(count + 8)) + 63) & ~(<uintptr_t> 63))

    cdef sparse_t sparse(self, matrix) except *:
        return sparse_t(
            self.integers(matrix.indptr), self.integers(matrix.indices), self.doubles(matrix.data)
        )


cdef class Sites:
    """Evaluates all terms for the stages of a step. ``laws`` has a table or None for each term.

    ``reached`` gets the range of temperatures of each law, and in a last row that of the unknowns.
    """

    cdef step_t step
    cdef Memory memory
    cdef list laws
    cdef law_t *tables
    cdef const int32_t[:, ::1] terms, dependencies
    cdef const double[:, ::1] coefficients
    cdef double[:, ::1] reached
    cdef Py_ssize_t node, known_count, partial_count
    cdef const int32_t *known_sites
    cdef const int32_t *known_coefficients
    cdef const double *known_weights
    cdef const double *free
    cdef const int32_t *varying_known
    cdef Py_ssize_t varying_count
    cdef int32_t *pieces
    cdef double *temperatures
    cdef double *values
    cdef double *law_values
    cdef double *full_slopes
    cdef double *slopes
    cdef double *scales
    cdef double *partials

    def __init__(self, layout, list laws, coefficients, reached):
        cdef Memory memory = Memory()
        cdef Py_ssize_t sites = len(layout.unknowns), room = MOST_STAGES * sites
        self.memory, self.laws = memory, laws
        self.coefficients, self.reached = coefficients, reached
        self.terms, self.dependencies = layout.table, layout.dependencies
        self.known_count, self.partial_count = layout.known.nnz, len(layout.partial_sites)
        self.known_sites = memory.integers(layout.known.row)
        self.known_coefficients = memory.integers(layout.known.col)
        self.known_weights = memory.doubles(layout.known.data)
        self.varying_known = memory.integers(layout.varying_known)
        self.varying_count = len(layout.varying_known)
        self.free = memory.doubles(layout.unknowns >= 0)
        self.pieces = memory.integers(np.zeros(sites, np.int32))
        self.temperatures, self.values = memory.zeros(room), memory.zeros(room)
        self.law_values, self.full_slopes = memory.zeros(room), memory.zeros(room)
        self.slopes, self.scales = memory.zeros(room), memory.zeros(room)
        self.partials = memory.zeros(MOST_STAGES * self.partial_count)
        self.step.size, self.step.outputs = layout.size, layout.matrix.shape[0] - layout.size
        self.step.sites, self.step.stored = sites, layout.stored
        self.step.matrix = memory.sparse(layout.matrix)
        self.step.unknowns = memory.integers(np.maximum(layout.unknowns, 0))
        self.step.slopes, self.step.scales = self.slopes, self.scales
        self.tables = <law_t *> memory.zeros(len(laws) * sizeof(law_t))
        for term in range(len(laws)):
            self.load(term)

    def weights(self):
        """Return each site's slope at the last state, times the scale of a stored one."""
        found = as_array(self.slopes, self.step.sites)
        if self.step.stored:
            found[: self.step.stored] *= as_array(self.scales, self.step.stored)
        return found

    cdef int load(self, Py_ssize_t term) except -1:
        cdef law_t *table = &self.tables[term]
        cdef Py_ssize_t i
        law = self.laws[term]
        table.is_identity = law is None
        table.is_tabulated = getattr(law, "pieces", None) is not None
        table.low, table.high = -INFINITY, INFINITY
        if table.is_tabulated:
            breaks, origins, coefficients = law.pieces
            table.breaks, table.origins = self.memory.doubles(breaks), self.memory.doubles(origins)
            table.coefficients = self.memory.doubles(coefficients)
            table.pieces, table.order = coefficients.shape[1:]
            table.stops, table.stop_count = self.memory.doubles(law.stops), len(law.stops)
            table.low, table.high = law.covered
            for i in range(self.terms[term, FIRST], self.terms[term, END]):
                self.pieces[i] = 0
        return 0

    cdef int evaluate(self, const double *state) except -1:
        """Find q and its slopes at all stages, whose coefficients are the rows from ``node``."""
        cdef Py_ssize_t stage, term, i, at, sites = self.step.sites
        cdef const double *x
        cdef const double *coefficients
        cdef double *temperatures
        for stage in range(self.step.stages):
            x, at = state + stage * self.step.size, stage * sites
            coefficients = &self.coefficients[self.node + stage, 0]
            temperatures = self.temperatures + at
            for i in range(sites):
                temperatures[i] = self.free[i] * x[self.step.unknowns[i]]
            for i in range(self.known_count):
                temperatures[self.known_sites[i]] += (
                    self.known_weights[i] * coefficients[self.known_coefficients[i]]
                )
            for term in range(self.terms.shape[0]):
                self.evaluate_term(term, stage, coefficients)
            for i in range(sites):
                self.slopes[at + i] = self.free[i] * self.full_slopes[at + i]
        return 0

    cdef int evaluate_term(
        self, Py_ssize_t term, Py_ssize_t stage, const double *coefficients
    ) except -1:
        cdef const law_t *table = &self.tables[term]
        cdef Py_ssize_t i, first = self.terms[term, FIRST], count = self.terms[term, END] - first
        cdef Py_ssize_t at = stage * self.step.sites + first
        cdef const double *points = self.temperatures + at
        cdef double *law = self.law_values + at
        cdef double *slopes = self.full_slopes + at
        cdef double *values = self.values + at
        cdef double ambient, scale = coefficients[self.terms[term, SCALE]]
        cdef const double[:, ::1] found
        if table.is_identity:
            for i in range(count):
                law[i], slopes[i] = points[i], 1
        elif table.is_tabulated:
            evaluate_pieces(
                table.breaks, table.origins, table.coefficients, table.order, count, points,
                self.pieces + first, law, slopes,
            )
        else:
            found = self.laws[term].evaluate(self.node + stage, as_array(points, count))
            memcpy(law, &found[0, 0], count * sizeof(double))
            memcpy(slopes, &found[1, 0], count * sizeof(double))
        if first < self.step.stored:
            for i in range(count):
                values[i], self.scales[stage * self.step.stored + first + i] = law[i], scale
        elif self.terms[term, AMBIENT] < 0:
            for i in range(count):
                values[i], slopes[i] = scale * law[i], scale * slopes[i]
        else:
            ambient = coefficients[self.terms[term, AMBIENT]]
            for i in range(count):
                values[i] = scale * law[i] * (points[i] - ambient)
                slopes[i] = scale * (law[i] + slopes[i] * (points[i] - ambient))
        return 0

    cdef int differentiate(self, const double *old) except -1:
        """Find the partial derivatives by the coefficients, at the state that was last evaluated.

        They are those of q, but those by a stored site's scale are of v. ``old`` is q before.
        """
        cdef Py_ssize_t stage, index, i, entry
        cdef double *out
        for stage in range(self.step.stages):
            out = self.partials + stage * self.partial_count
            for i in range(self.varying_count):
                entry = self.varying_known[i]
                out[i] = self.known_weights[entry] * self.full_slopes[
                    stage * self.step.sites + self.known_sites[entry]
                ]
            out += self.varying_count
            for index in range(self.dependencies.shape[0]):
                out += self.partial(
                    self.dependencies[index, 0], self.dependencies[index, 1], stage, old, out
                )
        return 0

    cdef Py_ssize_t partial(
        self, Py_ssize_t term, int by, Py_ssize_t stage, const double *old, double *out
    ) except -1:
        """Write one term's derivatives by one coefficient, and return how many they are."""
        cdef const law_t *table = &self.tables[term]
        cdef Py_ssize_t i, j, first = self.terms[term, FIRST], count = self.terms[term, END] - first
        cdef Py_ssize_t stages = self.step.stages, at = stage * self.step.sites + first
        cdef const double *coefficients = &self.coefficients[self.node + stage, 0]
        cdef const double *points = self.temperatures + at
        cdef bint is_stored = first < self.step.stored
        cdef double scale = coefficients[self.terms[term, SCALE]]
        cdef double factor = 1 if is_stored or by == BY_SCALE else scale
        cdef const double[::1] found
        if by == BY_SCALE and is_stored:
            for i in range(count):
                out[i] = 0
                for j in range(stages):
                    out[i] += self.step.derivative[stage * stages + j] * (
                        self.values[j * self.step.sites + first + i] - old[first + i]
                    )
        elif by < 0:
            memcpy(out, self.law_values + at, count * sizeof(double))
        elif table.is_tabulated:
            evaluate_pieces(
                table.breaks, table.origins,
                table.coefficients + (1 + by) * table.pieces * table.order, table.order, count,
                points, self.pieces + first, out, NULL,
            )
        else:
            found = self.laws[term].partial(self.node + stage, as_array(points, count), by)
            memcpy(out, &found[0], count * sizeof(double))
        if by == BY_AMBIENT or self.terms[term, AMBIENT] < 0:
            for i in range(count):
                out[i] *= -factor if by == BY_AMBIENT else factor
        else:
            for i in range(count):
                out[i] *= factor * (points[i] - coefficients[self.terms[term, AMBIENT]])
        return count

    cdef bint growth(self, double *out) noexcept:
        """Write how fast each law's heat grows with the temperature, and tell whether any does."""
        cdef Py_ssize_t term, site
        cdef bint grows = False
        memset(out, 0, self.step.sites * sizeof(double))
        for term in range(self.terms.shape[0]):
            if self.tables[term].is_identity or self.terms[term, FIRST] < self.step.stored:
                continue
            for site in range(self.terms[term, FIRST], self.terms[term, END]):
                if self.slopes[site] < 0:
                    out[site], grows = -self.slopes[site], True
        return grows

    cdef bint has_stops(self) noexcept:
        cdef Py_ssize_t term
        for term in range(self.terms.shape[0]):
            if self.tables[term].stop_count:
                return True
        return False

    cdef bint stop(self, double *change) noexcept:
        """Shorten each entry of a change that would run into a peak of capacity, to end in it.

        Newton's method would leap across such a peak and back for ever. From within, it converges.
        """
        cdef Py_ssize_t term, stage, site, k
        cdef const law_t *table
        cdef bint stopped = False
        cdef double now, low, high
        cdef double *entry
        for term in range(self.terms.shape[0]):
            table = &self.tables[term]
            for k in range(table.stop_count):
                low, high = table.stops[4 * k + 1], table.stops[4 * k + 2]
                for stage in range(self.step.stages):
                    for site in range(self.terms[term, FIRST], self.terms[term, END]):
                        if not self.free[site]:
                            continue
                        now = self.temperatures[stage * self.step.sites + site]
                        entry = change + stage * self.step.size + self.step.unknowns[site]
                        if now <= table.stops[4 * k] and now + entry[0] > low:
                            entry[0], stopped = low - now, True
                        elif now >= table.stops[4 * k + 3] and now + entry[0] < high:
                            entry[0], stopped = high - now, True
        return stopped

    cdef int cover(self, bint record) except -1:
        """Extend the tables that the temperatures have left, and tell whether any had to be.

        With ``record``, they also widen the range that each term has reached.
        """
        cdef Py_ssize_t term, stage, site
        cdef double low, high, value
        cdef bint extended = False
        for term in range(self.terms.shape[0]):
            if self.tables[term].is_identity:
                continue
            low, high = INFINITY, -INFINITY
            for stage in range(self.step.stages):
                for site in range(self.terms[term, FIRST], self.terms[term, END]):
                    value = self.temperatures[stage * self.step.sites + site]
                    low, high = min(low, value), max(high, value)
            if low < self.tables[term].low or high > self.tables[term].high:
                self.laws[term].cover(low, high)
                self.load(term)
                extended = True
            elif record:
                self.reached[term, 0] = min(self.reached[term, 0], low)
                self.reached[term, 1] = max(self.reached[term, 1], high)
                if not self.tables[term].is_tabulated:
                    for stage in range(self.step.stages):
                        self.laws[term].check(self.node + stage, as_array(
                            self.temperatures + stage * self.step.sites + self.terms[term, FIRST],
                            self.terms[term, END] - self.terms[term, FIRST],
                        ))
        return extended


cdef object as_array(const double *values, Py_ssize_t count):
    cdef double[::1] copy = np.empty(count)
    memcpy(&copy[0], values, count * sizeof(double))
    return np.asarray(copy)
