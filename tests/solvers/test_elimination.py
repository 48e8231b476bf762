"""The compiled factorisation, against dense Cholesky factors in the same order."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from trrbml.errors import NotDefiniteError
from trrbml.solvers import symbolic
from trrbml.solvers.cholesky import MatrixFamily


def network(size, links, seed):
    """A random graph's Laplacian with a leak, whose elimination cancels no entry."""
    rng = np.random.default_rng(seed)
    ends = rng.integers(size, size=(2, links))
    weights = sp.triu(sp.coo_array((rng.uniform(0.1, 10, links), tuple(ends)), (size, size)), 1)
    weights = weights + weights.T
    return sp.csr_array(sp.diags_array(weights.sum(axis=1) + 0.1) - weights).sorted_indices()


# These are without links, a forest, sparse, and dense enough for panels of every width.
GRAPHS = [(1, 0), (23, 0), (200, 150), (300, 1000), (90, 3000), (21, 600)]


@pytest.mark.parametrize(("size", "links"), GRAPHS)
def test_the_factor_is_the_dense_one(size, links, variant, backend):
    for seed in range(3):
        matrix = network(size, links, seed)
        factor = MatrixFamily([matrix]).factorise(np.ones(1))
        order = np.argsort(factor.place)
        dense = np.linalg.cholesky(matrix.toarray()[np.ix_(order, order)])
        assert_allclose(dense @ factor.forward(np.eye(size)[order]).T, np.eye(size), atol=1e-13)


@pytest.mark.parametrize(("size", "links"), GRAPHS)
def test_the_fill_is_counted_exactly_and_a_postorder_keeps_it(size, links):
    matrix = network(size, links, 0)
    lower, order = sp.tril(matrix, format="csc"), np.random.default_rng(1).permutation(size)
    entries = np.count_nonzero(np.linalg.cholesky(matrix.toarray()[np.ix_(order, order)]))
    for each in order, symbolic.postordered(lower, order):
        assert sorted(each) == list(range(size))
        assert symbolic.filled(lower, each, entries) is not None
        assert symbolic.filled(lower, each, entries - 1) is None


def test_a_postorder_makes_each_branch_contiguous():
    # The even unknowns form one chain and the odd ones another, and both end at the last.
    links = sp.diags_array([np.ones(9), np.ones(7)], offsets=[0, -2], format="lil")
    links[8, 7] = 1
    moved = symbolic.postordered(sp.csc_array(links), np.arange(9))
    assert moved.tolist() == [0, 2, 4, 6, 1, 3, 5, 7, 8]


def test_definiteness_changes_where_the_lowest_eigenvalue_says(variant, backend):
    matrix = network(300, 1000, 4)
    lowest = np.linalg.eigvalsh(matrix.toarray())[0]
    family = MatrixFamily([matrix, sp.eye_array(300, format="csr")])
    for weights in [1, -1.0001 * lowest], [np.nan, 1], [1, np.inf]:
        with pytest.raises(NotDefiniteError):
            family.factorise(np.array(weights))
    solution = family.factorise(np.array([1, -0.9999 * lowest])).solve(np.ones((1, 300)))
    assert_allclose(solution, 1e4 / lowest, rtol=1e-7)


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_the_size_of_the_entries_plays_no_part(scale, variant, backend):
    matrix = network(90, 400, 5)
    solution = MatrixFamily([matrix]).factorise(np.array([scale])).solve(np.ones((1, 90)))
    assert_allclose(scale * solution, 10, rtol=1e-11)
