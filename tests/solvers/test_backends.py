"""Both releases of scikit-sparse, installations that are broken, and factors that are too large."""

import ctypes
import math
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import trrbml
from trrbml import limits
from trrbml.errors import InputError, NotDefiniteError
from trrbml.solvers import backends
from trrbml.solvers.cholesky import MatrixFamily
from trrbml.solvers.scikit_sparse import installation

STAND_IN = Path(__file__).with_name("sksparse_05.py").read_text()


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Put a scikit-sparse with the given source of its module cholmod in place of the real one."""

    def forget():
        installation.cache_clear()
        return {name: sys.modules.pop(name) for name in list(sys.modules) if "sksparse" in name}

    def put(source):
        (tmp_path / "sksparse").mkdir()
        (tmp_path / "sksparse" / "__init__.py").touch()
        if source is not None:
            (tmp_path / "sksparse" / "cholmod.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)

    monkeypatch.delenv("TRRBML_BACKEND", raising=False)
    real = forget()
    yield put
    forget()
    sys.modules.update(real)


@pytest.fixture(params=["installed", "stand-in for 0.5"])
def adapter(request, monkeypatch):
    if request.param != "installed":
        request.getfixturevalue("install")(STAND_IN)
    elif not backends.cholmod():
        pytest.skip("needs scikit-sparse")
    monkeypatch.delenv("TRRBML_BACKEND", raising=False)
    return installation().adapter


@pytest.fixture
def wide(monkeypatch):
    """Every factor counts as wide, so that CHOLMOD computes it."""
    monkeypatch.setattr(backends, "_WIDE_COLUMNS", 0)


def laplacian(*shape):
    matrix = sp.csr_array([[0.1]])
    for count in shape:
        line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(count, count))
        matrix = sp.kronsum(matrix, line)
    return sp.csr_array(matrix)


def assert_solves(family, weights, matrix):
    rows = np.random.default_rng(0).standard_normal((3, family.size))
    assert_allclose(family.factorise(np.array(weights)).solve(rows) @ matrix, rows, atol=1e-11)


# CHOLMOD takes the first two column by column, and the last by supernodes.
@pytest.mark.parametrize("shape", [(1,), (9, 7), (9, 9, 9)])
@pytest.mark.parametrize("is_wide", [False, True])
def test_a_family_solves_before_and_after_sums_that_are_not_definite(
    adapter, is_wide, shape, capfd, request
):
    if is_wide:
        request.getfixturevalue("wide")
    stiffness = laplacian(*shape)
    mass = sp.diags_array(np.linspace(1, 2, stiffness.shape[0]), format="csr")
    family = MatrixFamily([mass, stiffness])
    assert family.backend == "cholmod"
    for weights in [1.0, 2.0], [3.0, 0.0], [0.0, 1.0]:
        assert_solves(family, weights, weights[0] * mass + weights[1] * stiffness)
        for wrong in [0.0, 0.0], [-3.0, 1.0]:
            with pytest.raises(NotDefiniteError):
                family.factorise(np.array(wrong))
    ctypes.CDLL(None).fflush(None)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("width", [0, backends._WIDE_COLUMNS])
def test_no_factor_of_release_05_is_leaked(install, width, monkeypatch):
    install(STAND_IN)
    monkeypatch.setattr(backends, "_WIDE_COLUMNS", width)
    MatrixFamily([laplacian(9, 7)]).factorise(np.ones(1))
    assert not backends.cholmod().TIED


@pytest.mark.parametrize("width", [0, backends._WIDE_COLUMNS])
def test_a_fit_finds_what_superlu_finds(adapter, width, monkeypatch):
    monkeypatch.setattr(backends, "_WIDE_COLUMNS", width)
    found = trrbml.minimize(trrbml.examples.building(10, 10), [0.026, 0.02])
    monkeypatch.setenv("TRRBML_BACKEND", "superlu")
    expected = trrbml.minimize(trrbml.examples.building(10, 10), [0.026, 0.02])
    assert (found.backend, expected.backend, found.success) == ("cholmod", "superlu", True)
    assert found.parameters == pytest.approx(expected.parameters, rel=1e-6)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("raise ImportError('libcholmod.so.5: no such file')", "libcholmod.so.5"),
        ("raise ValueError('numpy.dtype size changed')", "numpy.dtype size changed"),
        ("import a_lost_dependency", "a_lost_dependency"),
        (None, "sksparse.cholmod"),
        ("", "neither that of release 0.4 nor that of 0.5"),
    ],
)
def test_a_broken_installation_is_named_with_its_cause(install, source, cause, monkeypatch):
    install(source)
    matrix, message = laplacian(5), f"is installed but cannot be used .*{cause}"
    with pytest.warns(RuntimeWarning, match=message):
        family = MatrixFamily([matrix])
    assert family.backend == "superlu"
    assert_solves(family, [1.0], matrix)
    monkeypatch.setenv("TRRBML_BACKEND", "cholmod")
    with pytest.raises(InputError, match=message):
        MatrixFamily([matrix])
    monkeypatch.setenv("TRRBML_BACKEND", "superlu")
    with warnings.catch_warnings(action="error"):
        assert backends.cholmod() is None
        assert backends.chosen() == "superlu"


def test_without_scikit_sparse_superlu_serves_in_silence(install, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "path", [])
        assert backends.cholmod() is None
    with warnings.catch_warnings(action="error"):
        assert backends.chosen() == "superlu"
    monkeypatch.setenv("TRRBML_BACKEND", "cholmod")
    with pytest.raises(InputError, match="scikit-sparse is not installed"):
        MatrixFamily([laplacian(5)])


def fail(monkeypatch, adapter, step, error, index_types):
    """Make a step of the adapter raise for these types of index, and list the types it gets."""
    real, seen = getattr(adapter, step), []

    def failing(*arguments):
        seen.append(next(filter(sp.issparse, arguments)).indices.dtype)
        if seen[-1] in index_types:
            raise error("too large")
        return real(*arguments)

    monkeypatch.setattr(adapter, step, failing)
    return seen


@pytest.mark.parametrize("shape", [(9, 7), (9, 9, 9)])
@pytest.mark.parametrize("step", ["analyse", "factorise"])
def test_an_overflow_moves_to_long_indices(adapter, wide, step, shape, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: math.inf)
    seen, matrix = fail(monkeypatch, adapter, step, adapter.overflow, [np.int32]), laplacian(*shape)
    with warnings.catch_warnings(action="error"):  # Release 0.4 warns if it has to convert indices.
        family = MatrixFamily([matrix])
        assert_solves(family, [1.0], matrix)
        assert_solves(family, [2.0], 2 * matrix)
    assert seen[0] == np.int32
    assert set(seen[1:]) == {np.dtype(np.int64)}


@pytest.mark.parametrize("step", ["analyse", "factorise"])
@pytest.mark.parametrize("overflow", [False, True])
def test_a_factor_that_cannot_be_held_is_a_memory_error(adapter, wide, step, overflow, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: math.inf)
    error = adapter.overflow if overflow else adapter.module.CholmodOutOfMemoryError
    fail(monkeypatch, adapter, step, error, [np.int32, np.int64])
    with pytest.raises(MemoryError, match="matrix with 1,200 rows does not fit in memory"):
        MatrixFamily([laplacian(1200)]).factorise(np.ones(1))


def test_a_real_overflow_says_what_is_too_large(monkeypatch):
    if not backends.cholmod():
        pytest.skip("needs scikit-sparse")
    monkeypatch.setenv("TRRBML_BACKEND", "cholmod")
    monkeypatch.setattr(limits, "available_memory", lambda: 8e9)
    size = 120_000  # A random graph has no small separators, so its factor is nearly dense.
    ends = np.random.default_rng(0).integers(size, size=(2, 5 * size))
    links = sp.coo_array((np.ones(5 * size), tuple(ends)), shape=(size, size))
    with pytest.raises(MemoryError, match=r"120,000 rows has more than 2,147,483,647 .* 8 GB are"):
        MatrixFamily([sp.csr_array(links + links.T)])


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("SUPERLU_MALLOC fails")])
def test_superlu_says_what_is_too_large(error, monkeypatch):
    def spilu(*arguments, **options):
        raise error

    monkeypatch.setenv("TRRBML_BACKEND", "superlu")
    monkeypatch.setattr("scipy.sparse.linalg.spilu", spilu)
    with pytest.raises(MemoryError, match=r"matrix with 5 rows cannot be ordered .* 32-bit"):
        MatrixFamily([laplacian(5)]).factorise(np.ones(1))


def test_a_factor_in_panels_is_counted_before_it_is_allocated(monkeypatch):
    monkeypatch.setenv("TRRBML_BACKEND", "superlu")
    monkeypatch.setattr(backends, "_SMALL_FACTOR", 1000)
    matrix = laplacian(9, 9, 9)
    assert_solves(MatrixFamily([matrix]), [1.0], matrix)
    monkeypatch.setattr(limits, "available_memory", lambda: 1e5)
    with pytest.raises(MemoryError, match=r"729 rows does not fit in the 0.0001 GB"):
        MatrixFamily([matrix])


def test_matrices_with_more_entries_than_the_kernels_count_are_refused(monkeypatch):
    monkeypatch.setattr(backends, "MAX_INT32", 8)
    with pytest.raises(InputError, match="9 entries in a triangle are more than the limit of 8"):
        MatrixFamily([laplacian(5)])
