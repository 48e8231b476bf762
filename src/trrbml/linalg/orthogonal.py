"""A growing orthonormal basis that takes in vectors up to a tolerance.

New directions are the leading POD modes of what the basis misses, found from their Gram matrix so
that all the work is in matrix products. A Gram matrix resolves only six digits, so the rest is
deflated and treated again.
"""

import numpy as np

from trrbml.limits import check_memory
from trrbml.linalg.cores import add_product, inner_products, product
from trrbml.linalg.field import Operator

_RESOLVED = 1e-12
"""The smallest share of a Gram matrix's largest eigenvalue that is trusted."""
_ROUNDING = 1e-15
"""No relative tolerance below this can be met."""
_SPURIOUS = 1e-4
"""A unit vector that keeps less of its squared norm in a second projection was rounding error."""
_SAFE_GROWTH = 8.0
"""Normalising by more than this magnifies rounding errors enough to need another projection."""


class Basis:
    """Rows that are orthonormal in the inner product ``x @ weigh(y)``, by default Euclid's."""

    def __init__(self, width: int, weigh: Operator | None = None, room: int = 0) -> None:
        """The first ``room`` rows need no copying, and take no memory until they are used."""
        self._buffer = np.empty((room, width))
        self._weigh: Operator = weigh or (lambda rows: rows)
        self.size = 0

    @property
    def rows(self) -> np.ndarray:
        return self._buffer[: self.size]

    def append(self, rows: np.ndarray) -> None:
        """Add rows that are known to continue the basis."""
        end, width = self.size + len(rows), self._buffer.shape[1]
        if end > len(self._buffer):
            room = max(end, min(width, 2 * end))
            check_memory("a basis of this problem", 8.0 * room * width)
            grown = np.empty((room, width))
            grown[: self.size] = self.rows
            self._buffer = grown
        self._buffer[self.size : end] = rows
        self.size = end

    def absorb(
        self,
        rows: np.ndarray,
        absolute: float = 0.0,
        relative: float = 0.0,
        most: int | None = None,
    ) -> np.ndarray:
        """Grow until ``rows`` lie in the span, and return their coordinates. Overwrites ``rows``.

        The tolerance is on the Frobenius norm of what is left out. ``most`` limits the growth.
        """
        rest = np.ascontiguousarray(rows)
        limit = min(rest.shape[1], self.size + (len(rest) if most is None else most))
        coordinates = np.zeros((len(rest), max(self.size, min(limit, self.size + len(rest)))))
        carry: np.ndarray | None = None  # rows = coordinates @ basis + carry @ rest
        allowed = None
        while len(rest):
            overlap = self._project_out(rest)
            coordinates[:, : self.size] += overlap if carry is None else carry @ overlap
            weighted = self._weigh(rest)
            left, removed = float(np.vdot(rest, weighted)), float(np.vdot(overlap, overlap))
            if allowed is None:
                allowed = max(absolute**2, max(relative, _ROUNDING) ** 2 * (left + removed))
            if left <= allowed or self.size >= limit:
                break
            squares, modes = np.linalg.eigh(inner_products(rest, weighted))
            needed = np.count_nonzero(np.cumsum(np.maximum(squares, 0)) > allowed)
            trusted = np.count_nonzero(squares > _RESOLVED * squares[-1])
            count = min(needed, trusted, limit - self.size)
            if count == 0:
                break
            lengths, leading = np.sqrt(squares[: -count - 1 : -1]), modes[:, : -count - 1 : -1]
            safe = left + removed < (_SAFE_GROWTH * lengths[-1]) ** 2 * len(rest)
            mixing = self._admit(product((leading / lengths).T, rest), safe) * lengths[:, None]
            coordinates[:, : self.size] += (leading if carry is None else carry @ leading) @ mixing
            if count == needed and _ROUNDING * squares[-1] < allowed:
                break
            rest = product(modes[:, :-count].T, rest)
            carry = modes[:, :-count] if carry is None else carry @ modes[:, :-count]
        return coordinates[:, : self.size]

    def _project_out(self, rows: np.ndarray) -> np.ndarray:
        if self.size == 0:
            return np.zeros((len(rows), 0))
        overlap = inner_products(self._weigh(rows), self.rows)
        add_product(rows, overlap, self.rows, -1.0)
        return overlap

    def _admit(self, rows: np.ndarray, safe: bool) -> np.ndarray:
        """Append nearly orthonormal rows after cleaning them, and return their coordinates."""
        old, new = np.zeros((len(rows), self.size)), np.eye(len(rows))
        while not safe:
            old += new @ self._project_out(rows)
            squares, modes = np.linalg.eigh(inner_products(rows, self._weigh(rows)))
            kept = squares > _SPURIOUS
            lengths, kept_modes = np.sqrt(squares[kept]), modes[:, kept]
            if kept.all():  # The symmetric root leaves the rows in their order of importance.
                inverse, root = (modes / lengths) @ modes.T, (modes * lengths) @ modes.T
            else:
                inverse, root = (kept_modes / lengths).T, kept_modes * lengths
            rows, new = product(inverse, rows), new @ root
            safe = bool(np.all(lengths > 0.5))
        self.append(rows)
        return np.hstack([old, new])
