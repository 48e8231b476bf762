"""The norm of the error bounds, and the constants of coercivity and continuity in it.

The norm is that of X = A + shift M at some reference parameters. The shift, about 1/T, keeps it a
norm for insulated bodies. Min- and max-theta serve where their assumptions hold, and eigenproblems
where they do not.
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
from trrbml.schemes.basis import Steps, TimeBasis
from trrbml.schemes.truncation import truncation_errors
from trrbml.solvers.spectrum import relative_norm

_USELESS_COERCIVITY = 1e-8
_FEW_OUTPUTS = 150


class Constants:
    def __init__(self, full: FullSystem, reference: Thetas) -> None:
        self._full, self._problem = full, full.terms.problem
        problem, axis = self._problem, full.terms.inner
        slowest = axis.slowest_rate()
        natural = Steps(problem.steps, problem.dt).slowest_rate()
        self.shift = 0.0 if full.terms.steady else min(slowest, natural) / 2
        self.growth = math.hypot(1, self.shift / slowest)
        """(rate + shift) |(T + rate)^-1| stays below this, as T + T' is positive."""
        self.fastest = 2 / problem.dt
        """A bound on the norm of T."""
        self.reference = reference
        self.factor = full.family.factorise(self._energy(self.reference))
        self._term_norms: dict[int, float] = {}

    def coercivity(self, thetas: Thetas) -> float:
        """A lower bound of A + shift M against X, or zero."""
        problem, ratios = self._problem, []
        groups = [(problem.stiffness, thetas.stiffness, self.reference.stiffness)]
        groups += [(problem.mass, thetas.mass, self.reference.mass)] if self.shift else []
        for terms, here, centre in groups:
            applies = terms.each_semidefinite(here) and terms.each_semidefinite(centre)
            ratios += list(here[centre != 0] / centre[centre != 0]) if applies else [0.0]
        if (least := min(ratios)) > _USELESS_COERCIVITY:
            return float(least)
        try:
            self._problem.stiffness.check_weights(thetas.stiffness)
            self._problem.mass.check_weights(thetas.mass)
            factor = self._full.family.factorise(self._energy(thetas))
        except NotDefiniteError:
            return 0.0
        return 1 / relative_norm(self.norm.multiply, factor)

    def stiffness_norm(self, weights: np.ndarray) -> float:
        """An upper bound of this sum of stiffness terms against X."""
        ratio = max_theta(self._problem.stiffness, weights, self.reference.stiffness)
        return ratio if ratio < math.inf else self._by_terms(self._full.stiffness, weights)

    def mass_norm(self, weights: np.ndarray) -> float:
        ratio = max_theta(self._problem.mass, weights, self.reference.mass)
        if ratio < math.inf and self.shift:
            return ratio / self.shift
        return self._by_terms(self._full.mass, weights)

    def operator_norm(self, thetas: Thetas) -> float:
        """Of U -> T U M + U A."""
        return self.stiffness_norm(thetas.stiffness) + self.fastest * self.mass_norm(thetas.mass)

    def output_gains(self, thetas: Thetas) -> tuple[float, float]:
        """The most root misfit that a unit of state gives, and a unit of its rate."""
        gains, of_rate = np.abs(thetas.observe) * self._gains, self._problem.outputs.of_rate
        return float(gains @ np.logical_not(of_rate)), float(gains @ np.array(of_rate))

    def output_gain(self, thetas: Thetas) -> float:
        """The root of the paper's gamma_d."""
        state, rate = self.output_gains(thetas)
        return state + self.fastest * rate

    @cached_property
    def norm(self) -> SparseSymmetric:
        """X itself."""
        stiffness = self._problem.stiffness.combine(self.reference.stiffness)
        mass = self._problem.mass.combine(self.shift * self.reference.mass)
        return SparseSymmetric(stiffness + mass)

    @cached_property
    def load_norms(self) -> np.ndarray:
        return np.linalg.norm(self.factor.forward(self._full.loads), axis=1)

    @cached_property
    def truncation(self) -> np.ndarray:
        """For each load, what the basis in time loses of the state (row 0) and of its rate."""
        axis, changes = self._full.terms.inner, self._full.terms.changes
        if not isinstance(axis, TimeBasis) or not changes:
            return np.zeros((2, len(changes)))
        distinct = {profile.tobytes(): profile for profile in changes}
        errors = {key: truncation_errors(axis, b, self.shift) for key, b in distinct.items()}
        return np.array([errors[profile.tobytes()] for profile in changes]).T * self.load_norms

    @cached_property
    def condition(self) -> float:
        """How much a relative error in the entries of M / dt + A can weigh against X."""
        problem, centre = self._problem, self.reference
        diagonal = np.abs(problem.stiffness.combine(centre.stiffness).diagonal())
        diagonal += self.fastest * np.abs(problem.mass.combine(centre.mass).diagonal())
        return relative_norm(lambda rows: rows * diagonal, self.factor)

    @cached_property
    def _gains(self) -> np.ndarray:
        product = data.majorant(self._problem)
        return np.sqrt([self._squared_gain(matrix, product) for matrix in self._full.observe])

    def _squared_gain(self, observe: sp.csr_array | None, product: sp.csr_array) -> float:
        """The largest eigenvalue of C' W C against X."""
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
    """A bound of one weighted sum against another; infinite where the argument does not apply."""
    used = weights != 0
    if not used.any():
        return 0.0
    if not terms.each_semidefinite(reference) or not reference[used].all():
        return math.inf
    return float(np.abs(weights[used] / reference[used]).max())
