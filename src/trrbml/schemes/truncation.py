"""The truncation error of the basis in time, for all decay rates at once.

Let e(z) be the error of the basis in the response to a profile at the rate z - shift. With
X = A + shift M, the error of a whole solution for the load vector f is the contour integral

    E = 1 / (2 pi i) * integral of e(z) (z M - X)^-1 f dz

along two rays at the angles +-ANGLE around the spectrum. On them the resolvent is at most
1 / sin(ANGLE), and its derivative by a parameter at most the square of that. So one number for each
profile bounds E and its derivatives, whatever the matrices are.
"""

import math

import numpy as np

from trrbml.schemes.basis import TimeBasis

_ANGLE = 0.15
"""The angle between the rays and the real axis, in radians."""
_SPACING = 0.4
"""The distance between the quadrature's nodes, in the logarithm of |z|."""
_BELOW_SLOWEST, _ABOVE_FASTEST = 1e-2, 1e3
"""The quadrature reaches so far beyond the rates that the grid resolves."""
_MARGIN = 2.0
"""This factor covers the quadrature's error and the two tails, each a few percent."""
_ENTRIES = 2_000_000
"""The responses are computed in blocks of about this many entries."""


def truncation_errors(basis: TimeBasis, profile: np.ndarray, shift: float) -> tuple[float, float]:
    """Return the factors of a load's dual norm that bound the errors of the state and its rate.

    ``shift`` must lie below ``basis.slowest_rate()``, so that e has no pole between the rays.
    """
    scheme = basis.scheme
    low, high = _BELOW_SLOWEST * scheme.slowest_rate(), _ABOVE_FASTEST * scheme.norm / 2
    radii = np.exp(np.arange(math.log(low), math.log(high), _SPACING))
    rates = radii * np.exp(1j * _ANGLE) - shift
    errors = []
    for part in np.array_split(rates, min(len(rates), 1 + len(rates) * scheme.steps // _ENTRIES)):
        ones = np.ones(len(part))
        exact = scheme.solve_modes(ones, part, np.outer(profile, ones))
        reduced = basis.solve_modes(ones, part, np.outer(basis.project(profile), ones))
        errors.append(
            np.linalg.norm(exact - basis.expand(reduced.view(float)).view(complex), axis=0)
        )
    terms = np.concatenate(errors) * radii * _MARGIN * _SPACING / (math.pi * math.sin(_ANGLE) ** 2)
    return float(terms.sum()), float(terms @ (radii + shift))
