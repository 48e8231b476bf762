"""The posterior of the model that is linearised at the fit: a normal law, cut off at the bounds."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from trrbml.posterior.likelihood import Group
from trrbml.posterior.space import Space

_FARTHEST = 3.0
"""The mean lies at most about so many standard deviations beyond a bound."""
_MOST_BOUNCES, _BOUNCES_PER_COORDINATE = 100, 10
"""A move is given up after so many bounces, and so many more for each coordinate."""
_MOVES_TO_SETTLE = 8
_SLACK = 1e-9
"""A bound that was crossed so little time ago is crossed now."""


class Tangent:
    """A ``Reference`` whose moves follow its Hamiltonian flow, and bounce off the bounds.

    This is the exact Hamiltonian Monte Carlo of Pakman and Paninski (2014).
    """

    def __init__(self, space: Space, groups: Sequence[Group], heat: float = 1.0) -> None:
        """``heat`` is the power to which the law is raised. It widens if that is below one."""
        self._space, self.heat = space, heat
        rows, gradient = space.tangent()
        gradient = heat * (gradient + sum(group.at_fit @ group.jacobian for group in groups))
        triangles = [np.linalg.qr(group.jacobian, mode="r") for group in groups]
        # Where the data say nothing, the law is as wide as the range, and so nearly flat in it.
        rows = np.vstack(
            [np.sqrt(heat) * np.vstack([rows, *triangles]), np.eye(space.box.size, space.size)]
        )
        self._set_precision(rows)
        held = np.flatnonzero(np.where(gradient > 0, space.lower, space.upper) == space.centre)
        if len(held):
            inverse = np.linalg.pinv(self._root[held])
            more = np.square(gradient[held] / _FARTHEST) - np.square(inverse).sum(axis=0)
            walls = np.sqrt(np.maximum(more, 0))[:, None] * np.eye(space.size)[held]
            self._set_precision(np.vstack([rows, walls]))
        self._mean = space.centre - self._root @ (gradient @ self._root)
        covariance = self._root @ self._root.T
        self._rebounds = 2 * covariance / np.diag(covariance)[:, None]

    def _set_precision(self, rows: np.ndarray) -> None:
        self._triangle = np.asarray(np.linalg.qr(rows, mode="r"))
        self._root = solve_triangular(self._triangle, np.eye(len(self._triangle)))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(-np.square((points - self._mean) @ self._triangle.T).sum(axis=1) / 2)

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Return points of about this law, by a few moves from the fit."""
        points = np.tile(self._space.centre, (count, 1))
        for _ in range(_MOVES_TO_SETTLE):
            points = self.move(points, random.uniform(np.pi / 4, np.pi / 2, count), random)
        return points

    def move(
        self, points: np.ndarray, angles: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        space, left = self._space, angles.copy()
        lower, upper = space.lower - self._mean, space.upper - self._mean
        places, speeds = points - self._mean, random.standard_normal(points.shape) @ self._root.T
        going = np.arange(len(points))
        for _ in range(_MOST_BOUNCES + _BOUNCES_PER_COORDINATE * space.size):
            place, speed = places[going], speeds[going]
            times = _times_to_bounds(place, speed, lower, upper)
            wall, rows = times.argmin(axis=1), np.arange(len(going))
            hits = times[rows, wall] < left[going]
            time = np.where(hits, times[rows, wall], left[going])[:, None]
            places[going] = place * np.cos(time) + speed * np.sin(time)
            speed = speed * np.cos(time) - place * np.sin(time)
            speeds[going] = speed - speed[rows, wall][:, None] * self._rebounds[wall]
            left[going] -= time[:, 0]
            if not len(going := going[hits]):
                break
        moved = np.clip(self._mean + places, space.lower, space.upper)
        moved[going] = points[going]
        return np.asarray(moved)


def _times_to_bounds(
    place: np.ndarray, speed: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Return when each of place cos t + speed sin t first leaves its bounds."""
    squares, times = place**2 + speed**2, np.full(place.shape, np.inf)
    for way, bound in ((-1, lower), (1, upper)):
        near = np.nonzero((squares > bound**2) | (way * bound < 0))
        phase = np.arctan2(way * speed[near], way * place[near])
        share = way * bound[near[1]] / np.sqrt(np.maximum(squares[near], 1e-300))
        time = (phase - np.arccos(np.clip(share, -1, 1)) + _SLACK) % (2 * np.pi) - _SLACK
        times[near] = np.minimum(times[near], np.maximum(time, 0))
    return times
