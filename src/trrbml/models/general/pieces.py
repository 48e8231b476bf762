"""Piecewise polynomials, which stand for a law and its derivatives to within rounding."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial import chebyshev, polynomial

_DEGREE = 8
_SHARES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
"""A piece is sampled at these shares of its width."""
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * _SHARES - 1, _DEGREE)).T
_TO_POWERS = np.array(
    [
        np.pad(
            chebyshev.Chebyshev.basis(k, [0, 1]).convert(kind=polynomial.Polynomial).coef,
            (0, _DEGREE - k),
        )
        for k in range(_DEGREE + 1)
    ]
)
_TAIL, _TAIL_OF_DERIVATIVES, _NEGLIGIBLE = 1e-11, 1e-8, 3e-15
"""A piece is resolved once its last two Chebyshev coefficients are below the first share of its
values, or the second for a derivative. Coefficients below the third are dropped."""
_FLOOR = 1e-3
"""Values count as at least this share of the median in their first piece."""
_VANISHED = 1e-100
"""Errors below this do not count. The tail of a peak would be followed until it underflows."""
_ROUNDINGS = 4.0
"""Coefficients within so many rounding errors are resolved too."""
_HIDDEN, _NARROWEST_ON_SUSPICION = 0.02, 1e-4
"""A piece is cut if bounds on the law exceed its samples by the first share, while it is wider
than the second share of its first piece. Samples alone could step over a narrow peak."""
_NARROWEST, _MOST_PIECES = 1e-11, 20_000
_PARTS = 4, 8
"""A piece is cut into so many parts: at first, and after that."""


class Pieces(NamedTuple):
    """Polynomials between rising ``breaks``, of which the first and the last are infinite."""

    breaks: np.ndarray
    origins: np.ndarray
    """Each polynomial is in powers of the distance from this point."""
    coefficients: np.ndarray
    """These are indexed by function, piece and power."""

    def at(self, points: np.ndarray, function: int) -> np.ndarray:
        piece = np.searchsorted(self.breaks[1:-1], points)
        powers = self.coefficients[function, piece].T
        return np.asarray(polynomial.polyval(points - self.origins[piece], powers, tensor=False))

    def integral(self) -> "Pieces":
        """Integrate from zero, which must be a break. Each origin must be the end nearer to it."""
        breaks, origins, coefficients = self
        powers = np.arange(1, coefficients.shape[2] + 1)
        higher, is_right = coefficients / powers, breaks[:-1] >= 0
        reach = np.nan_to_num(
            np.where(is_right, breaks[1:], breaks[:-1]) - origins, posinf=0, neginf=0
        )
        gains, constants = (
            (higher * reach[:, None] ** powers).sum(axis=2),
            np.zeros(higher.shape[:2]),
        )
        for outwards in (np.flatnonzero(is_right), np.flatnonzero(~is_right)[::-1]):
            constants[:, outwards[1:]] = np.cumsum(gains[:, outwards[:-1]], axis=1)
        return Pieces(breaks, origins, np.concatenate([constants[:, :, None], higher], axis=2))


class Samples(NamedTuple):
    """Some functions on pieces that each run from ``near`` to ``far``, away from zero."""

    near: np.ndarray
    far: np.ndarray
    values: np.ndarray
    """These are indexed by function, piece and point."""

    def joined(self, *others: "Samples") -> "Samples":
        """Return all pieces in rising order."""
        near, far, values = (
            np.concatenate(parts, axis=parts[0].ndim // 2)
            for parts in zip(self, *others, strict=True)
        )
        order = np.argsort(near + far)
        return Samples(near[order], far[order], values[:, order])

    def pieces(self, sloped: bool) -> Pieces:
        """Interpolate, and go on beyond the ends with a constant, or a ``sloped`` line."""
        near, far, values = self
        series = (values - values[:, :, :1]) @ _TO_CHEBYSHEV
        series[:, :, 1:][
            np.abs(series[:, :, 1:]) <= _NEGLIGIBLE * np.abs(values).max(2, keepdims=True)
        ] = 0
        order = max(2, 1 + int(np.flatnonzero(series.any(axis=(0, 1))).max(initial=0)))
        inner = (series @ _TO_POWERS)[:, :, :order] / (far - near)[:, None] ** np.arange(order)
        inner[:, :, 0] = values[:, :, 0]
        outer, ends = np.zeros((len(values), 2, order)), [0, -1]
        outer[:, :, 0] = values[:, ends, -1]
        if sloped:
            outer[:, :, 1] = (values[:, ends, -1] - values[:, ends, -2]) / (
                (far - near)[ends] * _SHARES[1]
            )
        return Pieces(
            np.r_[-np.inf, np.minimum(near, far), far[-1], np.inf],
            np.r_[far[0], near, far[-1]],
            np.concatenate([outer[:, :1], inner, outer[:, 1:]], axis=1),
        )


class Functions(Protocol):
    """A law and its derivatives, as ``resolve`` asks for them."""

    def sampled(self, points: np.ndarray) -> np.ndarray:
        """Return the values, with a first axis for the functions."""

    def rounding(self, points: np.ndarray) -> np.ndarray:
        """Return the first function's rounding error."""

    def bounds(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Enclose the first function between these ends, or give NaN where nothing can hide."""


def resolve(functions: Functions, near: np.ndarray, far: np.ndarray) -> Samples | None:
    """Cut pieces until polynomials follow all functions, or return None if that takes too many."""
    done, count, floors, first_widths = list[Samples](), 0, None, np.abs(far - near)
    while len(near):
        if (count := count + len(near)) > _MOST_PIECES:
            return None
        values = functions.sampled(points := near[:, None] + (far - near)[:, None] * _SHARES)
        least, most, widths = values.min(axis=2), values.max(axis=2), np.abs(far - near)
        sizes = np.maximum(most, -least)
        floors = _FLOOR * np.sort(np.abs(values))[:, :, _DEGREE // 2] if floors is None else floors
        shares = np.array([_TAIL, *[_TAIL_OF_DERIVATIVES] * (len(values) - 1)])[:, None]
        tails = np.abs(values @ _TO_CHEBYSHEV[:, -2:]).sum(axis=2)
        excess = tails - shares * np.maximum(sizes, floors) - _VANISHED
        if (cut := (excess > 0).any(axis=0)).any():
            noise = np.sort(functions.rounding(points))[:, _DEGREE // 2]
            with np.errstate(all="ignore"):  # The derivatives lose as many digits as the law.
                noise = np.nan_to_num(noise * sizes / sizes[0], posinf=0)
            # The points are rounded too, which shows near a pole such as that of 1 / T.
            noise += (most - least) * np.spacing(np.abs(far)) / widths
            cut = (excess > _ROUNDINGS * noise).any(axis=0)
        if 2 * count < _MOST_PIECES:
            below, above = functions.bounds(np.minimum(near, far), np.maximum(near, far))
            hidden = np.maximum(above - most[0], least[0] - below) > _HIDDEN * sizes[0] + _VANISHED
            cut |= hidden & (widths > _NARROWEST_ON_SUSPICION * first_widths)
        cut &= widths > _NARROWEST * first_widths
        done.append(Samples(near[~cut], far[~cut], values[:, ~cut]))
        parts = _PARTS[len(done) > 1]
        edges = near[cut, None] + (far - near)[cut, None] * (np.arange(parts + 1) / parts)
        near, far = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        floors, first_widths = (
            np.repeat(floors[:, cut], parts, 1),
            np.repeat(first_widths[cut], parts),
        )
    return done[0].joined(*done[1:])
