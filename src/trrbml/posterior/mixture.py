"""A mixture of Student's laws that is fitted to draws, and so can follow a bent valley."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

_MOST_POINTS, _MOST_COMPONENTS = 6000, 64
_SWEEPS = 4
"""Each round of splitting is followed by so many sweeps of expectation and maximisation."""
_LEAST_GAIN = 0.02
"""A round must raise the mean log density by this much, beyond what chance would give."""
_POINTS_PER_COORDINATE = 6
"""A component needs so many distinct points for each coordinate, and for two more."""
_GUARDS = ((0.03, 2.0), (0.015, 6.0))
"""Further components of these weights are so many times as wide as all the points together."""
_RIDGE = 1e-12


class _Normals(NamedTuple):
    """Normal laws with their weights. ``roots`` are the Cholesky factors of their covariances."""

    weights: np.ndarray
    means: np.ndarray
    roots: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, shares: np.ndarray) -> "_Normals":
        """Fit one law to each row of ``shares``, which says how far each point belongs to it."""
        counts = shares.sum(axis=1)
        means = shares @ points / counts[:, None]
        offsets = points - means[:, None]
        covariances = (offsets * (shares / counts[:, None])[..., None]).transpose(0, 2, 1) @ offsets
        roots = np.linalg.cholesky(covariances + _RIDGE * np.eye(points.shape[1]))
        return cls(counts / counts.sum(), means, roots)

    @property
    def log_heights(self) -> np.ndarray:
        widths = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        return np.asarray(np.log(self.weights) - widths)[:, None]


class Mixture:
    """A ``Reference`` whose moves are Crank-Nicolson steps within one of its components."""

    def __init__(self, points: np.ndarray) -> None:
        points, size = points[:: 1 + len(points) // _MOST_POINTS], points.shape[1]
        self._mean, self._freedom = points.mean(axis=0), 6.0 + 2 * size
        offsets = points - self._mean
        floor = np.diag(1e-9 * np.linalg.norm(offsets, axis=0) + 1e-15)
        triangle = np.asarray(np.linalg.qr(np.vstack([offsets, floor]), mode="r"))
        self._root = triangle / math.sqrt(len(points))
        self._inverse = solve_triangular(self._root, np.eye(size))
        fitted = _fitted(offsets @ self._inverse)
        weights, widths = np.transpose(_GUARDS)
        self._laws = _Normals(
            np.append((1 - weights.sum()) * fitted.weights, weights),
            np.vstack([fitted.means, np.zeros((len(weights), size))]),
            np.concatenate([fitted.roots, widths[:, None, None] * np.eye(size)]),
        )
        self._inverses, self._heights = np.linalg.inv(self._laws.roots), self._laws.log_heights

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return _normalised(self._terms((points - self._mean) @ self._inverse)[0])[1]

    def move(
        self, points: np.ndarray, angles: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        laws, (count, size), freedom = self._laws, points.shape, self._freedom
        scaled, near = (points - self._mean) @ self._inverse, np.flatnonzero(angles < np.pi / 2)
        # A Student's law is a normal one of random precision. A fresh draw takes its component
        # and that precision from their priors, and a step takes them given the point.
        shares, squares = np.tile(laws.weights[:, None], count), np.zeros(count)
        terms, distances = self._terms(scaled[near])
        shares[:, near] = _normalised(terms)[0]
        chosen = (np.cumsum(shares[:-1], axis=0) < random.random(count)).sum(axis=0)
        squares[near] = distances[chosen[near], np.arange(len(near))]
        precisions = random.chisquare(freedom + size * (angles < np.pi / 2)) / (freedom + squares)
        noise = np.einsum("ijk,ik->ij", laws.roots[chosen], random.standard_normal(points.shape))
        means, spreads = laws.means[chosen], np.sin(angles) / np.sqrt(precisions)
        moved = means + np.cos(angles)[:, None] * (scaled - means) + spreads[:, None] * noise
        return np.asarray(self._mean + moved @ self._root)

    def _terms(self, scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each component's weighted log density, and its squared distance."""
        distances = _distances(scaled, self._laws.means, self._inverses)
        power = (self._freedom + scaled.shape[1]) / 2
        return self._heights - power * np.log1p(distances / self._freedom), distances


def _fitted(points: np.ndarray) -> _Normals:
    """Split the components in rounds, for as long as that pays."""
    (count, size), distinct = points.shape, len(np.unique(points[:, 0]))
    fewest = _POINTS_PER_COORDINATE * (size + 2) * count / distinct
    cost = (size + 1) * (size + 2) / distinct  # Twice Akaike's, as the points are correlated.
    laws = _Normals.of(points, np.ones((1, count)))
    shares, score = _shares(points, laws)
    while 2 * len(shares) <= _MOST_COMPONENTS:
        halves = [_halves(points, *each, fewest) for each in zip(shares, *laws[1:], strict=True)]
        if len(finer := np.vstack(halves)) == len(shares):
            break
        for _ in range(_SWEEPS):
            trial = _Normals.of(points, finer[finer.sum(axis=1) >= fewest / 2])
            finer, better = _shares(points, trial)
        if better < score + _LEAST_GAIN + cost * (len(finer) - len(shares)):
            break
        laws, shares, score = trial, finer, better
    return laws


def _halves(
    points: np.ndarray, shares: np.ndarray, mean: np.ndarray, root: np.ndarray, fewest: float
) -> np.ndarray:
    """Cut a component across the axis of its third moments that leaves the slimmest halves."""
    own = np.flatnonzero(shares > 0.01)
    whitened, weights = (points[own] - mean) @ np.linalg.inv(root).T, shares[own]
    moments = np.array([(whitened.T * (weights * column)) @ whitened for column in whitened.T])
    best, least = shares[None], np.inf
    for axis in np.linalg.eigh(np.einsum("ijk,ijl->kl", moments, moments))[1].T:
        upper = whitened @ axis > 0
        sides = np.array([upper, ~upper]) * weights
        if sides.sum(axis=1).min() >= fewest:
            laws = _Normals.of(whitened, sides)
            if (entropy := -float(laws.weights @ laws.log_heights[:, 0])) < least:
                best, least = np.zeros((2, len(points))), entropy
                best[:, own] = sides
    return best


def _shares(points: np.ndarray, laws: _Normals) -> tuple[np.ndarray, float]:
    """Return how far each point belongs to each law, and the mean log density."""
    distances = _distances(points, laws.means, np.linalg.inv(laws.roots))
    shares, totals = _normalised(laws.log_heights - distances / 2)
    return shares, float(totals.mean())


def _distances(points: np.ndarray, means: np.ndarray, inverses: np.ndarray) -> np.ndarray:
    whitened = inverses @ points.T - inverses @ means[:, :, None]
    return np.asarray(np.einsum("ijk,ijk->ik", whitened, whitened))


def _normalised(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the shares of the rows' exponentials in their sum, and the logarithm of that sum."""
    top = terms.max(axis=0)
    shares = np.exp(np.maximum(terms - top, -200))
    totals = shares.sum(axis=0)
    return shares / totals, top + np.log(totals)
