"""Solvers that go through a Galerkin grid piece by piece, as T is block triangular."""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from trrbml.errors import NotDefiniteError
from trrbml.linalg.field import Field, total
from trrbml.linalg.hapod import Hapod
from trrbml.schemes.protocol import SpaceTimeSolver

if TYPE_CHECKING:
    from trrbml.schemes.galerkin import Galerkin

_KEPT_FACTORS = 16
"""Marching keeps the factors of so many cell lengths."""


class WindowSolver:
    """Solves each window of the grid with a solver of its own.

    Lanczos needs steps in proportion to the fourth root of the range of rates. So nine decades of
    time are far cheaper in three windows, although each needs its own factorisation.
    """

    def __init__(
        self,
        scheme: "Galerkin",
        mass: sp.csc_array,
        solver_for: Callable[["Galerkin"], SpaceTimeSolver],
    ) -> None:
        self._scheme, self._mass, windows = scheme, mass, scheme.windows()
        ends = np.cumsum([0, *(window.steps for window in windows)]).tolist()
        self._parts = [(slice(*ends[i : i + 2]), solver_for(w)) for i, w in enumerate(windows)]

    def solve(self, loads: Sequence[Field], adjoint: bool, tolerance: float) -> list[Field]:
        _, inflow, outflow, _, couplings = self._scheme.recurrence(adjoint)
        order, steps, pieces = len(inflow), self._scheme.steps, [list[Field]() for _ in loads]
        head, tail = slice(order), slice(-order, None)
        entering, leaving = (tail, head) if adjoint else (head, tail)
        carried: list[np.ndarray] = []
        for rows, solver in self._parts[:: -1 if adjoint else 1]:
            local = [load.in_time(itemgetter(rows)) for load in loads]
            jump = np.zeros((rows.stop - rows.start, 1))
            jump[entering, 0] = (
                couplings[(rows.stop - 1 if adjoint else rows.start) // order] * inflow
            )
            for index, state in enumerate(carried):
                local[index] = total([local[index], Field(jump, (self._mass @ state)[None])])
            found = solver.solve(local, adjoint, tolerance)
            carried = [outflow @ field.rows(leaving) for field in found]
            for kept, field in zip(pieces, found, strict=True):
                time = np.eye(len(jump)) if field.time is None else field.time
                kept.append(
                    Field(np.pad(time, ((rows.start, steps - rows.stop), (0, 0))), field.space)
                )
        return [total(kept) for kept in pieces]


class GalerkinMarch:
    """Steps from cell to cell, with an LU factorisation for each cell length.

    This is slow, but it shares nothing with the other solvers, and needs no low rank in time.
    """

    def __init__(self, scheme: "Galerkin", mass: sp.csc_array, stiffness: sp.csc_array) -> None:
        self._scheme, self._mass, self._stiffness = scheme, mass, stiffness
        self._factors: dict[float, SuperLU] = {}

    def solve(self, loads: Sequence[Field], adjoint: bool, tolerance: float) -> list[Field]:
        return [self._march(load, adjoint) for load in loads]

    def _march(self, load: Field, adjoint: bool) -> Field:
        _, inflow, outflow, rates, couplings = self._scheme.recurrence(adjoint)
        order, carried, snapshots = len(inflow), np.zeros(load.shape[1]), Hapod(*load.shape)
        for cell in range(len(rates))[:: -1 if adjoint else 1]:
            rows = slice(order * cell, order * (cell + 1))
            known = load.rows(rows) + couplings[cell] * np.outer(inflow, self._mass @ carried)
            found = self._factor(rates[cell]).solve(known.ravel(), "T" if adjoint else "N")
            carried = outflow @ found.reshape(known.shape)
            snapshots.add(rows, found.reshape(known.shape))
        return snapshots.field()

    def _factor(self, rate: float) -> SuperLU:
        if rate not in self._factors:
            if len(self._factors) == _KEPT_FACTORS:
                del self._factors[next(iter(self._factors))]
            block = rate * self._scheme.recurrence(False)[0]
            matrix = sp.kron(block, self._mass) + sp.kron(np.eye(len(block)), self._stiffness)
            try:
                self._factors[rate] = splu(sp.csc_array(matrix))
            except RuntimeError as error:
                raise NotDefiniteError(str(error)) from None
        return self._factors[rate]
