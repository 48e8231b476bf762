"""The kernel tier: interpolates the latest reduced solutions over the parameters."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from trrbml._kernels import gaussian
from trrbml.errors import InputError
from trrbml.linalg.field import Field
from trrbml.models.linear.bounds import KernelBounds
from trrbml.models.linear.reduced import ReducedBasis
from trrbml.models.linear.solution import LinearSolution
from trrbml.models.protocol import FULL_ACCURACY, Solution, Surrogate
from trrbml.problem.coordinates import Coordinates

TRAINING_SIZE = 10
"""The paper's N_train: only so many of the latest solutions are interpolated."""
_SHAPE = 0.01
"""The paper's kernel is exp(-0.01 |x - y|^2), on the box scaled to [-1, 1]."""
_REGULARISATION = 1e-12
"""The paper's eta, which is added to the kernel matrix's diagonal."""


class KernelInterpolation:
    """The paper's ML-ROM, Definitions 4.1 and 5.3: a ``Learner`` with the kernel of section 6.2."""

    def __init__(self, reduced: Surrogate, coordinates: Coordinates) -> None:
        """Learn from ``reduced``. The kernel takes twice the ``coordinates``, less one."""
        assert isinstance(reduced, ReducedBasis)
        self._reduced, self._box = reduced, reduced.system.terms.box
        self._coordinates, self._basis = coordinates, reduced.system.basis
        self._samples: list[tuple[np.ndarray, np.ndarray]] = []
        self._interpolant: _Interpolant | None = None
        self._stale = False

    def collect(self, solution: Solution) -> None:
        """Add a reduced solution to the training data, in place of one at the same point."""
        assert isinstance(solution, LinearSolution)
        self._follow_basis()
        self._check_positive(solution.mu)
        kept = [sample for sample in self._samples if not np.array_equal(sample[0], solution.mu)]
        self._samples = [*kept, (solution.mu, solution.primal.dense())][-TRAINING_SIZE:]
        self._stale = True

    def train(self) -> None:
        if self._stale:
            centres = np.array([self._scaled(mu) for mu, _ in self._samples])
            states = np.array([self._padded(state) for _, state in self._samples])
            self._interpolant, self._stale = _Interpolant(centres, states), False

    def at(self, mu: np.ndarray, tolerance: float = FULL_ACCURACY) -> "KernelSolution":
        if self._interpolant is None:
            raise InputError("KernelModel: is not trained yet; call train first")
        if self._follow_basis() or self._interpolant.mean.shape[1] < self._reduced.size:
            self._stale = True
            self.train()
        self._check_positive(mu)
        chain = 2 / self._coordinates.slopes(mu)
        return KernelSolution(self._reduced, mu, self._interpolant, self._scaled(mu), chain)

    def _follow_basis(self) -> bool:
        """Solve for the training data again if the basis has new vectors in place of its old."""
        if replaced := self._basis is not self._reduced.system.basis:
            self._basis = self._reduced.system.basis
            self._samples = [(mu, self._reduced.at(mu).primal.dense()) for mu, _ in self._samples]
        return replaced

    def bounds(self, solution: Solution) -> KernelBounds:
        assert isinstance(solution, KernelSolution)
        return KernelBounds(self._reduced.residuals, solution)

    def _check_positive(self, mu: np.ndarray) -> None:
        if np.any(mu[self._box.logarithmic] <= 0):
            raise InputError(f"mu: {mu.tolist()} is not positive where the range is")

    def _scaled(self, mu: np.ndarray) -> np.ndarray:
        return 2 * self._coordinates.to_x(mu) - 1

    def _padded(self, state: np.ndarray) -> np.ndarray:
        return np.pad(state, ((0, 0), (0, self._reduced.size - state.shape[1])))


class _Interpolant:
    """The solution of (37) for the states less their mean.

    The kernel matrix is nearly singular, so its inverse is kept apart, in its eigenvectors.
    """

    def __init__(self, centres: np.ndarray, states: np.ndarray) -> None:
        self.centres, self.mean = centres, states.mean(axis=0)
        matrix = np.array([gaussian(centre, centres, _SHAPE)[0] for centre in centres])
        values, vectors = np.linalg.eigh(matrix)
        self.inverse = vectors / (np.maximum(values, 0) + _REGULARISATION)
        self.modes = np.tensordot(vectors.T, states - self.mean, 1)


class KernelSolution(LinearSolution):
    """The learned state (14), its derivatives (15), and J's gradient by the chain rule."""

    def __init__(
        self,
        reduced: ReducedBasis,
        mu: np.ndarray,
        interpolant: _Interpolant,
        scaled: np.ndarray,
        chain: np.ndarray,
    ) -> None:
        super().__init__(reduced.system, reduced.prior, mu)
        values, derivatives = gaussian(scaled, interpolant.centres, _SHAPE)
        self._interpolant, self._weights = interpolant, values @ interpolant.inverse
        self._weight_gradients = chain[:, None] * (derivatives @ interpolant.inverse)

    @cached_property
    def driving(self) -> np.ndarray:
        """The learned state is not linear in a knot, so none is treated apart."""
        return np.zeros(len(self.mu), bool)

    @cached_property
    def primal(self) -> Field:
        learned = self._interpolant
        return Field(None, learned.mean + np.tensordot(self._weights, learned.modes, 1))

    def _sensitivities(self, indices: Sequence[int], tolerance: float) -> list[Field]:
        modes = self._interpolant.modes
        return [Field(None, np.tensordot(self._weight_gradients[i], modes, 1)) for i in indices]

    @cached_property
    def gradient(self) -> np.ndarray:
        load = self.system.adjoint_load(self.thetas, self.misfit_derivative).dense()
        pairs = np.tensordot(self._interpolant.modes, load, 2)
        return self._weight_gradients @ pairs + self.direct_gradient()
