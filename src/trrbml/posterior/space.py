"""The coordinates of the posterior, and its prior.

A point has the parameters in the unit box, where their prior is uniform, and then each uncertain
constant in sigmas from its value. Arrays of points have a row for each.
"""

import numpy as np

from trrbml.problem.parts import parts, shifted_quantities
from trrbml.problem.problem import Problem
from trrbml.problem.roughness import Roughness, chosen_weights


class Space:
    """The parameters and the uncertain constants of a problem, about the fitted point ``mu``."""

    def __init__(self, problem: Problem, mu: np.ndarray, variance: float) -> None:
        """A penalty counts as a prior, against readings of this ``variance`` in units of J."""
        self.problem, self.mu, self._variance = problem, mu, variance
        self.box, self.sigmas = problem.box, problem.quantities.sigmas
        free = np.full(len(self.sigmas), np.inf)
        self.centre = np.append(np.clip(self.box.to_unit(mu), 0, 1), np.zeros(len(free)))
        self.lower, self.upper = np.r_[np.zeros(len(mu)), -free], np.r_[np.ones(len(mu)), free]
        self.size = len(self.centre)
        self._penalised = [part for part in parts(problem) if part.problem.prior]
        self._roughness = Roughness(self.box, chosen_weights(problem))
        self._bends = _root(self._roughness.matrix / variance)

    def contains(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(np.all((self.lower <= points) & (points <= self.upper), axis=-1))

    def parameters(self, points: np.ndarray) -> np.ndarray:
        return self.box.from_unit(points[..., : self.box.size])

    def shifts(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return how far each uncertain constant is from its value."""
        columns = zip(self.sigmas.items(), points.T[self.box.size :], strict=True)
        return {name: sigma * column for (name, sigma), column in columns}

    def scales(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a, b, and whether each quantity is exp(a + b x) of its coordinate or a + b x."""
        box, constants = self.box, self.problem.quantities.constants
        origins = np.log(box.lower, where=box.logarithmic, out=box.lower.astype(float))
        return (
            np.append(origins, [constants[name].value for name in self.sigmas]),
            np.append(box.slopes(np.ones(box.size)), list(self.sigmas.values())),
            np.pad(box.logarithmic, (0, len(self.sigmas))),
        )

    def quantities(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return the parameters, the derived quantities and the uncertain constants by name."""
        found = dict(zip(self.box.names, self.parameters(points).T, strict=True))
        others = shifted_quantities(self.problem, found, self.shifts(points))
        for name in (*self.problem.quantities.derived, *self.sigmas):
            found[name] = others[name] + np.zeros(len(points))
        return found

    def deviance(self, points: np.ndarray) -> np.ndarray:
        """Return minus twice the logarithm of the prior, for points within the bounds."""
        deviance = np.square(points[:, self.box.size :]).sum(axis=1)
        if self._penalised or self._roughness:
            mus = self.parameters(points)
            deviance += np.square(mus @ self._bends.T).sum(axis=1)
            for part in self._penalised:
                values = [part.problem.prior.value(mu) for mu in mus[:, part.places]]
                deviance += part.weight / self._variance * np.array(values)
        return np.asarray(deviance)

    def tangent(self) -> tuple[np.ndarray, np.ndarray]:
        """Return rows R and g such that R'R and g are half its Hessian and gradient at the fit."""
        mu, slopes, constants = self.mu, self.box.slopes(self.mu), len(self.sigmas)
        hessian, gradient = self._roughness.matrix.copy(), self._roughness.gradient(mu) / 2
        for part in self._penalised:
            hessian += part.spread(part.problem.prior.hessian(mu[part.places])) / 2
            gradient += part.spread(part.problem.prior.gradient(mu[part.places])) / 2
        rows = np.pad(_root(hessian * np.outer(slopes, slopes)), ((0, 0), (0, constants)))
        rows = np.vstack([rows / np.sqrt(self._variance), np.eye(self.size)[len(mu) :]])
        return rows, np.pad(gradient * slopes / self._variance, (0, constants))

    def chained(self, places: np.ndarray, slopes: np.ndarray, effects: dict) -> np.ndarray:
        """Turn derivatives by some parameters, and the effects of sigmas, into those by a point."""
        jacobian = np.zeros((len(slopes), self.size))
        jacobian[:, places] = slopes * self.box.slopes(self.mu)[places]
        for column, name in enumerate(self.sigmas, self.box.size):
            jacobian[:, column] = effects.get(name, 0.0)
        return jacobian


def _root(matrix: np.ndarray) -> np.ndarray:
    """Return R with R'R equal to a semidefinite matrix, whatever the units of its entries."""
    used = np.flatnonzero(np.diag(matrix) > 0)
    scales = np.sqrt(np.diag(matrix)[used])
    values, vectors = np.linalg.eigh(matrix[np.ix_(used, used)] / np.outer(scales, scales))
    root = np.zeros((len(used), len(matrix)))
    root[:, used] = (vectors * np.sqrt(np.maximum(values, 0))).T * scales
    return root
