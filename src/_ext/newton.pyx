# The time loop of the general model: Radau IIA collocation, with Newton's method in each step.
#
# Node 0 is the start, and each step adds a node for each of its stages.

cdef enum:
    NEWTON_ITERATIONS = 40
    STOPPED_ITERATIONS = 150  # A melting front moves by about a node in each of these.
    MOST_PARTS = 20000  # A step that is cut has at most so many parts.

cdef double SHORTEST_PART = 1e-13  # This is a share of the step.
# Euler's method runs away too early. So in a step of higher order, a part lasts at most this share
# of its stage while heat grows with the temperature.
cdef double GROWING_PART = 1.0 / 64
cdef double FAST = 0.02  # While corrections fall by this factor, P is good enough.
cdef double LEAST_DAMPING = 1e-6
# Corrections that no longer fall are rounding errors, once they are below this share of the state.
cdef double ROUNDING = 1e-7, SHARP_ROUNDING = 1e-10
cdef double LEVEL_ROUNDING = 1e-15


cdef class Stepper:
    """Solves a run, and fills ``outputs`` and any ``states`` with a row for each node.

    A step on which Newton's method fails is cut into implicit Euler steps. Their result is the
    guess for another try, so that the solution is still the scheme's own, and smooth in the
    parameters. Only if that fails too do the parts stand. ``cuts`` records 1 or 2 for these cases.
    ``level`` is the size of the temperature that a state of zero stands for.
    """

    cdef Sites sites
    cdef Jacobian jacobian
    cdef Tangents tangents
    cdef Memory memory
    cdef const step_loops_t *loops
    cdef const double[::1] lengths, points, shares
    cdef const double[:, ::1] derivative
    cdef double[:, ::1] outputs, states
    cdef int32_t[::1] cuts
    cdef int variant
    cdef bint is_linear, has_stops
    cdef double tolerance, level, rate, unit_rate
    cdef double *state
    cdef double *trial
    cdef double *correction
    cdef double *next_correction
    cdef double *rates
    cdef double *old
    cdef double *earlier
    cdef double *part_state
    cdef double *part_old
    cdef double *guess
    cdef double times[REMEMBERED]
    cdef double weights[REMEMBERED * MOST_STAGES]
    cdef Py_ssize_t remembered
    cdef readonly double amplitude
    cdef readonly Py_ssize_t iterations

    def __init__(
        self, Sites sites, Jacobian jacobian, Tangents tangents, rule, outputs, states, cuts,
        double tolerance, double level, int variant,
    ):
        cdef Memory memory = Memory()
        cdef Py_ssize_t size = sites.step.size, length = len(rule.points) * size
        self.sites, self.jacobian, self.tangents, self.memory = sites, jacobian, tangents, memory
        self.loops, self.variant = find_step_loops(variant, True), variant
        self.lengths, self.points, self.shares = rule.lengths, rule.points, rule.weights
        self.derivative, self.unit_rate = rule.derivative, rule.rate
        self.outputs, self.states, self.cuts = outputs, states, cuts
        self.tolerance, self.level = tolerance, level
        self.is_linear = not any(sites.laws)
        self.state, self.trial = memory.zeros(length), memory.zeros(length)
        self.correction, self.next_correction = memory.zeros(length), memory.zeros(length)
        self.rates = memory.zeros(len(rule.points) * sites.step.sites)
        self.old, self.part_old = memory.zeros(sites.step.stored), memory.zeros(sites.step.stored)
        self.earlier, self.guess = memory.zeros(REMEMBERED * size), memory.zeros(length)
        self.part_state = memory.zeros(size)

    def run(self, bint steady, int known):
        """Return the number of nodes that were solved, which are all unless a step failed.

        With ``known`` 1, ``states`` and ``cuts`` are those of a rougher solve, and with 2 of one
        that is accurate enough.
        """
        cdef unsigned mode = flush_subnormals()
        try:
            return self.all_steps(steady, known)
        finally:
            restore_subnormals(mode)

    cdef Py_ssize_t all_steps(self, bint steady, int known) except -1:
        cdef Py_ssize_t cell, stage, node
        cdef Py_ssize_t stages = self.points.shape[0], size = self.sites.step.size
        cdef double time = 0, length
        if known:
            memcpy(self.state, &self.states[0, 0], size * sizeof(double))
        if not self.start(steady):
            return 0
        for cell in range(self.lengths.shape[0]):
            node, length = 1 + cell * stages, self.lengths[cell]
            self.predict(time, length)
            if known:
                memcpy(self.state, &self.states[node, 0], stages * size * sizeof(double))
            if not self.whole_step(cell, node, known):
                return node
            if self.states is not None:
                memcpy(&self.states[node, 0], self.state, stages * size * sizeof(double))
            remember(self.state, stages, size, self.earlier)
            for stage in range(stages):
                self.times[0], self.times[1] = self.times[1], self.times[2]
                self.times[2] = time + length * self.points[stage]
            self.remembered, time = self.remembered + stages, time + length
            self.jacobian.end_step()
            if size > 100 or cell % 64 == 0:
                with nogil:  # Other threads get their turn.
                    pass
                PyErr_CheckSignals()
        return 1 + self.lengths.shape[0] * stages

    cdef int start(self, bint steady) except -1:
        cdef Py_ssize_t size = self.sites.step.size
        self.euler_step(0, 0)
        self.sites.evaluate(self.state)
        while self.sites.cover(False):
            self.sites.evaluate(self.state)
        self.has_stops = self.sites.has_stops()
        if steady and not (self.solve() or self.relax()):
            return 0
        memset(self.weights, 0, sizeof(self.weights))
        if not self.accept(steady):
            return 0
        remember(self.state, 1, size, self.earlier)
        if self.states is not None:
            memcpy(&self.states[0, 0], self.state, size * sizeof(double))
        return 1

    cdef int relax(self) except -1:
        """Approach a steady state by ever longer steps, and try Newton's method from each."""
        cdef Py_ssize_t size = self.sites.step.size
        cdef double length = self.lengths[0]
        memset(self.part_state, 0, size * sizeof(double))
        self.sites.evaluate(self.part_state)
        self.keep_heat()
        for _ in range(NEWTON_ITERATIONS * 5):
            memcpy(self.state, self.part_state, size * sizeof(double))
            self.euler_step(0, 1 / length)
            if not self.solve():
                length /= 4
                continue
            self.keep_heat()
            memcpy(self.part_state, self.state, size * sizeof(double))
            self.euler_step(0, 0)
            if self.solve():
                return 1
            length *= 3
        return 0

    cdef void predict(self, double time, double length) noexcept:
        """Extrapolate the latest nodes, but not the start, after which the state may jump."""
        cdef Py_ssize_t stage, i, j, stages = self.points.shape[0]
        cdef Py_ssize_t used = 1 if self.has_stops else max(min(self.remembered, REMEMBERED), 1)
        cdef Py_ssize_t first = REMEMBERED - used
        cdef double weight, at
        for stage in range(stages):
            at = time + length * self.points[stage]
            for i in range(REMEMBERED):
                weight = i >= first
                for j in range(first, REMEMBERED if weight else 0):
                    if j != i:
                        weight *= (at - self.times[j]) / (self.times[i] - self.times[j])
                self.weights[REMEMBERED * stage + i] = weight
        extrapolate(self.weights, self.earlier, stages, self.sites.step.size, self.state)

    cdef int whole_step(self, Py_ssize_t cell, Py_ssize_t node, int known) except -1:
        cdef Py_ssize_t stage, stages = self.points.shape[0], size = self.sites.step.size
        cdef const double *before = self.earlier + (REMEMBERED - 1) * size
        if self.cuts[cell] < 2:
            self.radau_step(node, self.lengths[cell])
            if known == 2:
                self.sites.evaluate(self.state)
                return self.accept(True)
            if self.solve():
                return self.accept(True)
            for stage in range(stages):  # The extrapolation may have been to blame.
                memcpy(self.state + stage * size, before, size * sizeof(double))
            if not self.has_stops and self.solve():
                return self.accept(True)
            self.cuts[cell] = 1
            memcpy(self.part_old, self.old, self.sites.step.stored * sizeof(double))
            if not self.in_parts(node, self.lengths[cell], False):
                return 0
            memcpy(self.old, self.part_old, self.sites.step.stored * sizeof(double))
            self.radau_step(node, self.lengths[cell])
            if self.solve():
                return self.accept(True)
        self.cuts[cell] = 2
        return self.in_parts(node, self.lengths[cell], True)

    cdef int in_parts(self, Py_ssize_t node, double length, bint standing) except -1:
        """Reach each stage by Euler steps that last its quadrature weight, which loses no heat."""
        cdef Py_ssize_t stage, parts = 0, stages = self.points.shape[0], size = self.sites.step.size
        cdef double left, part
        memcpy(self.part_state, self.earlier + (REMEMBERED - 1) * size, size * sizeof(double))
        memset(self.weights, 0, sizeof(self.weights))
        for stage in range(stages):
            left, part = 1, 0.5 if stages == 1 else 1
            while left > 0:
                memcpy(self.state, self.part_state, size * sizeof(double))
                if stages > 1 and part > GROWING_PART and self.grows(node + stage):
                    part = GROWING_PART
                part, parts = min(part, left), parts + 1
                if part < SHORTEST_PART or parts > MOST_PARTS:
                    return 0
                self.euler_step(node + stage, 1 / (part * length * self.shares[stage]))
                if not self.solve():
                    part /= 4
                    continue
                if standing:
                    if not self.accept(True):
                        return 0
                else:
                    self.sites.cover(True)
                    self.keep_heat()
                memcpy(self.part_state, self.state, size * sizeof(double))
                left, part = left - part, 2 * part
                PyErr_CheckSignals()
            memcpy(self.guess + stage * size, self.state, size * sizeof(double))
        memcpy(self.state, self.guess, stages * size * sizeof(double))
        return 1

    cdef int grows(self, Py_ssize_t node) except -1:
        """Tell whether any law's heat grows with the temperature at ``state``."""
        self.euler_step(node, 0)
        self.sites.evaluate(self.state)
        return self.sites.growth(self.rates)

    cdef void euler_step(self, Py_ssize_t node, double rate) noexcept:
        self.sites.node, self.sites.step.stages, self.rate = node, 1, rate
        self.sites.step.derivative[0] = rate

    cdef void radau_step(self, Py_ssize_t node, double length) noexcept:
        cdef Py_ssize_t i, stages = self.points.shape[0]
        self.sites.node, self.sites.step.stages, self.rate = node, stages, self.unit_rate / length
        for i in range(stages * stages):
            self.sites.step.derivative[i] = self.derivative[i // stages, i % stages] / length

    cdef void keep_heat(self) noexcept:
        cdef const step_t *step = &self.sites.step
        cdef const double *last = self.sites.values + (step.stages - 1) * step.sites
        memcpy(self.old, last, step.stored * sizeof(double))

    cdef int accept(self, bint solved) except -1:
        """Record the outputs of the state that was last evaluated, and advance the tangents."""
        cdef const step_t *step = &self.sites.step
        cdef Py_ssize_t stage
        self.sites.cover(True)
        self.note_range()
        self.loops.rates(step, self.sites.values, self.old, self.rates)
        for stage in range(step.stages):
            self.loops.product(
                &step.matrix, step.size, step.outputs, 1, self.rates + stage * step.sites,
                &self.outputs[self.sites.node + stage, 0],
            )
        if self.tangents is not None:
            self.sites.differentiate(self.old)
            if solved and not self.jacobian.prepare(self.rate):
                return 0
            if not self.tangents.advance(self.weights, solved):
                return 0
        self.keep_heat()
        return 1

    cdef void note_range(self) noexcept:
        cdef double *reached = &self.sites.reached[self.sites.terms.shape[0], 0]
        cdef double low = reached[0], high = reached[1]
        cdef Py_ssize_t i
        for i in range(self.sites.step.stages * self.sites.step.size):
            low, high = min(low, self.state[i]), max(high, self.state[i])
        reached[0], reached[1], self.amplitude = low, high, max(-low, high)

    cdef int solve(self) except -1:
        """Solve the step from the guess in ``state``, on tables that cover the solution."""
        while self.newton():
            if not self.sites.cover(False):
                if self.is_linear or self.sites.step.stages > 1:
                    return 1
                return self.jacobian.is_stable(self.sites, self.correction)
            self.has_stops = self.sites.has_stops()
        return 0

    cdef int newton(self) except -1:
        """Damp each correction until the next is smaller, which needs no scale for the residual."""
        cdef Py_ssize_t i, length = self.sites.step.stages * self.sites.step.size
        cdef double size = 0, new_size = 0, damping, scale, goal, rounding
        cdef bint is_new = True, stopped
        cdef int outcome
        self.sites.evaluate(self.state)
        for _ in range(STOPPED_ITERATIONS if self.has_stops else NEWTON_ITERATIONS):
            self.iterations += 1
            if is_new:
                if not self.jacobian.prepare(self.rate):
                    return 0
                size = self.find_correction(self.correction)
            if not isfinite(size):
                return 0
            scale = max(self.amplitude, largest(self.state, length))
            goal = self.tolerance * scale + LEVEL_ROUNDING * self.level
            if size <= goal:
                return self.finish()
            if (outcome := self.improve(size, goal, max(scale, size))) == 0:
                return 0
            if outcome == 2:
                is_new = True
                continue
            if self.is_linear and not self.jacobian.is_exact and size <= scale:
                self.finish()
                return self.tangents is None or self.sites.evaluate(self.state) == 0
            stopped, damping = self.has_stops and self.sites.stop(self.correction), 1
            # In a peak of capacity, a small correction may stand for much heat.
            rounding = goal + (SHARP_ROUNDING if self.has_stops else ROUNDING) * scale
            while True:
                for i in range(length):
                    self.trial[i] = self.state[i] + damping * self.correction[i]
                self.sites.evaluate(self.trial)
                new_size = self.find_correction(self.next_correction)
                if new_size <= max((1 - damping / 4) * size, rounding) or not is_new:
                    break
                if stopped and isfinite(new_size):
                    break
                if (damping := damping / 2) < LEAST_DAMPING:
                    return 0
            if not (is_new or new_size < size):
                self.sites.evaluate(self.state)
                is_new = True
                continue
            self.state, self.trial = self.trial, self.state
            self.correction, self.next_correction = self.next_correction, self.correction
            if is_new and not stopped and size / 2 < new_size <= rounding:
                return 1
            is_new = self.has_stops or damping < 1 or new_size > max(FAST * size, goal)
            size = new_size
        return 0

    cdef int improve(self, double size, double goal, double scale) except -1:
        """Solve the linear equations about as well as they describe the step."""
        cdef Py_ssize_t length = self.sites.step.stages * self.sites.step.size
        cdef double squares, share = goal / size
        if self.jacobian.is_exact:
            return 1
        if not self.is_linear:
            share = max(share, 1e-3 if self.has_stops else min(size / scale, 0.03))
        self.loops.dot(length, self.correction, self.correction, &squares)
        squares *= max(share, 1e-14)**2
        return self.jacobian.improve(self.variant, True, self.correction, &squares)

    cdef int finish(self) except -1:
        """Apply the last correction, which is so small that the terms may follow it linearly."""
        cdef double one = 1
        cdef Py_ssize_t length = self.sites.step.stages * self.sites.step.size
        self.loops.add(length, &one, self.correction, self.state)
        self.loops.spread(&self.sites.step, self.correction, True, self.sites.values)
        return 1

    cdef double find_correction(self, double *out) except? -1:
        """Write -P^-1 times the residual, and return its largest entry."""
        cdef const step_t *step = &self.sites.step
        cdef Py_ssize_t stage
        self.loops.rates(step, self.sites.values, self.old, self.rates)
        for stage in range(step.stages):
            self.loops.product(
                &step.matrix, 0, step.size, -1, self.rates + stage * step.sites,
                out + stage * step.size,
            )
        self.jacobian.precondition(self.variant, True, out)
        return largest(out, step.stages * step.size)


cdef double largest(const double *values, Py_ssize_t count) noexcept nogil:
    """Return the largest absolute value, or infinity if any is not finite."""
    cdef Py_ssize_t i
    cdef double most = 0, total = 0
    for i in range(count):
        most = max(most, fabs(values[i]))
        total += values[i]
    return most if isfinite(total) else INFINITY
