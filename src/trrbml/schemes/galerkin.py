"""Discontinuous Galerkin in time, of any degree on any grid.

In each cell the solution is a polynomial, held by its Legendre coefficients. T differentiates it,
and adds its jump from the cell before. So T is block bidiagonal, and degree 0 is implicit Euler.
The order is degree + 1 within a cell, and 2 degree + 1 at its end.

The inner product weighs each cell by one over the longest cell so far. On a geometric grid every
decade then counts alike, where the plain integral would see only the last. As that weight never
rises, T + T' is still a sum of squared jumps and end values, and so is semidefinite.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import legendre

from trrbml._kernels import recur_cells
from trrbml.limits import MAX_STEPS, check_count
from trrbml.schemes.collocation import Collocation
from trrbml.schemes.protocol import Stretch
from trrbml.schemes.untruncated import Untruncated
from trrbml.schemes.windows import GalerkinMarch
from trrbml.solvers.cholesky import MatrixFamily

_AT_EDGE = 1e-6
"""A time within this share of a cell from its start is there by rounding, and ends the one
before."""
_LENGTH_BITS = 40
"""Cell lengths are rounded to so many bits, so that those of an even grid are equal."""
_POWER_STEPS, _POWER_MARGIN = 60, 0.97
"""The smallest singular value of T comes from so many inverse iterations, less a margin."""
_ONE_WINDOW = 1e5
"""A run that lasts fewer of its shortest cells than this is not worth a second factorisation."""
_WINDOW_RATIO, _EVEN, _MOST_WINDOWS = 2e3, 20.0, 6
"""A window lasts at most so many of its shortest cells, and the second number more for each cell.
The first grows if there would be more windows than the third."""

_gauss = cache(legendre.leggauss)


class Galerkin(Untruncated):
    """A ``Scheme`` with ``degree`` + 1 coordinates for each cell between the ``edges``."""

    uniform = False

    def __init__(self, edges: np.ndarray, degree: int, longest_before: float = 0.0) -> None:
        """``longest_before`` is for a window of a longer grid, whose coordinates it keeps."""
        self.edges, self.degree, self._order = edges, degree, degree + 1
        self.size = self.steps = self._order * (len(edges) - 1)
        check_count("the time grid", self.steps, MAX_STEPS, "coordinates")
        mantissas, exponents = np.frexp(np.diff(edges))
        self._lengths = np.ldexp(
            np.round(np.ldexp(mantissas, _LENGTH_BITS)), exponents - _LENGTH_BITS
        )
        self.span, self._rates = float(edges[-1] - edges[0]), 1 / self._lengths
        longest = np.maximum.accumulate(np.maximum(self._lengths, longest_before)) / self._order
        self.quadrature_weights = float(longest[0]), float(longest[-1])
        self._scales = np.sqrt(self._lengths / longest)
        """A coordinate is this multiple of a coefficient."""
        self._couplings = np.append(0, self._rates[1:] * self._scales[1:] / self._scales[:-1])
        index = np.arange(self._order)
        self._at_end = np.sqrt(2.0 * index + 1)
        self._at_start = self._at_end * (-1.0) ** index
        """The values of the orthonormal Legendre polynomials at the ends of a cell."""
        self._block = np.where(
            index >= index[:, None], *(np.outer(v, v) for v in (self._at_end, self._at_start))
        )
        within = np.linalg.norm(self._block, 2) * self._rates.max()
        self.norm = float(within + self._order**2 * self._couplings.max())
        self.step_rate = self._order * float(self._rates.max())

    @property
    def scheme(self) -> "Galerkin":
        return self

    @cached_property
    def unit(self) -> np.ndarray:
        return np.outer(self._scales, np.eye(self._order)[0]).ravel()

    def coordinates(self, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self._projection(
            lambda at: np.interp(at, times, values), times, self.degree // 2 + 1
        )

    def projection(
        self, function: Callable[[np.ndarray], np.ndarray], breaks: np.ndarray
    ) -> np.ndarray:
        return self._projection(function, breaks, self.degree + 2)

    def locations(self) -> np.ndarray:
        return np.repeat(self.edges[:-1] + self._lengths / 2, self._order)

    def _projection(
        self, function: Callable[[np.ndarray], np.ndarray], times: np.ndarray, gauss_points: int
    ) -> np.ndarray:
        """Match the value at the end of each cell, and all moments but the highest.

        This Radau projection conserves energy, and its T is the projection of the derivative.
        """
        edges, cells = self.edges, len(self._lengths)
        knots = np.union1d(edges, times[(times > 0) & (times < self.span)])
        cell = np.searchsorted(edges, knots[:-1], side="right") - 1
        nodes, weights = _gauss(gauss_points)
        pieces = np.diff(knots)[:, None]
        points = knots[:-1, None] + pieces * (nodes + 1) / 2
        widths = np.diff(edges)[cell, None]
        ends = function(edges[1:])
        # Taken from the value at the cell's end, a constant has no moments, even by rounding.
        weighted = (function(points) - ends[cell, None]) * pieces / widths * weights / 2
        shapes = self._shapes((points - edges[cell, None]) / widths)
        moments = np.einsum("pg,pgi->ip", weighted, shapes)
        found = np.array([np.bincount(cell, moment, cells) for moment in moments]).T
        found[:, -1] = -found[:, :-1] @ self._at_end[:-1] / self._at_end[-1]
        found[:, 0] += ends
        return (found * self._scales[:, None]).ravel()

    def sampling(self, times: np.ndarray) -> sp.csr_array:
        cell = self.cells_at(times)
        shares = np.clip((times - self.edges[cell]) / self._lengths[cell], 0, 1)
        entries = self._shapes(shares) / self._scales[cell, None]
        columns = 1 + self._order * cell[:, None] + np.arange(self._order)
        entries[times <= 0], columns[times <= 0, 0] = np.eye(self._order)[0], 0
        starts = self._order * np.arange(len(times) + 1)
        matrix = sp.csr_array(
            (entries.ravel(), columns.ravel(), starts), (len(times), self.steps + 1)
        )
        matrix.eliminate_zeros()
        return matrix

    def cells_at(self, times: np.ndarray) -> np.ndarray:
        """Return the cell of each time. An edge belongs to the cell that it ends."""
        return np.searchsorted(self.edges[1:-1] + _AT_EDGE * self._lengths[1:], times)

    def step_at(self, times: np.ndarray) -> np.ndarray:
        return self._lengths[self.cells_at(times)] / self._order

    def refined(self) -> "Galerkin":
        return Galerkin(np.union1d(self.edges, self.edges[:-1] + self._lengths / 2), self.degree)

    def derivative(self, columns: np.ndarray, adjoint: bool = False) -> np.ndarray:
        return self._matrices[adjoint] @ columns

    def projected(self, vectors: np.ndarray) -> np.ndarray:
        return vectors.T @ self.derivative(vectors)

    def slowest_rate(self) -> float:
        return self._slowest_rate

    def solve_modes(
        self, mass: np.ndarray, stiffness: np.ndarray, loads: np.ndarray, adjoint: bool = False
    ) -> np.ndarray:
        solution = np.array(loads, dtype=stiffness.dtype, order="C")
        mass, stiffness = np.ascontiguousarray(mass, float), np.ascontiguousarray(stiffness)
        block, inflow, outflow, rates, couplings = self.recurrence(adjoint)
        recur_cells(block, inflow, outflow, rates, couplings, mass, stiffness, solution, adjoint)
        return solution

    def responses(self, profiles: np.ndarray, rates: np.ndarray) -> np.ndarray:
        mass = np.tile(1 / (1 + rates / self.step_rate), len(profiles))
        stiffness = np.tile(1 / (1 / rates + 1 / self.step_rate), len(profiles))
        return self.solve_modes(mass, stiffness, np.repeat(profiles.T, len(rates), axis=1))

    def collocation(self) -> Collocation:
        return Collocation(self._lengths, self._order, self._scales)

    def marching(
        self, family: MatrixFamily, mass: np.ndarray, stiffness: np.ndarray
    ) -> GalerkinMarch:
        family.factorise(self.step_rate * mass + stiffness)  # LU would not notice a wrong sign.
        return GalerkinMarch(self, family.matrix(mass), family.matrix(stiffness))

    def windows(self) -> list["Galerkin"]:
        """Cut the grid into stretches that each span few decades of rate."""
        if self.span * self._rates.max() < _ONE_WINDOW + _EVEN * len(self._rates):
            return [self]
        ratio = _WINDOW_RATIO
        while True:
            starts = [0]
            while starts[-1] < len(self._lengths) and len(starts) <= _MOST_WINDOWS:
                lengths = self._lengths[starts[-1] :]
                counts = np.arange(1, len(lengths) + 1)
                wide = np.cumsum(lengths) / np.minimum.accumulate(lengths) > ratio + _EVEN * counts
                starts.append(starts[-1] + int(np.argmax(np.append(wide, True))))
            if starts[-1] == len(self._lengths):
                break
            ratio *= 10
        return [self._cells(low, high) for low, high in pairwise(starts)]

    def stretches(self, length: int) -> Iterator[Stretch]:
        order, cells = self._order, len(self._lengths)
        for low, high in pairwise([*range(0, cells, math.ceil(length / order)), cells]):
            inflow, outflow = np.zeros((2, order * (high - low)))
            inflow[:order], outflow[-order:] = self._couplings[low] * self._at_start, self._at_end
            yield Stretch(slice(order * low, order * high), self._cells(low, high), inflow, outflow)

    def recurrence(self, adjoint: bool) -> tuple[np.ndarray, ...]:
        """Return a cell's block, its inflow and outflow, and all cells' rates and couplings."""
        if not adjoint:
            return self._block, self._at_start, self._at_end, self._rates, self._couplings
        couplings = np.roll(self._couplings, -1)
        return self._block.T.copy(), self._at_end, self._at_start, self._rates, couplings

    def _cells(self, low: int, high: int) -> "Galerkin":
        return Galerkin(self.edges[low : high + 1], self.degree, self._lengths[:low].max(initial=0))

    def _shapes(self, shares: np.ndarray) -> np.ndarray:
        return legendre.legvander(2 * shares - 1, self.degree) * self._at_end

    @cached_property
    def _matrices(self) -> tuple[sp.csr_array, sp.csr_array]:
        """T and its transpose."""
        cells, order = len(self._rates), self._order
        before = -self._couplings[:, None, None] * np.outer(self._at_start, self._at_end)
        blocks = np.stack([before, self._rates[:, None, None] * self._block], axis=1)
        columns = (np.arange(cells)[:, None] + [-1, 0]).ravel()[1:]
        starts = np.append(0, 2 * np.arange(cells) + 1)
        parts = blocks.reshape(-1, order, order)[1:], columns, starts
        matrix = sp.bsr_array(parts, shape=(self.steps,) * 2).tocsr()
        return matrix, matrix.T.tocsr()

    @cached_property
    def _slowest_rate(self) -> float:
        column, growth, mode = self.unit[:, None], 1.0, (np.ones(1), np.zeros(1))
        for _ in range(_POWER_STEPS):
            column = column / np.linalg.norm(column)
            column = self.solve_modes(*mode, self.solve_modes(*mode, column), True)
            growth = float(np.linalg.norm(column))
        return _POWER_MARGIN / math.sqrt(growth)
