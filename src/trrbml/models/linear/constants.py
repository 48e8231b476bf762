"""The norm of the error bounds, and the constants of coercivity and continuity in it.

The norm is that of X = A + shift M at some reference parameters. The shift, about one over the
length of the run, keeps it a norm for insulated bodies. Min- and max-theta serve where their
assumptions hold, and eigenproblems where they do not.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from trrbml.errors import NotDefiniteError
from trrbml.linalg.symmetric import SparseSymmetric
from trrbml.models import data
from trrbml.models.linear.assembled import FullSystem
from trrbml.models.linear.system import Thetas
from trrbml.problem.terms import MatrixTerms
from trrbml.schemes.basis import TimeBasis
from trrbml.schemes.truncation import truncation_errors
from trrbml.solvers.spectrum import relative_norm

_USELESS_COERCIVITY = 1e-8
"""Where min-theta gives less than this, an eigenproblem is worth its cost."""
_FEW_OUTPUTS = 150
"""For up to this many outputs, gamma_d comes from a dense eigenproblem and not from Lanczos."""


class Constants:
    """The constants of the paper's section 2, for the norm X at the ``reference`` coefficients."""

    def __init__(self, full: FullSystem, reference: Thetas) -> None:
        self._full, self._experiment = full, full.terms.experiment
        scheme, slowest = full.terms.scheme, full.terms.step_axis.slowest_rate()
        self.shift = 0.0 if full.terms.steady else min(slowest, scheme.slowest_rate()) / 2
        self.kappa = math.hypot(1, self.shift / slowest)
        """The price of the shift: a bound on (rate + shift) |(T + rate)^-1| over all rates."""
        self.derivative_norm = scheme.norm
        """A bound on the norm of T."""
        self.reference, self.solver_accuracy = reference, full.accuracy
        self.factor = full.family.factorise(self._energy(self.reference))
        self._term_norms: dict[int, float] = {}

    def coercivity(self, thetas: Thetas) -> float:
        """Return alpha_LB, a lower bound of A + shift M against X, or zero if there is none."""
        experiment, ratios = self._experiment, []
        groups = [(experiment.stiffness, thetas.stiffness, self.reference.stiffness)]
        groups += [(experiment.mass, thetas.mass, self.reference.mass)] if self.shift else []
        for terms, here, reference in groups:
            applies = terms.each_semidefinite(here) and terms.each_semidefinite(reference)
            ratios += list(here[reference != 0] / reference[reference != 0]) if applies else [0.0]
        if (least := min(ratios)) > _USELESS_COERCIVITY:
            return float(least)
        try:
            self._experiment.stiffness.check_weights(thetas.stiffness)
            self._experiment.mass.check_weights(thetas.mass)
            factor = self._full.family.factorise(self._energy(thetas))
        except NotDefiniteError:
            return 0.0
        return 1 / relative_norm(self.norm.multiply, factor)

    def stiffness_norm(self, weights: np.ndarray) -> float:
        """Bound the norm of this sum of stiffness terms against X."""
        ratio = max_theta(self._experiment.stiffness, weights, self.reference.stiffness)
        return ratio if ratio < math.inf else self._by_terms(self._full.stiffness, weights)

    def mass_norm(self, weights: np.ndarray) -> float:
        """Bound the norm of this sum of mass terms against X."""
        ratio = max_theta(self._experiment.mass, weights, self.reference.mass)
        if ratio < math.inf and self.shift:
            return ratio / self.shift
        return self._by_terms(self._full.mass, weights)

    def operator_norm(self, thetas: Thetas) -> float:
        """Bound the norm of the map from U to T U M + U A, with these coefficients.

        For the coefficients' derivatives by a parameter, this is the paper's gamma_(a_mu_i).
        """
        return self.stiffness_norm(thetas.stiffness) + self.derivative_norm * self.mass_norm(
            thetas.mass
        )

    def observation_norms(self, thetas: Thetas) -> tuple[float, float]:
        """Bound the norms of the maps from the state, and from its rate, to the outputs."""
        norms, of_rate = (
            np.abs(thetas.observe) * self._observation_term_norms,
            self._full.terms.operator.of_rate,
        )
        return float(norms @ np.logical_not(of_rate)), float(norms @ np.array(of_rate))

    def observation_norm(self, thetas: Thetas) -> float:
        """Bound the norm of the map from the state to the outputs: the root of gamma_d."""
        state, rate = self.observation_norms(thetas)
        return state + self.derivative_norm * rate

    @cached_property
    def norm(self) -> SparseSymmetric:
        """The matrix X."""
        stiffness = self._experiment.stiffness.combine(self.reference.stiffness)
        mass = self._experiment.mass.combine(self.shift * self.reference.mass)
        return SparseSymmetric(stiffness + mass)

    @cached_property
    def load_norms(self) -> np.ndarray:
        """The dual norm of each load term's vector."""
        norms = np.linalg.norm(self.factor.forward(self._full.loads), axis=1)
        return norms[self._full.terms.load.owners]

    @cached_property
    def truncation(self) -> np.ndarray:
        """For each load, bounds on the truncation errors of the state (row 0) and of its rate."""
        axis, changes = self._full.terms.step_axis, self._full.terms.changes
        if not isinstance(axis, TimeBasis) or not changes:
            return np.zeros((2, len(changes)))
        distinct = {profile.tobytes(): profile for profile in changes}
        errors = {key: truncation_errors(axis, b, self.shift) for key, b in distinct.items()}
        return np.array([errors[profile.tobytes()] for profile in changes]).T * self.load_norms

    @cached_property
    def condition_number(self) -> float:
        """The factor by which relative errors in a step's matrix can grow, measured in X."""
        experiment, reference = self._experiment, self.reference
        diagonal = np.abs(experiment.stiffness.combine(reference.stiffness).diagonal())
        diagonal += self.derivative_norm * np.abs(
            experiment.mass.combine(reference.mass).diagonal()
        )
        return relative_norm(lambda rows: rows * diagonal, self.factor)

    @cached_property
    def _observation_term_norms(self) -> np.ndarray:
        product = data.majorant(self._experiment.observations)
        return np.sqrt([self._gamma_d(matrix, product) for matrix in self._full.observe])

    def _gamma_d(self, observe: sp.csr_array | None, product: sp.csr_array) -> float:
        """Return the largest eigenvalue of C' W C against X."""
        if observe is None:
            return relative_norm(SparseSymmetric(product).multiply, self.factor)
        if observe.shape[0] > _FEW_OUTPUTS:
            return relative_norm(lambda x: (observe.T @ (product @ (observe @ x.T))).T, self.factor)
        triangle = np.asarray(np.linalg.qr(self.factor.forward(observe.toarray()).T, mode="r"))
        return max(float(np.linalg.eigvalsh(triangle @ (product @ triangle.T))[-1]), 0.0)

    def _by_terms(self, matrices: Sequence, weights: np.ndarray) -> float:
        bound = 0.0
        for q in np.flatnonzero(weights).tolist():
            if id(matrices[q]) not in self._term_norms:
                self._term_norms[id(matrices[q])] = relative_norm(matrices[q].multiply, self.factor)
            bound += abs(weights[q]) * self._term_norms[id(matrices[q])]
        return bound

    def _energy(self, thetas: Thetas) -> np.ndarray:
        mass, stiffness = self._full.weights(thetas)
        return self.shift * mass + stiffness


def max_theta(terms: MatrixTerms, weights: np.ndarray, reference: np.ndarray) -> float:
    """Bound one weighted sum against another. It is infinite where max-theta does not apply."""
    used = weights != 0
    if not used.any():
        return 0.0
    if not terms.each_semidefinite(reference) or not reference[used].all():
        return math.inf
    return float(np.abs(weights[used] / reference[used]).max())
