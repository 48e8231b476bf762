"""The terms of the general model as the flat arrays that the kernels read."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from trrbml.models.general.coefficients import Catalogue
from trrbml.problem.general import Term

_BY_SCALE, _BY_AMBIENT = -1, -2
"""These mark partial derivatives, as in ``sites.pyx``."""
_WIDEST_BAND, _SMALL_BAND = 8, 20_000
"""A Jacobian is a band if it reaches so far, or if its size times its squared reach is so small."""


class Layout:
    """The sites of all terms, with those of storage first, and the unknowns in a band's order."""

    def __init__(self, terms: Sequence[Term], size: int, catalogue: Catalogue) -> None:
        self.terms = terms = sorted(terms, key=lambda term: term.kind != "storage")
        self.size, ends = size, np.cumsum([0, *(len(term.unknowns) for term in terms)])
        self.stored = int(ends[sum(term.kind == "storage" for term in terms)])
        index = catalogue.index
        self.table = np.array(
            [
                (first, end, index[t.scale], -1 if t.ambient is None else index[t.ambient])
                for t, first, end in zip(terms, ends, ends[1:], strict=False)
            ],
            np.int32,
        )
        self.known = _known(terms, ends, catalogue)
        """The known part of the sites' temperatures is this matrix times the coefficients."""
        self._arrange(np.concatenate([term.unknowns for term in terms]))
        self._list_partials(catalogue)

    def sites(self, term: int) -> slice:
        return slice(*self.table[term, :2])

    def _arrange(self, unknowns: np.ndarray) -> None:
        size, matrix = self.size, sp.hstack([term.matrix for term in self.terms], format="csr")
        rows, columns = _entries(matrix, unknowns, size)
        used = columns >= 0
        graph = sp.csr_array((np.ones(used.sum()), (rows[used], columns[used])), (size, size))
        order = reverse_cuthill_mckee(graph)
        self.places = np.argsort(order)
        """Where each of the experiment's unknowns stands here."""
        self.unknowns = np.where(unknowns >= 0, self.places[unknowns], -1)
        self.matrix = matrix[np.append(order, np.arange(size, matrix.shape[0]))]
        rows, columns = _entries(self.matrix, self.unknowns, size)
        used, entries = columns >= 0, slice(len(rows))
        self.reach = reach = int(np.abs(rows - columns)[used].max(initial=0))
        self.is_band = reach <= _WIDEST_BAND or size * reach**2 <= _SMALL_BAND
        self.positions = np.where(used & self.is_band, 2 * reach * rows + reach + columns, -1)
        sites, values = self.matrix.indices[entries], self.matrix.data[entries]
        self.own_weights = np.bincount(sites, values * (rows == columns), len(unknowns))
        """What each site adds to the Jacobian's diagonal, for a slope of one."""
        self.sums = np.bincount(sites, values * used, len(unknowns))
        """What it adds to the sum of the Jacobian's entries."""

    def _list_partials(self, catalogue: Catalogue) -> None:
        """List each site's dependence on a fitted coefficient. Those of stored rates come last."""
        early, late = list[tuple[int, int, int]](), list[tuple[int, int, int]]()
        for number, (term, (*_, scale, ambient)) in enumerate(
            zip(self.terms, self.table, strict=True)
        ):
            inputs = catalogue.indices(term.law.inputs if term.law else ())
            early += [(number, by, index) for by, index in enumerate(inputs)]
            early += [(number, _BY_AMBIENT, ambient)] * (term.ambient is not None)
            (late if term.kind == "storage" else early).append((number, _BY_SCALE, scale))
        early, late = (
            [each for each in part if catalogue.is_fitted[each[2]]] for part in (early, late)
        )
        self.dependencies = np.array([each[:2] for each in early + late], np.int32).reshape(-1, 2)
        self.varying_known = varying = np.flatnonzero(catalogue.is_fitted[self.known.col])
        sites = [
            self.known.row[varying],
            *(np.arange(*self.table[n, :2]) for n, *_ in early + late),
        ]
        by = [np.full(len(own), each[2]) for own, each in zip(sites[1:], early + late, strict=True)]
        self.partial_sites = np.concatenate(sites)
        self.partial_coefficients = np.concatenate([self.known.col[varying], *by])
        self.before_rates = sum(map(len, sites[: 1 + len(early)]))


def _entries(
    matrix: sp.csr_array, unknowns: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the unknown of each entry in the rows of the equations."""
    rows = np.repeat(np.arange(size), np.diff(matrix.indptr[: size + 1]))
    return rows, unknowns[matrix.indices[: len(rows)]]


def _known(terms: Sequence[Term], firsts: np.ndarray, catalogue: Catalogue) -> sp.coo_array:
    rows, columns, values = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)]
    for term, first in zip(terms, firsts, strict=False):
        for expression, vector in term.known:
            rows.append(first + (sites := np.flatnonzero(vector)))
            columns.append(np.full(len(sites), catalogue.index[expression]))
            values.append(vector[sites])
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return sp.coo_array(entries, shape=(int(firsts[-1]), len(catalogue.index)))
