"""The compiled kernels against CHOLMOD's own solve and against NumPy."""

import cases
import measure
import numpy as np
import pytest
import scipy.linalg

import trrbml
from trrbml import _kernels
from trrbml._kernels import dual_norm, gaussian
from trrbml.linalg.field import Field
from trrbml.schemes.march import DenseMarch
from trrbml.solvers.cholesky import MatrixFamily
from trrbml.solvers.scikit_sparse import installation
from trrbml.solvers.threads import one_blas_thread

cholmod = pytest.importorskip("sksparse.cholmod", reason="the baseline needs scikit-sparse")
RANDOM = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def single_thread():
    with one_blas_thread():
        yield


@pytest.fixture(scope="module")
def building():
    problem = trrbml.examples.building(steps=10)
    matrices = [*problem.experiment.mass.matrices, *problem.experiment.stiffness.matrices]
    family = MatrixFamily(matrices)
    theirs = cholmod.cholesky(sum(matrices).tocsc(), mode="simplicial")
    return family, family.factorise(np.ones(4)), theirs, matrices[0]


def compare(benchmark, record, label, ours, theirs, name):
    found, expected = benchmark(ours), theirs()
    assert np.allclose(found, expected, rtol=1e-8, atol=1e-8 * np.abs(expected).max())
    mine, other = benchmark.stats["median"], measure.seconds(theirs, rounds=21)
    record(label, other / mine, f"x {name}", f"{1e6 * mine:.0f} us against {1e6 * other:.0f} us")


@pytest.mark.parametrize("variant", _kernels.VARIANTS)
@pytest.mark.parametrize("count", [1, 8])
def test_solve(count, variant, building, benchmark, record, monkeypatch):
    monkeypatch.setattr(_kernels, "VARIANT", _kernels.VARIANTS[variant])
    _, ours, theirs, _ = building
    rows = RANDOM.random((count, ours.size))
    label = f"Solve of {count}, {variant}"
    compare(benchmark, record, label, lambda: ours.solve(rows), lambda: theirs(rows.T).T, "CHOLMOD")


def test_implicit_euler(building, benchmark, record):
    family, factor, theirs, mass = building
    reordered, loads = family.reordered(np.eye(4)[0], factor), np.ones((64, factor.size))

    def ours():
        state = np.zeros(factor.size)
        factor.march(reordered, state, loads.copy(), False)
        return state[factor.place]

    def loop():
        state = np.zeros(factor.size)
        for load in loads:
            state = theirs(mass @ state + load)
        return state

    compare(benchmark, record, "64 sparse steps", ours, loop, "Python")


def test_dense_implicit_euler(benchmark, record):
    mass, stiffness, loads = np.eye(50), np.eye(50) + 1, RANDOM.random((1000, 50))
    solver, factor = DenseMarch(mass, stiffness, 1.0), scipy.linalg.cho_factor(mass + stiffness)

    def loop():
        state = np.zeros(50)
        for load in loads:
            state = scipy.linalg.cho_solve(factor, mass @ state + load, check_finite=False)
        return state

    def ours():
        return solver.solve([Field(None, loads)], False, 0)[0].space[-1]

    compare(benchmark, record, "1,000 dense steps", ours, loop, "Python")


def test_dual_norm(benchmark, record):
    factor, coefficients = np.tril(RANDOM.random((240, 240))), RANDOM.random((55, 120))
    rows, weights = np.arange(240), RANDOM.random(240)
    columns = rows % 120

    def ours():
        return dual_norm(factor, rows, weights, columns, coefficients, _kernels.VARIANT)

    def twin():
        return np.linalg.norm(coefficients[:, columns] * weights @ factor)

    compare(benchmark, record, "Dual norm", ours, twin, "NumPy")


def test_gaussian(benchmark, record):
    x, centres = RANDOM.random(2), RANDOM.random((10, 2))

    def twin():
        return -0.02 * (x - centres).T * np.exp(-0.01 * ((x - centres) ** 2).sum(axis=1))

    compare(
        benchmark, record, "Gaussian kernel", lambda: gaussian(x, centres, 0.01)[1], twin, "NumPy"
    )


@pytest.mark.parametrize("case", ["plate", "cube"])
def test_factorising(case, benchmark, record):
    """CHOLMOD gets its faster method, and need not hand its factor over."""
    model, _ = getattr(cases, case)()
    matrices = [model["mass"], *(matrix for _, matrix in model["stiffness"])]
    family, matrix = MatrixFamily([m.sorted_indices() for m in matrices]), sum(matrices).tocsc()
    benchmark.pedantic(family.factorise, (np.ones(4),), rounds=5, warmup_rounds=1)
    ours = benchmark.stats["median"]
    with installation().adapter.without_openmp():
        theirs = min(
            measure.seconds(cholmod.analyze(matrix, mode=mode).cholesky_inplace, matrix, rounds=3)
            for mode in ("simplicial", "supernodal")
        )
    detail = f"{1e3 * ours:.1f} ms against {1e3 * theirs:.1f} ms"
    record(f"Factorising the {case}", theirs / ours, "x CHOLMOD", detail)
