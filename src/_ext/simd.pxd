from libc.stdint cimport int32_t


cdef extern from "simd.h" nogil:
    enum:
        PANEL_WIDTH
        SPARE
        MOST_LANES

    ctypedef struct run_t:
        pass

    ctypedef struct factor_t:
        Py_ssize_t size, run_count, row_count, value_count
        const run_t *runs
        const int32_t *rows
        const double *values

    ctypedef struct symmetric_t:
        Py_ssize_t size
        const int32_t *starts
        const int32_t *rows
        const double *values
        const double *diagonal

    ctypedef struct loops_t:
        int lanes
        void (*forward)(const factor_t *, double *) noexcept nogil
        void (*backward)(const factor_t *, double *) noexcept nogil
        void (*multiply)(const symmetric_t *, const double *, double *) noexcept nogil
        void (*forward_lanes)(const factor_t *, double *) noexcept nogil
        void (*backward_lanes)(const factor_t *, double *) noexcept nogil
        void (*multiply_lanes)(const symmetric_t *, const double *, double *) noexcept nogil
        void (*interleave)(
            const double *, Py_ssize_t, int, const int32_t *, double *
        ) noexcept nogil
        void (*deinterleave)(
            const double *, Py_ssize_t, int, const int32_t *, double *
        ) noexcept nogil
        void (*three_term)(
            double *, const double *, const double *, Py_ssize_t, double *, double *
        ) noexcept nogil
        void (*add_product)(const double *, Py_ssize_t, const double *, double *) noexcept nogil
        double (*product_squares)(
            const double *, Py_ssize_t, Py_ssize_t, const double *, Py_ssize_t
        ) noexcept nogil

    const loops_t *find_loops(int variant)
    Py_ssize_t padded(Py_ssize_t height)
    Py_ssize_t panel_size(Py_ssize_t width, Py_ssize_t height)
    unsigned flush_subnormals()
    void restore_subnormals(unsigned mode)
