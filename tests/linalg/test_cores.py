"""Work that two cores share gives NumPy's results, and the very same on one core."""

import os

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from trrbml.linalg import cores
from trrbml.linalg.tall import orthonormal_span
from trrbml.schemes.euler import ImplicitEuler
from trrbml.solvers.cholesky import MatrixFamily

LENGTH = cores.LONG + 4097


def on_any_cores(monkeypatch, compute):
    found = []
    for allowed in {0}, {0, 1}:
        monkeypatch.setattr(os, "sched_getaffinity", lambda _, own=allowed: own, raising=False)
        found.append(compute())
    assert_array_equal(*found)
    return found[0]


@pytest.mark.parametrize("height", [0, 1, 30])
def test_products(height, monkeypatch):
    rng = np.random.default_rng(0)
    left, right = rng.random((height, 20)), rng.random((20, LENGTH))
    rows = rng.random((height, LENGTH))

    def added():
        cores.add_product(out := rows.copy(), left, right, 2.5)
        return out

    for compute, expected in [
        (lambda: cores.product(left, right), left @ right),
        (lambda: cores.inner_products(rows, right), rows @ right.T),
        (added, rows + 2.5 * left @ right),
    ]:
        assert_allclose(on_any_cores(monkeypatch, compute), expected, rtol=1e-13)


@pytest.mark.parametrize("count", [3, 9, 21])
def test_solves(count, variant, monkeypatch):
    shape = LENGTH, LENGTH
    matrix = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=shape, format="csr")
    factor = MatrixFamily([matrix]).factorise(np.ones(1))
    rows = np.random.default_rng(1).random((count, LENGTH))
    solved = on_any_cores(monkeypatch, lambda: factor.solve(rows))
    assert_allclose(solved @ matrix, rows, atol=1e-14)


@pytest.mark.parametrize("rank", [3, 11, 12])
def test_a_basis_in_time_and_its_derivative(rank, monkeypatch):
    rng, scheme = np.random.default_rng(2), ImplicitEuler(LENGTH, 0.5)
    columns = rng.standard_normal((LENGTH, rank)) @ rng.standard_normal((rank, 12))
    basis = on_any_cores(monkeypatch, lambda: orthonormal_span(columns.copy(), 1e-10))
    assert_allclose(basis.T @ basis, np.eye(rank), atol=1e-12)
    assert_allclose(basis @ (basis.T @ columns), columns, atol=1e-11)
    projected = on_any_cores(monkeypatch, lambda: scheme.projected(basis))
    assert_allclose(projected, basis.T @ np.diff(basis, axis=0, prepend=0) / 0.5, atol=1e-13)
