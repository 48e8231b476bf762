"""Accumulate affine sums, with one term for each product of parameters and profile in time."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from trrbml.fem.profiles import Part, Profile, Waveforms, by_knot
from trrbml.problem.coefficients import Product

VectorTerm = tuple[Product, np.ndarray, Profile]


class MatrixSum:
    def __init__(self, rows: int, columns: int) -> None:
        self.shape = rows, columns
        self._pieces: dict[Product, list[sp.coo_array]] = defaultdict(list)

    def add(self, coefficient: Product, matrix: sp.sparray) -> None:
        if coefficient.factor and matrix.nnz:
            self._pieces[coefficient.varying].append((matrix * coefficient.factor).tocoo())

    def terms(self) -> list[tuple[Product, sp.csr_array]]:
        terms = []
        for product, pieces in self._pieces.items():
            data, rows, columns = (
                np.concatenate([getattr(piece, key) for piece in pieces])
                for key in ("data", "row", "col")
            )
            terms.append((product, sp.csr_array((data, (rows, columns)), self.shape)))
        return terms


class VectorSum:
    def __init__(self, size: int) -> None:
        self._size = size
        self._vectors: dict[tuple[Product, Profile], np.ndarray] = {}

    def add(
        self,
        coefficient: Product,
        signal: Iterable[Part],
        values: np.ndarray,
        at: np.ndarray | None = None,
    ) -> None:
        """Add coefficient * signal * values, to the entries ``at`` or else to all."""
        for scale, profile in signal:
            product = coefficient * scale
            if not product.factor or not values.any():
                continue
            if (key := (product.varying, profile)) not in self._vectors:
                self._vectors[key] = np.zeros(self._size)
            if at is None:
                self._vectors[key] += product.factor * values
            else:
                np.add.at(self._vectors[key], at, product.factor * values)

    def terms(self) -> list[VectorTerm]:
        return [
            (product, vector, profile)
            for (product, profile), vector in self._vectors.items()
            if vector.any()
        ]


def written_out(terms: Iterable[VectorTerm], inputs: Waveforms) -> list[VectorTerm]:
    """Replace each term that has a history by one for each knot. These share its vector."""
    return [
        (scale, vector, hat)
        for coefficient, vector, profile in terms
        for scale, hat in by_knot((coefficient, profile), inputs)
    ]
