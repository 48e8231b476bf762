"""Implicit Euler step by step, for sparse and for dense matrices."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from trrbml import _kernels
from trrbml.linalg.field import Field
from trrbml.linalg.hapod import Hapod
from trrbml.solvers.cholesky import MatrixFamily

_BLOCK_STEPS = 64
"""The compiled loop takes this many steps at a time, unless the limits below say otherwise."""
_BLOCK_ENTRIES = 50_000, 2_000_000
"""A block has enough entries to hide Python's overhead, and few enough to answer Ctrl-C."""


class SparseMarch:
    """Factorises M / dt + A once, and runs a compiled loop over each block of steps."""

    def __init__(
        self, family: MatrixFamily, mass: np.ndarray, stiffness: np.ndarray, dt: float
    ) -> None:
        """``mass`` and ``stiffness`` are the weights that give M and A in the family."""
        self._factor = family.factorise(mass / dt + stiffness)
        self._mass = family.reordered(mass / dt, self._factor)

    def solve(self, loads: Sequence[Field], adjoint: bool, tolerance: float) -> list[Field]:
        """Marching is exact, so the tolerance plays no part."""
        return [self._march(load, adjoint) for load in loads]

    def _march(self, load: Field, adjoint: bool) -> Field:
        steps, size = load.shape
        order = np.argsort(self._factor.place)
        # In these units a state's entries weigh as they do in the energy.
        units = np.sqrt(self._factor.diagonal[order])
        fewest, most = (max(entries // size, 1) for entries in _BLOCK_ENTRIES)
        length = min(max(_BLOCK_STEPS, fewest), most)
        starts = range(0, steps, length)
        if load.time is not None:
            load = load.in_space(lambda rows: rows.take(order, axis=1))
        state, snapshots = np.zeros(size), Hapod(steps, size)
        blocks = [slice(start, start + length) for start in (starts[::-1] if adjoint else starts)]

        def prepare(index: slice) -> np.ndarray:
            return load.space[index].take(order, axis=1) if load.time is None else load.rows(index)

        def store(index: slice, block: np.ndarray) -> None:
            block *= units
            snapshots.add(index, block)

        # Only the steps themselves are sequential. A second thread does the rest meanwhile.
        with ThreadPoolExecutor(1) as second:
            block, stored = prepare(blocks[0]), None
            for index, following in pairwise(blocks):
                coming = second.submit(prepare, following)
                self._factor.march(self._mass, state, block, adjoint)
                if stored:
                    stored.result()
                stored, block = second.submit(store, index, block), coming.result()
            self._factor.march(self._mass, state, block, adjoint)
            if stored:
                stored.result()
        store(blocks[-1], block)
        return snapshots.field().in_space(
            lambda rows: (rows / units).take(self._factor.place, axis=1)
        )


class DenseMarch:
    """Marches a reduced model. With M / dt + A = R R', a step in R' u is one product."""

    def __init__(self, mass: np.ndarray, stiffness: np.ndarray, dt: float) -> None:
        factor = cholesky(mass / dt + stiffness, lower=True, check_finite=False)
        self._inverse = solve_triangular(factor, np.eye(len(mass)), lower=True, check_finite=False)
        self._propagator = self._inverse @ (mass / dt) @ self._inverse.T

    def solve(self, loads: Sequence[Field], adjoint: bool, tolerance: float) -> list[Field]:
        return [self._march(load, adjoint) for load in loads]

    def _march(self, load: Field, adjoint: bool) -> Field:
        states = load.in_space(lambda rows: rows @ self._inverse.T).dense()
        _kernels.march_dense(self._propagator, states, adjoint, _kernels.VARIANT)
        return Field(None, states @ self._inverse)
