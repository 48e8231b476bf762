"""Each compiled kernel, in each variant, against a NumPy twin."""

import signal
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose

from trrbml._kernels import dual_norm, gaussian
from trrbml.errors import NotDefiniteError
from trrbml.linalg.field import Field
from trrbml.linalg.symmetric import SparseSymmetric
from trrbml.schemes.basis import TimeBasis, independent
from trrbml.schemes.euler import ImplicitEuler
from trrbml.schemes.march import DenseMarch, SparseMarch
from trrbml.solvers.cholesky import MatrixFamily

SHAPES = [(1,), (2,), (37,), (9, 7), (50, 47), (9, 8, 7)]


def pencil(shape, seed=0):
    """A mass and a stiffness matrix on a grid, with random weights and in a random order."""
    rng, size = np.random.default_rng(seed), int(np.prod(shape))
    mass = sp.eye(1)
    for count in shape:
        mass = sp.kron(mass, sp.diags([1.0, 4.0, 1.0], [-1, 0, 1], (count, count)))
    links = sp.triu(mass, 1, format="csr")
    links.data = rng.uniform(0.1, 10, links.nnz)
    links = links + links.T
    stiffness = sp.diags(np.asarray(links.sum(axis=1)).ravel() + 0.1) - links
    order = rng.permutation(size)
    return [sp.csr_matrix(m)[order][:, order].sorted_indices() for m in (mass, stiffness)]


@pytest.mark.parametrize("shape", SHAPES)
def test_solves_and_products(shape, variant, backend):
    mass, stiffness = pencil(shape)
    family, rng = MatrixFamily([mass, stiffness]), np.random.default_rng(1)
    for weights in ([1.0, 2.0], [0.0, 1.0], [3.0, 0.0]):
        factor, matrix = (
            family.factorise(np.array(weights)),
            weights[0] * mass + weights[1] * stiffness,
        )
        for count in (0, 1, 2, 5, 8, 9, 19):
            rows = rng.standard_normal((count, family.size))
            assert_allclose(factor.solve(rows) @ matrix, rows, atol=1e-11)
            assert_allclose(SparseSymmetric(mass).multiply(rows), rows @ mass, atol=1e-12)
            between = factor.forward(factor.backward(rows) @ mass)
            reordered = family.reordered(np.array([1.0, 0.0]), factor)
            assert_allclose(factor.sandwich(reordered, rows), between, atol=1e-10)


def test_products_with_a_small_or_empty_support(variant):
    rows = np.random.default_rng(2).standard_normal((11, 40))[::-1, ::2]
    for entries in ([], [(3, 3, 2.0), (3, 17, -1.0), (17, 3, -1.0)]):
        dense = np.zeros((20, 20))
        for i, j, value in entries:
            dense[i, j] = value
        matrix = SparseSymmetric(sp.csr_matrix(dense))
        assert_allclose(matrix.multiply(rows), rows @ dense)
        assert_allclose(matrix.gram(rows, rows[:3]), rows @ dense @ rows[:3].T)
        assert matrix.pair(rows, rows) == pytest.approx(np.sum(rows * (rows @ dense)))


@pytest.mark.parametrize("shape", [(6,), (9, 8, 7)])
def test_indefinite_and_singular_sums_are_refused(shape, backend):
    mass, stiffness = pencil(shape)
    ones = sp.csr_matrix(np.ones(mass.shape))
    family = MatrixFamily([mass, stiffness, ones])
    for weights in ([-0.1, 1, 0], [0, 0, 0], [0, 0, 1], [0, -1, 0]):
        with pytest.raises(NotDefiniteError):
            family.factorise(np.array(weights, dtype=float))
    rows = np.ones((1, family.size))
    assert_allclose(family.factorise(np.array([1.0, 0, 0])).solve(rows) @ mass, rows)


def stepped(mass, stiffness, dt, loads, adjoint):
    factor = scipy.linalg.cho_factor(mass / dt + stiffness)
    state, states = np.zeros(len(mass)), []
    for load in loads[::-1] if adjoint else loads:
        state = scipy.linalg.cho_solve(factor, mass @ state / dt + load)
        states.append(state)
    return np.array(states[::-1] if adjoint else states)


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize(("shape", "steps"), [((1,), 1), ((37,), 3000), ((7, 6, 5), 1300)])
def test_implicit_euler_sparse_and_dense(shape, steps, adjoint, variant, backend):
    mass, stiffness = pencil(shape)
    rng, family = np.random.default_rng(3), MatrixFamily([mass, stiffness])
    load = Field(rng.standard_normal((steps, 2)), rng.standard_normal((2, family.size)))
    expected = stepped(mass.toarray(), stiffness.toarray(), 0.3, load.dense(), adjoint)
    sparse = SparseMarch(family, np.array([1.0, 0]), np.array([0, 1.0]), 0.3)
    for solver in (sparse, DenseMarch(mass.toarray(), stiffness.toarray(), 0.3)):
        for given in (load, Field(None, load.dense())):
            assert_allclose(solver.solve([given], adjoint, 0)[0].dense(), expected, atol=1e-11)


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("rates", [[0.0, 2.0, 1e4], [1 + 2j, 30j]])
def test_modal_solves_on_both_axes(rates, adjoint):
    rng, rates = np.random.default_rng(4), np.array(rates)
    masses = rng.uniform(0.5, 2, len(rates))
    for axis in (
        ImplicitEuler(90, 0.1),
        TimeBasis(independent([rng.random(90)], 90, 1), ImplicitEuler(90, 0.1)),
    ):
        loads, derivative = rng.random((axis.size, len(rates))), axis.derivative(np.eye(axis.size))
        found = axis.solve_modes(masses, rates, loads, adjoint)
        derivative = derivative.T if adjoint else derivative
        assert_allclose(derivative @ found * masses + found * rates, loads, atol=1e-11)


@pytest.mark.parametrize(
    ("height", "rank", "width"), [(1, 1, 1), (7, 16, 3), (50, 37, 12), (3, 0, 2)]
)
def test_dual_norm(height, rank, width, variant):
    rng = np.random.default_rng(5)
    factor, coefficients = np.tril(rng.random((40, rank))), rng.standard_normal((height, width))
    rows, columns, weights = rng.integers(40, size=25), rng.integers(width, size=25), rng.random(25)
    expected = np.linalg.norm(coefficients[:, columns] * weights @ factor[rows])
    found = dual_norm(factor, rows, weights, columns, coefficients, variant)
    assert found == pytest.approx(expected, rel=1e-13)


def test_dual_norm_resolves_a_residual_far_below_the_load(variant):
    factor, both = np.array([[1.0, 0], [1.0, 1e-13]]), np.arange(2)
    found = dual_norm(factor, both, np.array([1.0, -1]), both, np.ones((1, 2)), variant)
    assert found == pytest.approx(1e-13, rel=1e-12, abs=0)


def test_gaussian_kernel_and_its_derivative():
    rng = np.random.default_rng(6)
    x, centres = rng.uniform(-1, 1, 3), rng.uniform(-1, 1, (10, 3))

    def twin(x):
        return np.exp(-0.01 * ((x - centres) ** 2).sum(axis=1))

    values, derivatives = gaussian(x, centres, 0.01)
    assert_allclose(values, twin(x), rtol=1e-15)
    assert_allclose(derivatives, [twin(x + 1e-30j * e).imag / 1e-30 for e in np.eye(3)])


def test_the_kernels_leave_subnormal_numbers_switched_on(variant):
    SparseSymmetric(pencil((5,))[0]).multiply(np.ones((3, 5)))
    ImplicitEuler(4, 1.0).solve_modes(np.ones(1), np.ones(1), np.ones((4, 1)))
    assert np.float64(1e-300) * 1e-15 > 0


def test_rows_of_the_wrong_length_never_reach_a_kernel():
    factor = MatrixFamily(pencil((5,))).factorise(np.ones(2))
    with pytest.raises(ValueError, match="length 5"):
        factor.solve(np.ones((2, 4)))


LONG_MARCH = """
import numpy as np, scipy.sparse as sp, trrbml
n, k = 100_000, 2_000_000
a = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n))
p = trrbml.Problem([], sp.eye(n), a, [(1, np.ones(n), np.ones(k))], dt=1, steps=k)
full = trrbml.FullOrderModel(p, "march")
try:
    import os, signal, threading
    threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
    full.solve([])
except KeyboardInterrupt:
    print("interrupted")
"""


def test_ctrl_c_stops_a_march_of_an_hour():
    run = subprocess.run(
        [sys.executable, "-c", LONG_MARCH], capture_output=True, text=True, timeout=120,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )  # fmt: skip
    assert run.stdout == "interrupted\n"
