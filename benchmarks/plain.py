"""The baseline: what a good engineer would write.

A Python loop over scikit-sparse's simplicial Cholesky, an adjoint gradient, and SciPy's L-BFGS-B.
It takes the matrices out of a problem, and uses none of trrbml's numerics.
"""

from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from sksparse.cholmod import analyze

import trrbml


class Plain:
    def __init__(self, problem: trrbml.Problem, mode: str = "simplicial") -> None:
        """For a zero initial state and a constant mass. Nothing in here is timed."""
        self.problem, self.tracking = problem, problem.objective
        self.mass = (problem.experiment.mass.matrices[0] / problem.dt).tocsr()
        target = self.tracking.target
        self.target = target if isinstance(target, np.ndarray) else target[1:]
        self.symbolic = analyze(self._system(problem.box.start), mode=mode)
        self.states = np.zeros((problem.steps, problem.size))
        self.states += 1  # Touch the pages now.
        self.evaluations = 0

    def _system(self, mu: np.ndarray) -> Any:
        terms = self.problem.experiment.stiffness
        return sp.csc_matrix(self.mass + terms.combine(terms.weights.values(mu)))

    def __call__(self, mu: np.ndarray) -> tuple[float, np.ndarray]:
        problem, sources, stiffness = (
            self.problem,
            self.problem.experiment.sources,
            self.problem.experiment.stiffness,
        )
        observe, product = self.tracking.observe, self.tracking.product
        back = None if observe is None else observe.T.tocsr()
        mu = np.asarray(mu, dtype=float)
        self.evaluations += 1
        solve, profiles = self.symbolic.cholesky(self._system(mu)), np.array(sources.profiles).T
        loads = sources.weights.values(mu)[:, None] * sources.vectors[sources.owners]
        if (profiles == profiles[:, :1]).all():
            amounts, loads = profiles[:, :1], loads.sum(axis=0, keepdims=True)
        else:
            amounts = profiles
        u = np.zeros(problem.size)
        for k in range(problem.steps):
            u = self.states[k] = solve(self.mass @ u + amounts[k].dot(loads))

        slopes, load_slopes = stiffness.weights.gradients(mu), sources.weights.gradients(mu)
        varying = [(q, stiffness.matrices[q]) for q in np.flatnonzero(slopes.any(axis=1))]
        pairs, load_pairs = np.zeros(len(slopes)), np.zeros(len(load_slopes))
        value, p, loads_vary = 0.0, np.zeros(problem.size), load_slopes.any()
        for k in reversed(range(problem.steps)):
            u = self.states[k]
            residual = (u if observe is None else observe @ u) - self.target[k]
            weighted = residual if product is None else product @ residual
            value += residual @ weighted
            p = solve(self.mass @ p + (weighted if back is None else back @ weighted))
            for q, matrix in varying:
                pairs[q] += p @ (matrix @ u)
            if loads_vary:
                load_pairs += profiles[k] * (sources.vectors @ p)[sources.owners]
        offset, weight = mu - problem.prior.centre, problem.prior.weight
        gradient = 2 * problem.dt * (load_pairs @ load_slopes - pairs @ slopes)
        return problem.dt * value + weight * offset @ offset, gradient + 2 * weight * offset


class _Arrived(Exception):
    pass


def descend(function: Any, start: np.ndarray, box: Any, truth: np.ndarray, accuracy: float) -> None:
    """L-BFGS-B, stopped the moment it comes within ``accuracy`` of the truth, which favours it."""

    def watched(mu: np.ndarray) -> tuple[float, np.ndarray]:
        found = function(mu)
        if np.abs(mu - truth).max() <= accuracy:
            raise _Arrived
        return found

    bounds, options = np.c_[box.lower, box.upper], {"ftol": 0, "gtol": 0, "maxfun": 200}
    try:
        scipy.optimize.minimize(watched, start, jac=True, bounds=bounds, options=options)
    except _Arrived:
        return
    raise AssertionError("L-BFGS-B did not reach the truth")
