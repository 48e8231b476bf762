"""The kernel tier of the posterior, which learns the likelihood's vectors from a solved tier.

However many readings there are, a vector moves within a few directions. Its coordinates along
those are the fit's tangent, plus a kernel regression of what that misses.
"""

import numpy as np

from trrbml.linalg.orthogonal import Basis
from trrbml.posterior.progress import Progress
from trrbml.posterior.regression import Regression
from trrbml.posterior.solved import SolvedTier

_TOLERANCE = 1e-3
"""The directions may miss this much of a vector, which changes the log density by about as much."""
_TANGENT_TOLERANCE = 1e-10
"""They hold the tangent to this relative error."""
_DEEP = 10.0
"""An error matters half as much where the deviance is so many times its usual height."""


class LearnedTier:
    """Stands in for ``teacher``, near the points at which it has been taught."""

    name = "ml"

    def __init__(self, teacher: SolvedTier, progress: Progress) -> None:
        self.space, self._teacher, self._progress = teacher.space, teacher, progress
        self._groups, size = teacher.groups, teacher.space.size
        self._bases = [Basis(len(group.at_fit)) for group in self._groups]
        self._slopes = []
        for basis, group in zip(self._bases, self._groups, strict=True):
            lengths = np.linalg.norm(group.jacobian, axis=0)[:, None]
            units = np.ascontiguousarray(group.jacobian.T / np.where(lengths > 0, lengths, 1))
            self._slopes.append(lengths * basis.absorb(units, relative=_TANGENT_TOLERANCE))
        self._squares = np.array([group.at_fit @ group.at_fit for group in self._groups])
        self.points = self.space.centre[None]
        self._deviances = self._deviance_of(self._squares[None])
        self._moves = [np.zeros((1, 0)) for _ in self._groups]
        self._regression: Regression | None = None
        self._tangent, self._overlaps = np.zeros((size, 0)), np.zeros(0)
        self._owners = np.zeros((0, len(self._groups)))

    def learn(self, points: np.ndarray) -> np.ndarray:
        """Keep the teacher's answers for the next training, and return its deviances."""
        deviances = np.full(len(points), np.inf)
        for solved, moves in self._teacher.moves(points):
            deviances[solved] = self._teacher.deviance_of(moves)
            self.points = np.vstack([self.points, points[solved]])
            self._deviances = np.append(self._deviances, deviances[solved])
            for index, (basis, move) in enumerate(zip(self._bases, moves, strict=True)):
                new = basis.absorb(np.ascontiguousarray(move), absolute=_TOLERANCE)
                self._moves[index] = np.vstack([_padded(self._moves[index], basis), new])
        return deviances

    def train(self) -> None:
        """Fit the regression to all points that ``learn`` has kept."""
        self._tangent = np.hstack(list(map(_padded, self._slopes, self._bases)))
        pairs = zip(self._bases, self._groups, strict=True)
        self._overlaps = np.concatenate([basis.rows @ group.at_fit for basis, group in pairs])
        self._owners = np.repeat(np.eye(len(self._bases)), [b.size for b in self._bases], axis=0)
        moves = np.hstack(list(map(_padded, self._moves, self._bases)))
        missed = moves - (self.points - self.space.centre) @ self._tangent
        heights = self._deviances + self.space.deviance(self.points)
        weights = 1 / (1 + (heights - heights.min()) / (_DEEP * (self.space.size + 2)))
        self._regression = Regression(self.points, missed, weights, self._regression)

    def deviance(self, points: np.ndarray) -> np.ndarray:
        assert self._regression
        self._progress.count(self.name, len(points))
        moves = (points - self.space.centre) @ self._tangent + self._regression(points)
        return self._deviance_of(
            self._squares + (moves * (moves + 2 * self._overlaps)) @ self._owners
        )

    def _deviance_of(self, squares: np.ndarray) -> np.ndarray:
        return np.sum([g.deviance(s) for g, s in zip(self._groups, squares.T, strict=True)], axis=0)


def _padded(coordinates: np.ndarray, basis: Basis) -> np.ndarray:
    return np.pad(coordinates, ((0, 0), (0, basis.size - coordinates.shape[1])))
