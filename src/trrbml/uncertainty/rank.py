"""Tells which parameters the data identify, in a way that is free of their units."""

import math
from dataclasses import dataclass

import numpy as np

_ROUNDING = 1e-13
"""An eigenvalue of a Gram matrix with a unit diagonal cannot be told from zero below this."""
_LINKED = 1e-3
"""Two parameters share a null direction if their parts in the null space have this cosine."""


@dataclass(frozen=True, eq=False)
class Confounding:
    """Parameters that can move together without changing the fit."""

    members: np.ndarray
    direction: np.ndarray | None
    """The direction of that move in their own units, or None if there are several."""


class Identifiability:
    """The rank of a Gram matrix of sensitivities, and the parameters in its null space.

    ``accuracy`` bounds the error of each sensitivity, in the norm of the Gram matrix.
    """

    def __init__(self, gram: np.ndarray, accuracy: np.ndarray) -> None:
        norms = np.sqrt(np.maximum(np.diag(gram), 0))
        self.without_effect = norms <= accuracy
        """The parameters without any effect."""
        self._scales = np.divide(1, norms, out=np.zeros_like(norms), where=~self.without_effect)
        active = np.flatnonzero(~self.without_effect)
        scaled = gram * self._scales * self._scales[:, None]
        values, vectors = np.linalg.eigh(scaled[np.ix_(active, active)])
        axes = np.zeros((len(norms), len(active)))
        axes[active] = vectors
        limits = _ROUNDING * values.max(initial=1) + (accuracy * self._scales) ** 2 @ axes**2
        null = values <= limits
        known = axes[:, ~null] / np.sqrt(values[~null])
        self.root = self._scales[:, None] * known
        """``root @ root.T`` is a generalised inverse."""
        # The null directions would dominate these parameters' errors even at the limit's curvature.
        self.confounded = axes[:, null] ** 2 @ (1 / limits[null]) > (known**2).sum(axis=1)
        self.identifiable = ~self.without_effect & ~self.confounded
        self._null = axes[:, null] * self.confounded[:, None]
        self._null_root = self._scales[:, None] * axes[:, null] / np.sqrt(limits[null])

    def identifies(self, gradient: np.ndarray) -> bool:
        """Tell whether the data fix a function of the parameters, by the same test as for those."""
        unknown, known = gradient @ self._null_root, gradient @ self.root
        return not gradient[self.without_effect].any() and bool(unknown @ unknown <= known @ known)

    def confoundings(self) -> list[Confounding]:
        projector = self._null @ self._null.T
        sizes = np.sqrt(np.diag(projector))
        confoundings = []
        for members in groups(np.abs(projector) > _LINKED * np.outer(sizes, sizes)):
            block = projector[np.ix_(members, members)]
            single = math.isclose(np.trace(block), 1, abs_tol=0.1)
            confoundings.append(
                Confounding(members, block[0] * self._scales[members] if single else None)
            )
        return confoundings


def groups(linked: np.ndarray) -> list[np.ndarray]:
    """Return the connected sets among the indices that are linked to themselves."""
    left, found = np.diag(linked).copy(), []
    while left.any():
        members = np.arange(len(left)) == np.argmax(left)
        while ((grown := linked[members].any(axis=0) & left) != members).any():
            members = grown
        found.append(np.flatnonzero(members))
        left &= ~members
    return found
