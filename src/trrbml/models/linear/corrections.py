"""Turns residuals into corrections, by rough solves with A + shift M.

Multigrid does them. Where it converges badly, it gets a costlier hierarchy, and where none helps,
a few factorisations take over.
"""

import numpy as np
import scipy.sparse as sp

from trrbml.errors import InputError
from trrbml.limits import available_memory
from trrbml.linalg.symmetric import SparseSymmetric
from trrbml.models.linear.assembled import FullSystem
from trrbml.models.linear.system import Thetas
from trrbml.solvers import fill
from trrbml.solvers.cholesky import Cholesky, MatrixFamily
from trrbml.solvers.coarsening import RECIPES
from trrbml.solvers.multigrid import Multigrid

_REDUCTION = 0.005
"""A correction leaves this share of its residual. A better one would hardly shrink the basis."""
_SLOW, _HOPELESS = 12, 100
"""With more iterations than the first, the next recipe is tried. With the second, it has failed."""
_CONTRAST_OF_LEVELS, _CONTRAST_OF_AGGREGATES = 2.0, 100.0
"""The coarse matrices, and the prolongations, serve until the coefficients differ by so much."""
_SAME = 0.03
"""Corrections need no new matrices for a smaller relative change."""
_SHIFTS_PER_FACTOR = 30.0
"""A factorisation serves the shifts within a range of this ratio."""

FELL_BACK = (
    "Multigrid converged badly on this mesh, so its matrices were factorised. The result is as "
    'accurate, but solver="krylov" may be faster.'
)


class Corrector:
    """Solves roughly at one set of coefficients after another."""

    def __init__(self, full: FullSystem) -> None:
        self._full, self._recipe = full, 0
        self._thetas: Thetas | None = None
        self._coarsened = self._renewed = self._adapted = full.terms.values(full.terms.box.centre)
        self._multigrid: Multigrid | None = None
        self._factors: dict[int, Cholesky] = {}
        self._steps: dict[int, int] = {}
        """The iterations that each recipe has needed, once it was found to be slow."""
        self.has_failed = False
        """Whether factorisations have taken over."""
        self._sparse = [sp.csr_array((1, 1))] * 2
        self.matrices = list(map(SparseSymmetric, self._sparse))
        """A and M."""
        self.held = np.zeros(0, int)
        """The rows that a penalty ties to a value."""

    def move_to(self, thetas: Thetas) -> None:
        known, experiment = self._thetas, self._full.terms.experiment
        if known and all(map(np.array_equal, known[:2], thetas[:2])):
            return
        self._thetas, self._factors, self.held = thetas, {}, self._full.held_rows(thetas)
        for index, terms in enumerate((experiment.stiffness, experiment.mass)):
            if not (known and np.array_equal(known[1 - index], thetas[1 - index])):
                self._sparse[index] = terms.combine(thetas[1 - index])
                self.matrices[index] = SparseSymmetric(self._sparse[index])
        if len(self.held):
            self._rows = [sp.csr_array(each[self.held]) for each in self._sparse]
            block = (self._rows[0] + experiment.scheme.step_rate * self._rows[1])[:, self.held]
            self._block = MatrixFamily([sp.csr_array(block)]).factorise(np.ones(1))

    def correct(self, residuals: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the corrections, and their energies without those of the held rows.

        The rounding errors of those would hide all else, so they are solved for first.
        """
        if len(held := self.held):
            values = self._block.solve(residuals[:, held])
            residuals = (
                residuals - values @ self._rows[0] - shifts[:, None] * (values @ self._rows[1])
            )
            residuals[:, held] = 0
        found = (
            self._by_factors(residuals, shifts)
            if self.has_failed
            else self._by_multigrid(residuals, shifts)
        )
        energies = np.einsum("ij,ij->i", residuals, found)
        if len(held):
            found[:, held] += values
        return found, np.abs(energies)

    def _by_multigrid(self, residuals: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        while True:
            found, steps = self._hierarchy().solve(residuals, shifts, _REDUCTION, _HOPELESS)
            most, untried = int(steps.max(initial=0)), len(self._steps) + 1 < len(RECIPES)
            if most <= _SLOW or (most < _HOPELESS and self._recipe in self._steps):
                return found
            if self._coarsened is not self._thetas:
                self._multigrid = None
                continue
            self._steps[self._recipe], self._multigrid = most, None
            best = min(self._steps, key=self._steps.__getitem__)
            self._recipe = len(self._steps) if untried else best
            if not untried and self._steps[best] >= _HOPELESS:
                self._give_up()
                return self._by_factors(residuals, shifts)

    def _hierarchy(self) -> Multigrid:
        thetas, (stiffness, mass) = self._thetas, self._sparse
        assert thetas
        if self._multigrid is None or not _alike(thetas, self._coarsened, _CONTRAST_OF_AGGREGATES):
            self._multigrid = None  # Two would take twice the memory.
            shift = 1 / self._full.terms.scheme.span
            self._multigrid = Multigrid(stiffness, mass, shift, self._recipe)
            self._coarsened = self._renewed = self._adapted = thetas
        elif not _alike(thetas, self._renewed, _CONTRAST_OF_LEVELS):
            self._multigrid.renew(stiffness, mass)
            self._renewed = self._adapted = thetas
        elif not all(
            np.allclose(*pair, _SAME, 0) for pair in zip(thetas[:2], self._adapted[:2], strict=True)
        ):
            factors = [_ratios(thetas[index], self._renewed[index]) for index in (1, 0)]
            self._multigrid.adapt(stiffness, mass, np.sqrt([f.min() * f.max() for f in factors]))
            self._adapted = thetas
        return self._multigrid

    def _give_up(self) -> None:
        size = self._sparse[0].shape[0]
        if (needed := 2 * fill.factor_bytes(size, fill.width(self._sparse))) > available_memory():
            raise InputError(
                "solver: multigrid does not converge on this mesh, and factorising it would take "
                f"about {needed / 1e9:.3g} GB; look for very flat or distorted cells"
            )
        self.has_failed = True

    def _by_factors(self, residuals: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        assert self._thetas
        (mass, stiffness), span = self._full.weights(self._thetas), self._full.terms.scheme.span
        with np.errstate(divide="ignore"):
            powers = np.maximum(np.floor(np.log(shifts * span) / np.log(_SHIFTS_PER_FACTOR)), 0)
        powers, found = np.where(shifts > 0, powers, -1).astype(int), np.empty_like(residuals)
        for power in np.unique(powers).tolist():
            if power not in self._factors:
                shift = (power >= 0) * _SHIFTS_PER_FACTOR ** (power + 0.5) / span
                self._factors[power] = self._full.family.factorise(stiffness + shift * mass)
            found[powers == power] = self._factors[power].solve(residuals[powers == power])
        return found


def _ratios(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    return new[old != 0] / old[old != 0] if old.any() else np.ones(1)


def _alike(new: Thetas, old: Thetas, contrast: float) -> bool:
    for here, there in zip(new[:2], old[:2], strict=True):
        ratios = _ratios(here, there)
        if here[there == 0].any() or not 0 < ratios.max() <= contrast * ratios.min():
            return False
    return True
