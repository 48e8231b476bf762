"""A basis in time that spans every response of a linear system to given inputs."""

import math

import numpy as np
from scipy.linalg import schur

from trrbml._kernels import substitute
from trrbml.limits import check_memory
from trrbml.linalg.orthogonal import Basis
from trrbml.linalg.tall import orthonormal_span
from trrbml.schemes.protocol import Scheme

_TOLERANCE = 1e-13
"""The share of any response that the basis may lose."""
_SLOW_DECAYS = 4.0
"""Modes that decay fewer times than this over the run all respond much like the rate zero."""
_LARGEST_RATE_RATIO = 0.1
"""Even on a short run, the sampled rates span a decade."""
_COLUMNS_PER_PROFILE = 100
"""About so many responses are held for each profile while the basis is built."""


class TimeBasis:
    """An orthonormal basis for the responses y' + rate y = profile, over all rates from 0 up.

    It depends on the profiles and the scheme alone, so it serves every mesh and every parameter.
    As a ``StepAxis``, its T is the Galerkin projection of the scheme's.
    """

    def __init__(self, profiles: np.ndarray, scheme: Scheme, with_rates: bool = False) -> None:
        """Build the basis for ``profiles``, which come from ``independent``.

        ``with_rates`` makes it serve their derivatives too. The response to T b is b less a
        multiple of the response to b, so that takes only one more vector for each.
        """
        self.profiles, self.scheme, steps = profiles, scheme, scheme.steps
        check_memory("steps", 8.0 * steps * self.columns_needed(len(profiles)))
        columns = _responses(profiles, scheme)
        if with_rates and len(profiles):
            columns = np.hstack([columns, scheme.derivative(profiles.T)])
        self.vectors = orthonormal_span(columns, _TOLERANCE)
        self.size = self.vectors.shape[1]
        self.matrix = scheme.projected(self.vectors)
        triangle, rotation = schur(self.matrix)
        # Reversing the coordinates makes the transpose upper triangular again.
        self._schur = {
            False: (np.ascontiguousarray(triangle), rotation),
            True: (np.ascontiguousarray(triangle.T[::-1, ::-1]), rotation[:, ::-1].copy()),
        }

    def serves(self, profiles: np.ndarray, scheme: Scheme) -> bool:
        """Tell whether this is the basis that these profiles would get."""
        return scheme == self.scheme and np.array_equal(profiles, self.profiles)

    @staticmethod
    def columns_needed(profiles: int) -> int:
        """Estimate how many vectors over all steps are held while a basis is built."""
        return _COLUMNS_PER_PROFILE * (1 + profiles)

    def derivative(self, columns: np.ndarray, adjoint: bool = False) -> np.ndarray:
        return (self.matrix.T if adjoint else self.matrix) @ columns

    def expand(self, columns: np.ndarray) -> np.ndarray:
        return self.vectors @ columns

    def project(self, columns: np.ndarray) -> np.ndarray:
        return self.vectors.T @ columns

    def at_steps(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self.vectors[rows] @ columns

    def solve_modes(
        self, mass: np.ndarray, stiffness: np.ndarray, loads: np.ndarray, adjoint: bool = False
    ) -> np.ndarray:
        triangle, rotation = self._schur[adjoint]
        solution = np.ascontiguousarray(rotation.T @ loads, dtype=stiffness.dtype)
        substitute(triangle, mass, stiffness, solution)
        return rotation @ solution

    def slowest_rate(self) -> float:
        return float(np.linalg.svd(self.matrix, compute_uv=False)[-1])


def independent(profiles: list[np.ndarray], steps: int, most: int) -> np.ndarray | None:
    """Return orthonormal rows that span the profiles, or None if that takes more than ``most``."""
    basis = Basis(steps)
    for profile in profiles:
        if (largest := np.abs(profile).max()) > 0:
            basis.absorb(profile[None] / largest, relative=_TOLERANCE / 10)
            if basis.size > most:
                return None
    return basis.rows.copy()


def without_rates(profiles: list[np.ndarray], scheme: Scheme) -> list[np.ndarray]:
    """Leave out the profiles that are the derivative of another."""
    rates = [scheme.derivative(profile[:, None])[:, 0] for profile in profiles]
    return [
        profile
        for profile in profiles
        if not any(np.linalg.norm(profile - r) <= _TOLERANCE * np.linalg.norm(r) for r in rates)
    ]


def _responses(profiles: np.ndarray, scheme: Scheme) -> np.ndarray:
    """Return a column for each profile and rate. The infinite rate gives the profile itself."""
    if len(profiles) == 0:
        return scheme.unit[:, None].copy()
    return scheme.responses(profiles, np.append(_zolotarev_rates(scheme), np.inf))


def _zolotarev_rates(scheme: Scheme) -> np.ndarray:
    """Return the rates whose responses approximate all others best.

    They are geometric between the slowest and the fastest rate that the grid resolves, and crowd
    towards zero and infinity. Their count is Zolotarev's, for the tolerance with a margin of 20.
    """
    ratio = min(_SLOW_DECAYS / (scheme.norm * scheme.span), _LARGEST_RATE_RATIO)
    width = math.log(4 / ratio)
    count = math.ceil(2 * width * math.log(20 / _TOLERANCE) / math.pi**2)
    angles = width * (np.arange(count) + 0.5) / count
    points = 1 / np.cosh(angles) + 1 / np.cosh(2 * width - angles)  # Jacobi's dn, nearly.
    ends = 1 + 1 / math.cosh(2 * width), 2 / math.cosh(width)
    return scheme.norm * (points - ends[1]) / (ends[0] - points)
