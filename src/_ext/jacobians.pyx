# Two ways to solve with the Jacobian of a step of the general model.

cdef enum:
    KEPT_DIRECTIONS = 10  # The iteration makes each direction orthogonal to so many earlier ones.
    STALE_ITERATIONS = 25  # After so many, it asks for a new factorisation.
    LOST_ITERATIONS = 60  # After so many, so is one from an earlier iterate of the same step.
    MOST_ITERATIONS = 300
    RATE_CHANGE = 4  # A factorisation serves steps that are longer or shorter by this factor.

# Lanes iterate together. One rests once its squared residual is below this share of its goal, as
# it would go on to fit rounding errors with huge directions.
cdef double AT_REST = 1e-6
cdef double SLIGHT_GROWTH = 0.25  # Growth below this share of storage cannot upset a step.
cdef double DEPENDENT = 1e-16  # An image that keeps only this share of its square is dropped.


cdef class Jacobian:
    """A matrix P that is near the Jacobian J, and an iteration that makes up the difference."""

    cdef const step_t *step
    cdef Memory memory
    cdef int variant
    cdef bint is_exact

    cdef int prepare(self, double rate) except -1:
        """Adapt P to the present slopes, for a step of about this rate. Return 0 if that fails."""
        raise NotImplementedError

    cdef int precondition(self, int variant, bint single, double *vector) except -1:
        """Multiply by the inverse of P, in place."""
        raise NotImplementedError

    cdef int improve(self, int variant, bint single, double *vector, const double *goals) except -1:
        """Turn P^-1 b into J^-1 b, until each lane's squared residual is within its goal.

        The result is 1 on success, 0 on failure, and 2 if the caller must begin again.
        """
        return 1

    cdef int is_stable(self, Sites sites, double *work) except -1:
        """Tell whether an Euler step is short enough for heat that grows with the temperature.

        If not, its solution has the wrong sign. A steady state is a step without end.
        """
        raise NotImplementedError

    cdef void end_step(self) noexcept:
        pass


cdef class BandJacobian(Jacobian):
    """P is J itself, which a narrow band makes cheap to factorise."""

    cdef band_t band
    cdef bint is_positive

    def __init__(self, Sites sites, Py_ssize_t reach, positions, int variant):
        cdef Py_ssize_t area = MOST_STAGES * MOST_STAGES
        self.step, self.memory, self.variant, self.is_exact = &sites.step, Memory(), variant, True
        self.memory.arrays.append(sites)
        self.band = band_t(
            reach, self.memory.integers(positions),
            self.memory.zeros(area * sites.step.size * (2 * reach + 1)),
            self.memory.zeros(area * sites.step.stored),
        )

    cdef int prepare(self, double rate) except -1:
        self.is_positive = find_step_loops(self.variant, True).band_factorise(self.step, &self.band)
        return 1

    cdef int is_stable(self, Sites sites, double *work) except -1:
        return self.is_positive

    cdef int precondition(self, int variant, bint single, double *vector) except -1:
        find_step_loops(variant, single).band_solve(self.step, &self.band, vector)
        return 0


cdef class KeptJacobian(Jacobian):
    """P comes from one sparse factorisation F of rate C + K, which serves many steps.

    Its columns are scaled to follow the Jacobian's diagonal. For several stages with the matrix D,
    P^-1 = F^-1 (1 + (rate D^-1 - 1) rate C F^-1), which is exact where either C or K dominates.
    The iteration is that of generalised conjugate residuals. ``factorise`` is called with the rate
    and the sites' weights, and returns what ``trrbml.models.general.kept`` describes.
    """

    cdef object factorise
    cdef Memory kept
    cdef Factor lower, upper
    cdef sparse_t storage
    cdef const int32_t *across
    cdef const double *pivots
    cdef const double *own_weights
    cdef double *first_scales
    cdef double *scales
    cdef double *blend
    cdef double *work
    cdef double *mixed
    cdef double *sweeps
    cdef double *residual
    cdef double *directions
    cdef double *site_values
    cdef double *first_weights
    cdef double rate, wanted_rate, cost, waste, used, least_used
    cdef bint is_fresh
    cdef readonly Py_ssize_t factorisations, solves

    def __init__(self, Sites sites, own_weights, factorise, int stages, int lanes, int variant):
        cdef Memory memory = Memory()
        cdef Py_ssize_t size = sites.step.size, length = stages * size * lanes
        memory.arrays.append(sites)
        self.step, self.memory, self.variant = &sites.step, memory, variant
        self.factorise = factorise
        self.own_weights = memory.doubles(own_weights)
        self.scales, self.first_scales = memory.zeros(size), memory.zeros(size)
        self.blend = memory.zeros(MOST_STAGES * MOST_STAGES)
        self.work, self.mixed = memory.zeros(length), memory.zeros(length)
        self.residual = memory.zeros(length)
        self.directions = memory.zeros(2 * KEPT_DIRECTIONS * length)
        self.sweeps = memory.zeros(2 * MOST_LANES * (size + SPARE))
        self.site_values = memory.zeros(stages * sites.step.sites * lanes)
        self.first_weights = memory.zeros(sites.step.sites)

    cdef int prepare(self, double rate) except -1:
        cdef Py_ssize_t i, stages = self.step.stages
        self.wanted_rate = rate
        if (
            self.lower is None or self.waste > self.cost
            or rate > RATE_CHANGE * self.rate or self.rate > RATE_CHANGE * rate
        ) and not self.refactorise():
            return 0
        self.diagonal(self.scales)
        for i in range(self.step.size):
            self.scales[i] = self.first_scales[i] / self.scales[i] if self.scales[i] > 0 else 1
        if stages > 1:
            memcpy(self.blend, self.step.derivative, stages * stages * sizeof(double))
            invert_block(stages, self.blend)
            for i in range(stages * stages):
                self.blend[i] = self.rate * (self.rate * self.blend[i] - (i % (stages + 1) == 0))
        return 1

    cdef void weights(self, double *out) noexcept:
        """Average each site's slope over the stages. That of a stored site includes its scale."""
        cdef const step_t *step = self.step
        cdef Py_ssize_t i, stage
        cdef double share = 1.0 / step.stages
        memset(out, 0, step.sites * sizeof(double))
        for stage in range(step.stages):
            for i in range(step.stored):
                out[i] += share * step.slopes[stage * step.sites + i] * (
                    step.scales[stage * step.stored + i]
                )
            for i in range(step.stored, step.sites):
                out[i] += share * step.slopes[stage * step.sites + i]

    cdef void diagonal(self, double *out) noexcept:
        cdef Py_ssize_t i
        self.weights(self.site_values)
        memset(out, 0, self.step.size * sizeof(double))
        for i in range(self.step.sites):
            out[self.step.unknowns[i]] += (self.rate if i < self.step.stored else 1) * max(
                self.own_weights[i] * self.site_values[i], 0.0
            )

    cdef bint has_moved(self) noexcept:
        """Tell whether the slopes differ from those that were factorised."""
        self.weights(self.site_values)
        return memcmp(self.site_values, self.first_weights, self.step.sites * sizeof(double)) != 0

    cdef int refactorise(self) except -1:
        cdef Py_ssize_t i
        cdef const double *columns
        self.weights(self.first_weights)
        found = self.factorise(self.wanted_rate, as_array(self.first_weights, self.step.sites))
        if found is None:
            return 0
        self.kept, self.rate, self.is_fresh = Memory(), self.wanted_rate, True
        self.lower, self.upper, self.cost = found.lower, found.upper, found.cost
        self.across, self.pivots = NULL, NULL
        if found.across is not None:
            self.across = self.kept.integers(found.across)
            self.pivots = self.kept.doubles(found.pivots)
        self.storage, columns = self.kept.sparse(found.storage), self.kept.doubles(found.columns)
        self.diagonal(self.first_scales)
        for i in range(self.step.size):
            self.first_scales[i] = (self.first_scales[i] or 1) / columns[i]
        self.waste, self.least_used, self.used = 0, INFINITY, 0
        self.factorisations += 1
        return 1

    cdef int is_stable(self, Sites sites, double *work) except -1:
        """If G is the growth in J, then J^-1 G 1 is positive if so, and else partly below -1."""
        cdef const step_loops_t *loops = find_step_loops(self.variant, True)
        cdef Py_ssize_t i, size = self.step.size
        cdef double goal
        cdef int outcome = 2
        if not sites.growth(self.site_values) or self.growth_is_slight(work):
            return 1
        while outcome == 2:
            sites.growth(self.site_values)
            loops.product(&self.step.matrix, 0, size, 1, self.site_values, work)
            self.precondition(self.variant, True, work)
            loops.dot(size, work, work, &goal)
            goal *= 1e-8
            outcome = self.improve(self.variant, True, work, &goal)
        for i in range(size):
            if work[i] < -1:
                return 0
        return outcome

    cdef bint growth_is_slight(self, double *work) noexcept:
        """Compare the growth in ``site_values`` with storage, on the Jacobian's diagonal."""
        cdef const step_t *step = self.step
        cdef Py_ssize_t i
        cdef double share = SLIGHT_GROWTH * self.wanted_rate
        memset(work, 0, step.size * sizeof(double))
        for i in range(step.sites):
            work[step.unknowns[i]] += self.own_weights[i] * (
                share * step.scales[i] * step.slopes[i] if i < step.stored else -self.site_values[i]
            )
        for i in range(step.size):
            if work[i] < 0:
                return False
        return True

    cdef void end_step(self) noexcept:
        """Factorise anew once the solves beyond the best step's have cost as much as that would."""
        self.least_used = min(self.least_used, self.used)
        self.waste += max(self.used - 1.25 * self.least_used - 1, 0.0)
        self.used, self.is_fresh = 0, False

    cdef int precondition(self, int variant, bint single, double *vector) except -1:
        cdef const step_loops_t *loops = find_step_loops(variant, single)
        cdef Py_ssize_t i, j, stages = self.step.stages, size = self.step.size
        cdef Py_ssize_t length = size * loops.lanes
        cdef double factors[MOST_LANES]
        with nogil:
            if stages > 1:
                self.solve(variant, single, vector, self.work, NULL)
                for j in range(stages):
                    loops.product(&self.storage, 0, size, 1, self.work + j * length, self.mixed)
                    for i in range(stages):
                        fill(factors, MOST_LANES, self.blend[i * stages + j])
                        loops.add(size, factors, self.mixed, vector + i * length)
            self.solve(variant, single, vector, vector, self.scales)
        return 0

    cdef void solve(
        self, int variant, bint single, const double *given, double *out, const double *scales
    ) noexcept nogil:
        """Solve with F for each stage. Those of a single vector share the lanes."""
        cdef const step_loops_t *loops = find_step_loops(variant, single)
        cdef Py_ssize_t stage, stages = self.step.stages, size = self.step.size
        cdef const int32_t *into = &self.lower.place[0]
        cdef const int32_t *back = &self.upper.place[0]
        cdef const double *found
        if single and stages > 1 and variant > 0:
            find_loops(1).interleave(given, size, stages, into, self.sweeps)
            find_loops(1).deinterleave(self.substitute(1, False), size, stages, back, out)
            for stage in range(stages if scales else 0):
                loops.permute(size, NULL, NULL, scales, out + stage * size, out + stage * size)
            return
        for stage in range(stages):
            loops.permute(size, into, NULL, NULL, given + stage * size * loops.lanes, self.sweeps)
            found = self.substitute(variant, single)
            loops.permute(size, NULL, back, scales, found, out + stage * size * loops.lanes)

    cdef double *substitute(self, int variant, bint single) noexcept nogil:
        cdef const loops_t *loops = find_loops(variant)
        cdef Py_ssize_t size = self.step.size, lanes = 1 if single else loops.lanes
        cdef double *x = self.sweeps
        cdef double *y = x + MOST_LANES * (size + SPARE)
        memset(x + lanes * size, 0, lanes * SPARE * sizeof(double))
        (loops.forward if single else loops.forward_lanes)(&self.lower.data, x)
        if self.across:
            find_step_loops(variant, single).permute(size, NULL, self.across, self.pivots, x, y)
            x = y
        memset(x + lanes * size, 0, lanes * SPARE * sizeof(double))
        (loops.backward if single else loops.backward_lanes)(&self.upper.data, x)
        self.used += 1
        self.solves += 1
        return x

    cdef int improve(self, int variant, bint single, double *vector, const double *goals) except -1:
        cdef const step_loops_t *loops = find_step_loops(variant, single)
        cdef Py_ssize_t count = self.step.stages * self.step.size, length = count * loops.lanes
        cdef Py_ssize_t done, k, lane, stage
        cdef double found[MOST_LANES]
        cdef double removed[MOST_LANES]
        cdef bint rests[MOST_LANES]
        cdef double norms[KEPT_DIRECTIONS][MOST_LANES]
        cdef double *residual = self.residual
        cdef double *direction
        cdef double *image
        cdef bint converged
        memcpy(residual, vector, length * sizeof(double))
        memset(vector, 0, length * sizeof(double))
        for done in range(MOST_ITERATIONS):
            loops.dot(count, residual, residual, found)
            converged = True
            for lane in range(loops.lanes):
                if not isfinite(found[lane]):
                    return 0
                converged &= found[lane] <= goals[lane]
                rests[lane], removed[lane] = found[lane] <= AT_REST * goals[lane], 0
            if converged:  # One more step of the plain iteration is free.
                fill(found, MOST_LANES, 1)
                loops.add(count, found, residual, vector)
                return 1
            if (done == STALE_ITERATIONS and not self.is_fresh) or (
                done == LOST_ITERATIONS and self.has_moved()
            ):
                return 2 if self.refactorise() and self.prepare(self.wanted_rate) else 0
            direction = self.directions + 2 * (done % KEPT_DIRECTIONS) * length
            image = direction + length
            memcpy(direction, residual, length * sizeof(double))
            loops.spread(self.step, direction, False, self.site_values)
            loops.rates(self.step, self.site_values, NULL, self.site_values)
            for stage in range(self.step.stages):
                loops.product(
                    &self.step.matrix, 0, self.step.size, 1,
                    self.site_values + stage * self.step.sites * loops.lanes,
                    image + stage * self.step.size * loops.lanes,
                )
            self.precondition(variant, single, image)
            for k in range(min(done, KEPT_DIRECTIONS)):
                if k != done % KEPT_DIRECTIONS:
                    loops.dot(count, image, self.directions + (2 * k + 1) * length, found)
                    divide(found, norms[k], loops.lanes, -1)
                    for lane in range(loops.lanes):
                        removed[lane] += found[lane] * found[lane] * norms[k][lane]
                    loops.add(count, found, self.directions + 2 * k * length, direction)
                    loops.add(count, found, self.directions + (2 * k + 1) * length, image)
            loops.dot(count, image, image, norms[done % KEPT_DIRECTIONS])
            for lane in range(loops.lanes):
                if rests[lane] or norms[done % KEPT_DIRECTIONS][lane] < DEPENDENT * removed[lane]:
                    norms[done % KEPT_DIRECTIONS][lane] = 0
            loops.dot(count, image, residual, found)
            divide(found, norms[done % KEPT_DIRECTIONS], loops.lanes, 1)
            loops.add(count, found, direction, vector)
            for lane in range(loops.lanes):
                found[lane] = -found[lane]
            loops.add(count, found, image, residual)
            PyErr_CheckSignals()
        return 0


cdef void fill(double *values, Py_ssize_t count, double value) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        values[i] = value


cdef void divide(double *values, const double *by, Py_ssize_t count, double sign) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        values[i] = sign * values[i] / by[i] if by[i] > 0 else 0
