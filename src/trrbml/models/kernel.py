"""The kernel tier: interpolates the latest reduced solutions over the parameters."""

from collections import deque
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from trrbml._kernels import gaussian
from trrbml.errors import InputError
from trrbml.linalg.field import Field
from trrbml.models.linear.bounds import KernelBounds
from trrbml.models.linear.reduced import ReducedModel
from trrbml.models.linear.state import Evaluation, State
from trrbml.problem import checks
from trrbml.solvers.threads import one_blas_thread

_MEMORY = 10
_SHAPE = 0.01
_REGULARISATION = 1e-12


class KernelModel:
    """Gaussian interpolation of the last ten reduced solutions, on the box scaled to [-1, 1]."""

    def __init__(self, reduced: ReducedModel) -> None:
        if not isinstance(reduced, ReducedModel):
            raise InputError(f"reduced: expected a ReducedModel, got a {type(reduced).__name__}")
        self.reduced, self.problem = reduced, reduced.problem
        self._samples: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
        self._interpolant: _Interpolant | None = None
        self._stale = False

    @one_blas_thread()
    def train(self, points: Any) -> None:
        """Add the reduced solutions at these points, and interpolate the last ten."""
        listed = checks.items("points", points, "parameter vectors")
        if not listed:
            raise InputError("points: the list is empty")
        checked = [self.problem.box.point(f"points[{i}]", mu) for i, mu in enumerate(listed)]
        for mu in checked[-_MEMORY:]:
            self.remember(self.reduced.state(mu))
        self.fit()

    @one_blas_thread()
    def evaluate(self, mu: Any) -> Evaluation:
        """The objective of the interpolated trajectory, and its gradient by the chain rule."""
        return self.state(mu).evaluation()

    @one_blas_thread()
    def estimate(self, mu: Any) -> Evaluation:
        """Upper bounds on the errors against the full model."""
        bounds = self.bounds(self.state(mu))
        return Evaluation(bounds.value, bounds.gradient)

    def remember(self, state: State) -> None:
        """Keep a reduced solution for the next ``fit``, in place of one at the same point."""
        centre = self._scaled(state.mu)
        kept = [sample for sample in self._samples if not np.array_equal(sample[0], centre)]
        self._samples = deque([*kept, (centre, state.primal.dense())], maxlen=_MEMORY)
        self._stale = True

    def fit(self) -> None:
        if self._stale:
            centres = np.array([centre for centre, _ in self._samples])
            solutions = np.array([self._padded(solution) for _, solution in self._samples])
            self._interpolant, self._stale = _Interpolant(centres, solutions), False

    def state(self, mu: Any) -> "KernelState":
        if self._interpolant is None:
            raise InputError("KernelModel: is not trained yet; call train first")
        if self._interpolant.mean.shape[1] < self.reduced.size:  # The basis has grown.
            self._stale = True
            self.fit()
        mu = self.problem.box.point("mu", mu)
        return KernelState(self.reduced, mu, self._interpolant, self._scaled(mu))

    def bounds(self, state: "KernelState") -> KernelBounds:
        return KernelBounds(self.reduced.residuals, state, state.sensitivity)

    def _scaled(self, mu: np.ndarray) -> np.ndarray:
        box = self.problem.box
        if np.any(mu[box.logarithmic] <= 0):
            raise InputError(f"mu: {mu.tolist()} is not positive where the range is")
        return 2 * box.to_unit(mu) - 1

    def _padded(self, solution: np.ndarray) -> np.ndarray:
        return np.pad(solution, ((0, 0), (0, self.reduced.size - solution.shape[1])))


class _Interpolant:
    """The mean plus kernel terms, in the eigenvectors of the nearly singular kernel matrix."""

    def __init__(self, centres: np.ndarray, solutions: np.ndarray) -> None:
        self.centres, self.mean = centres, solutions.mean(axis=0)
        matrix = np.array([gaussian(centre, centres, _SHAPE)[0] for centre in centres])
        values, vectors = np.linalg.eigh(matrix)
        self.whitening = vectors / (np.maximum(values, 0) + _REGULARISATION)
        self.modes = np.tensordot(vectors.T, solutions - self.mean, 1)


class KernelState(State):
    def __init__(
        self, reduced: ReducedModel, mu: np.ndarray, interpolant: _Interpolant, scaled: np.ndarray
    ) -> None:
        super().__init__(reduced.system, mu)
        values, derivatives = gaussian(scaled, interpolant.centres, _SHAPE)
        self._interpolant, self._weights = interpolant, values @ interpolant.whitening
        chain = 2 / self.problem.box.slopes(mu)
        self._weight_slopes = chain[:, None] * (derivatives @ interpolant.whitening)

    @cached_property
    def primal(self) -> Field:
        learned = self._interpolant
        return Field(None, learned.mean + np.tensordot(self._weights, learned.modes, 1))

    def _sensitivities(self, indices: Sequence[int], tolerance: float) -> list[Field]:
        modes = self._interpolant.modes
        return [Field(None, np.tensordot(self._weight_slopes[i], modes, 1)) for i in indices]

    @cached_property
    def gradient(self) -> np.ndarray:
        load = self.system.adjoint_load(self.thetas, self.pullback).dense()
        pairs = np.tensordot(self._interpolant.modes, load, 2)
        return self._weight_slopes @ pairs + self.direct_gradient()
