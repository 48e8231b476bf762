from libc.stdint cimport int32_t


cdef extern from "balance.h" nogil:
    enum:
        MOST_STAGES

    ctypedef struct sparse_t:
        const int32_t *starts
        const int32_t *columns
        const double *values

    ctypedef struct step_t:
        int stages
        Py_ssize_t size, sites, stored, outputs
        double derivative[16]
        sparse_t matrix
        const int32_t *unknowns
        const double *slopes
        const double *scales

    ctypedef struct band_t:
        Py_ssize_t reach
        const int32_t *positions
        double *blocks
        double *work

    ctypedef struct step_loops_t:
        int lanes
        void (*spread)(const step_t *, const double *, int, double *) noexcept nogil
        void (*rates)(const step_t *, const double *, const double *, double *) noexcept nogil
        void (*product)(
            const sparse_t *, Py_ssize_t, Py_ssize_t, double, const double *, double *
        ) noexcept nogil
        void (*scatter)(
            Py_ssize_t, const int32_t *, const int32_t *, const double *, const double *, double *
        ) noexcept nogil
        void (*permute)(
            Py_ssize_t, const int32_t *, const int32_t *, const double *, const double *, double *
        ) noexcept nogil
        void (*dot)(Py_ssize_t, const double *, const double *, double *) noexcept nogil
        void (*add)(Py_ssize_t, const double *, const double *, double *) noexcept nogil
        void (*band_solve)(const step_t *, const band_t *, double *) noexcept nogil
        int (*band_factorise)(const step_t *, const band_t *) noexcept nogil

    const step_loops_t *find_step_loops(int variant, int single)
    int invert_block(int size, double *block)
    void evaluate_pieces(
        const double *breaks, const double *origins, const double *coefficients, Py_ssize_t order,
        Py_ssize_t count, const double *points, int32_t *pieces, double *values, double *slopes
    )
