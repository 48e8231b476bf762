import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from trrbml.linalg.field import Field, total
from trrbml.linalg.hapod import Hapod
from trrbml.linalg.orthogonal import Basis
from trrbml.schemes.basis import TimeBasis, independent
from trrbml.schemes.euler import ImplicitEuler
from trrbml.schemes.krylov import KrylovSolver
from trrbml.schemes.truncation import truncation_errors
from trrbml.solvers.cholesky import MatrixFamily
from trrbml.solvers.spectrum import is_semidefinite, relative_norm


def graded(rng, height, width, smallest):
    left, right = (np.linalg.qr(rng.standard_normal((n, height)))[0] for n in (height, width))
    return (left * np.geomspace(1, smallest, height)) @ right.T


def laplacian(size):
    return sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size), format="csr")


@pytest.mark.parametrize("tolerance", [1e-2, 1e-8, 1e-14])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_basis_keeps_the_tolerance_with_few_orthonormal_rows(tolerance, weighted):
    rng = np.random.default_rng(0)
    weights = np.geomspace(1, 1e6 if weighted else 1, 300)
    basis = Basis(300, (lambda rows: rows * weights) if weighted else None)
    for _ in range(3):
        before, rows = basis.size, graded(rng, 40, 300, 1e-18) / np.sqrt(weights)
        error = rows - basis.absorb(rows.copy(), tolerance) @ basis.rows
        assert np.sqrt(np.sum(error**2 * weights)) < 1.3 * tolerance
        assert basis.size - before <= np.count_nonzero(np.geomspace(1, 1e-18, 40) > tolerance) + 1
        assert_allclose(basis.rows * weights @ basis.rows.T, np.eye(basis.size), atol=1e-12)


def test_a_basis_stops_at_the_whole_space_and_ignores_zeros():
    basis, rows = Basis(5), np.random.default_rng(1).standard_normal((9, 5))
    assert basis.absorb(np.zeros((3, 5))).shape == (3, 0)
    for _ in range(2):
        assert_allclose(basis.absorb(rows.copy()) @ basis.rows, rows, atol=1e-14)
        assert basis.size == 5


@pytest.mark.parametrize(("rank", "compressed"), [(20, True), (500, False)])
def test_hapod_loses_nothing_and_compresses_what_it_can(rank, compressed):
    rng = np.random.default_rng(2)
    snapshots = rng.standard_normal((700, rank)) @ graded(rng, rank, 600, 1e-9)
    stream = Hapod(*snapshots.shape)
    for start in reversed(range(0, 700, 64)):
        stream.add(slice(start, start + 64), snapshots[start : start + 64].copy())
    field = stream.field()
    assert_allclose(field.dense(), snapshots, atol=1e-13)
    assert (len(field.space) <= rank + 2) == compressed


def test_fields_act_like_their_dense_matrices():
    rng = np.random.default_rng(3)
    fields = [Field(rng.random((30, n)), rng.random((n, 20))) for n in (0, 2, 25)]
    fields.append(Field(None, rng.random((30, 20))))
    for a in fields:
        assert_allclose(a.compact().dense(), a.dense(), atol=1e-13)
        for b in fields:
            assert a.inner(b) == pytest.approx(np.sum(a.dense() * b.dense()))
            assert_allclose(total([a, b.scaled(-2)]).dense(), a.dense() - 2 * b.dense(), atol=1e-13)


@pytest.mark.parametrize("steps", [1, 2, 30, 1000, 30_000])
def test_the_basis_in_time_holds_the_response_at_every_rate(steps):
    k, dt = np.arange(1, steps + 1), 0.01
    spike = 1.0 * (k == steps // 2 + 1)
    profiles = [np.minimum(k / 5, 1), np.random.default_rng(4).standard_normal(steps), spike]
    basis = TimeBasis(independent([*profiles, 3 * profiles[0]], steps, 3), ImplicitEuler(steps, dt))
    rates, shift = np.r_[0, np.geomspace(1e-3 / steps, 1e5, 60)] / dt, basis.slowest_rate() / 2
    assert basis.size <= min(steps, 3 * 70)
    for b in profiles:
        exact = np.array([lfilter([1], [1 / dt + rate, -1 / dt], b) for rate in rates]).T
        loads = np.outer(basis.project(b), np.ones(61))
        errors = np.linalg.norm(
            exact - basis.expand(basis.solve_modes(np.ones(61), rates, loads)), axis=0
        )
        assert np.all(errors < 1e-10 * np.linalg.norm(exact, axis=0))
        bound = truncation_errors(basis, b, shift)[0]
        assert (errors * (rates + shift)).max() <= bound + 1e-15 < 1e-8 * np.linalg.norm(b)


def test_the_truncation_bound_sees_a_basis_that_is_wrong():
    k = np.arange(1.0, 501)
    basis, other = (
        TimeBasis(independent([np.ones(500)], 500, 1), ImplicitEuler(500, 1.0)),
        np.sin(k),
    )
    assert truncation_errors(basis, other, basis.slowest_rate() / 2)[0] > np.linalg.norm(other) / 2


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6, 1e-11])
@pytest.mark.parametrize("rank", [1, 12])
def test_krylov_stops_by_the_true_residual(rank, tolerance):
    rng, size, axis, shift = np.random.default_rng(5), 600, ImplicitEuler(200, 0.01), 10.0
    mass, stiffness = sp.diags(rng.uniform(1, 2, size), format="csr"), 3e3 * laplacian(size)
    family = MatrixFamily([mass, stiffness])
    solver = KrylovSolver(family, np.array([1.0, 0]), np.array([0, 1.0]), axis, shift)
    dual = family.factorise(np.array([shift, 1])).forward
    for adjoint in (False, True):
        loads = [
            Field(scale * rng.standard_normal((200, rank)), graded(rng, rank, size, 1e-6))
            for scale in (1, 1e-9, 1e9)
        ]
        for load, field in zip(loads, solver.solve(loads, adjoint, tolerance), strict=True):
            found = field.dense()
            residual = load.dense() - axis.derivative(found, adjoint) @ mass - found @ stiffness
            ratio = np.linalg.norm(dual(residual)) / np.linalg.norm(dual(load.dense()))
            assert 1e-4 * tolerance < ratio < 1.5 * tolerance


@pytest.mark.parametrize("size", [20, 400])
def test_relative_norms_bound_the_largest_eigenvalue_closely(size):
    factor = MatrixFamily([laplacian(size)]).factorise(np.ones(1))
    exact = 1 / (4 * np.sin(np.pi / (2 * size + 2)) ** 2)
    assert exact * (1 - 1e-12) <= relative_norm(lambda rows: -rows, factor) <= 1.02 * exact
    assert relative_norm(lambda rows: 0 * rows, factor) == 0


def test_semidefinite_matrices_are_told_from_indefinite_ones(backend):
    singular = np.outer(*[np.arange(4.0)] * 2)
    assert is_semidefinite(sp.csr_matrix(singular))
    assert is_semidefinite(sp.csr_matrix((3, 3)))
    assert not is_semidefinite(sp.csr_matrix(singular - 1e-8 * np.diag([0, 1, 0, 0])))
    assert not is_semidefinite(sp.csr_matrix([[0.0, 1], [1, 0]]))
