# The derivatives of the general model's states and outputs by the parameters, a block of lanes at
# a time. They solve the linearised equations of each step that the state has just taken.

cdef enum:
    REMEMBERED = 3  # A first guess extrapolates so many earlier values.


cdef void extrapolate(
    const double *weights, const double *earlier, Py_ssize_t stages, Py_ssize_t length, double *out
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double a, b, c
    for _ in range(stages):
        a, b, c = weights[0], weights[1], weights[2]
        for i in range(length):
            out[i] = a * earlier[i] + b * earlier[length + i] + c * earlier[2 * length + i]
        weights, out = weights + REMEMBERED, out + length


cdef void remember(
    const double *latest, Py_ssize_t stages, Py_ssize_t length, double *earlier
) noexcept nogil:
    """Append the stages to the earlier values, and drop the oldest."""
    cdef Py_ssize_t new = min(stages, REMEMBERED), kept = REMEMBERED - new
    memmove(earlier, earlier + new * length, kept * length * sizeof(double))
    memcpy(earlier + kept * length, latest + (stages - new) * length, new * length * sizeof(double))


cdef class Tangents:
    """Fills ``out[output, node, parameter]``, whose last axis is a multiple of the lanes.

    A coefficient's derivatives are a row of ``steady``, unless ``rows`` gives it one in each node
    of ``varying``. No parameter of a block acts before that block's node in ``begins``. ``start``
    is added to the derivatives of the initial state.
    """

    cdef Sites sites
    cdef Jacobian jacobian
    cdef Memory memory
    cdef const step_loops_t *loops
    cdef int variant
    cdef double tolerance
    cdef const double[:, ::1] steady
    cdef const double[:, :, ::1] varying
    cdef double[:, :, ::1] out
    cdef const int32_t *rows
    cdef const int32_t *begins
    cdef const double *start
    cdef const int32_t *partial_sites
    cdef const int32_t *partial_coefficients
    cdef Py_ssize_t blocks, before_rates
    cdef double *earlier
    cdef double *old
    cdef double *largest
    cdef double *slopes
    cdef double *state
    cdef double *change
    cdef double *values
    cdef double *rates
    cdef double *seen

    def __init__(
        self, Sites sites, Jacobian jacobian, layout, derivatives, start, out, int stages,
        double tolerance, int variant,
    ):
        cdef Memory memory = Memory()
        self.sites, self.jacobian, self.memory, self.out = sites, jacobian, memory, out
        self.loops, self.variant = find_step_loops(variant, False), variant
        self.steady, self.varying = derivatives.steady, derivatives.varying
        self.rows = memory.integers(derivatives.rows)
        self.begins = memory.integers(derivatives.begins)
        self.start, self.tolerance = memory.doubles(start), tolerance
        self.partial_sites = memory.integers(layout.partial_sites)
        self.partial_coefficients = memory.integers(layout.partial_coefficients)
        cdef Py_ssize_t lanes = self.loops.lanes, width = self.out.shape[2]
        self.blocks, self.before_rates = width // lanes, layout.before_rates
        self.earlier = memory.zeros(REMEMBERED * sites.step.size * width)
        self.old, self.largest = memory.zeros(sites.step.stored * width), memory.zeros(width)
        self.slopes = memory.zeros(stages * self.steady.shape[0] * lanes)
        self.state = memory.zeros(stages * sites.step.size * lanes)
        self.change = memory.zeros(stages * sites.step.size * lanes)
        self.values = memory.zeros(stages * sites.step.sites * lanes)
        self.rates = memory.zeros(stages * sites.step.sites * lanes)
        self.seen = memory.zeros(sites.step.outputs * lanes)

    cdef int advance(self, const double *weights, bint solving) except -1:
        """Take the step for all blocks. The result is 0 if the iteration fails."""
        cdef const step_t *step = &self.sites.step
        cdef Py_ssize_t block, stage, i, lanes = self.loops.lanes, length = step.size * lanes
        cdef double *earlier
        cdef double *old
        for block in range(self.blocks):
            if self.sites.node + step.stages <= self.begins[block]:
                continue
            earlier = self.earlier + block * REMEMBERED * length
            old = self.old + block * step.stored * lanes
            self.gather(block)
            memset(self.values, 0, step.stages * step.sites * lanes * sizeof(double))
            self.add_partials(0, self.before_rates, self.values)
            if self.jacobian.is_exact:
                memset(self.state, 0, step.stages * length * sizeof(double))
            else:
                extrapolate(weights, earlier, step.stages, length, self.state)
                self.loops.spread(step, self.state, True, self.values)
            if solving and not self.correct(block, old):
                return 0
            if self.sites.node == 0:
                for i in range(length):
                    self.change[i] = self.start[block * lanes + i % lanes]
                self.move()
            self.find_rates(old)
            for stage in range(step.stages):
                self.loops.product(
                    &step.matrix, step.size, step.outputs, 1,
                    self.rates + stage * step.sites * lanes, self.seen,
                )
                for i in range(step.outputs):
                    memcpy(
                        &self.out[i, self.sites.node + stage, block * lanes], self.seen + i * lanes,
                        lanes * sizeof(double),
                    )
            memcpy(
                old, self.values + (step.stages - 1) * step.sites * lanes,
                step.stored * lanes * sizeof(double),
            )
            if not self.jacobian.is_exact:
                remember(self.state, step.stages, length, earlier)
        return 1

    cdef int correct(self, Py_ssize_t block, const double *old) except -1:
        cdef const step_t *step = &self.sites.step
        cdef Py_ssize_t stage, lane, lanes = self.loops.lanes, count = step.stages * step.size
        cdef double goals[MOST_LANES]
        cdef double squares[MOST_LANES]
        cdef double *largest = self.largest + block * lanes
        cdef int outcome = 2
        self.find_rates(old)
        while outcome == 2:
            for stage in range(step.stages):
                self.loops.product(
                    &step.matrix, 0, step.size, -1, self.rates + stage * step.sites * lanes,
                    self.change + stage * step.size * lanes,
                )
            self.jacobian.precondition(self.variant, False, self.change)
            if self.jacobian.is_exact:
                break
            self.loops.dot(count, self.state, self.state, squares)
            self.loops.dot(count, self.change, self.change, goals)
            for lane in range(lanes):
                largest[lane] = max(largest[lane], squares[lane])
                goals[lane] = self.tolerance**2 * max(largest[lane], goals[lane])
            outcome = self.jacobian.improve(self.variant, False, self.change, goals)
        self.move()
        return outcome

    cdef void move(self) noexcept:
        cdef const step_t *step = &self.sites.step
        cdef double ones[MOST_LANES]
        fill(ones, MOST_LANES, 1)
        self.loops.add(step.stages * step.size, ones, self.change, self.state)
        self.loops.spread(step, self.change, True, self.values)

    cdef void find_rates(self, const double *old) noexcept:
        self.loops.rates(&self.sites.step, self.values, old, self.rates)
        self.add_partials(self.before_rates, self.sites.partial_count, self.rates)

    cdef void add_partials(self, Py_ssize_t first, Py_ssize_t end, double *out) noexcept:
        cdef Py_ssize_t stage, lanes = self.loops.lanes
        for stage in range(self.sites.step.stages):
            self.loops.scatter(
                end - first, self.partial_sites + first, self.partial_coefficients + first,
                self.sites.partials + stage * self.sites.partial_count + first,
                self.slopes + stage * self.steady.shape[0] * lanes,
                out + stage * self.sites.step.sites * lanes,
            )

    cdef void gather(self, Py_ssize_t block) noexcept:
        """Collect the coefficients' derivatives for the stages."""
        cdef Py_ssize_t stage, i, lanes = self.loops.lanes, count = self.steady.shape[0]
        for stage in range(self.sites.step.stages):
            for i in range(count):
                memcpy(
                    self.slopes + (stage * count + i) * lanes,
                    &self.steady[i, block * lanes] if self.rows[i] < 0
                    else &self.varying[self.sites.node + stage, self.rows[i], block * lanes],
                    lanes * sizeof(double),
                )
