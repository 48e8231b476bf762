"""The known part of the temperatures, and its elimination from the equations.

Prescribed temperatures are known at all times. The lift of an initial state is a known constant, to
which the unknowns add the change.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from trrbml.errors import InputError
from trrbml.fem.body import Body
from trrbml.fem.mesh import position
from trrbml.fem.profiles import Profile, parts
from trrbml.fem.sums import VectorSum, VectorTerm
from trrbml.fem.unknowns import Unknowns
from trrbml.problem.coefficients import Product

Matrices = list[tuple[Product, sp.csr_array]]

_ROUNDING = 1e-13
"""A sum is zero if it is below this share of the size of its terms."""


class Dirichlet:
    """Where boundaries with different temperatures meet, a node takes their mean.

    A constrained boundary starts at the initial temperature, and follows its constraint from just
    after the start.
    """

    def __init__(self, body: Body, reference: float, lift: list[VectorTerm]) -> None:
        model, surface, facets = body.model, body.surface, defaultdict(list)
        for name, boundary in model.boundaries.items():
            if boundary.temperature:
                facets[boundary.temperature].append(surface.facets[name])
        nodes = {signal: surface.nodes_of(np.concatenate(each)) for signal, each in facets.items()}
        self.signal_counts = counts = np.zeros(body.size, int)
        """For each node, how many different signals prescribe its temperature."""
        for group in nodes.values():
            counts[group] += 1
        values = VectorSum(body.size)
        for signal, group in nodes.items():
            change = parts(signal, reference, delayed=model.initial is not None)
            values.add(Product(), change, 1 / counts[group], group)
        for name, node in model.nodes.items():
            if node.temperature:
                counts[at := np.array([body.nodes[name]])] = 1
                values.add(Product(), parts(node.temperature, reference), np.ones(1), at)
        leaders = _leaders(body, counts > 0)
        self.unknowns = Unknowns(counts > 0, leaders)
        for scale, vector, _ in lift:
            later = np.where(counts > 0, 0, vector[leaders])
            values.add(scale, [(Product(), Profile(delayed=True))], later - vector)
        self._values, self._lift = values.terms(), lift
        self.known = [*self._values, *lift]
        """The known changes from the reference temperature, at all points."""

    def eliminate(self, matrices: Matrices, into: VectorSum, sign: float, rate: bool) -> Matrices:
        """Return the matrices' columns for the unknowns, and add what the rest gives ``into``.

        With ``rate``, the matrices act on the temperatures' derivative in time.
        """
        kept = []
        for coefficient, matrix in matrices:
            for scale, values, profile in self._values:
                signal = [(scale, replace(profile, rate=rate))]
                into.add(coefficient, signal, sign * (matrix @ values))
            for scale, values, profile in () if rate else self._lift:
                heat = matrix @ values  # A uniform temperature conducts nothing.
                heat[np.abs(heat) <= _ROUNDING * (abs(matrix) @ np.abs(values))] = 0
                into.add(coefficient, [(scale, profile)], sign * heat)
            if (free := self.unknowns.columns(matrix)).count_nonzero():
                kept.append((coefficient, free))
        return kept


def _leaders(body: Body, is_prescribed: np.ndarray) -> np.ndarray:
    """Return for each point the lumped node that it is tied to, or else itself."""
    leaders = np.arange(body.size)
    for name, boundary in body.model.boundaries.items():
        if boundary.tie is None:
            continue
        points, node = body.surface.nodes_of(body.surface.facets[name]), body.nodes[boundary.tie]
        taken = is_prescribed[points] | ((leaders[points] != points) & (leaders[points] != node))
        for point in points[taken][:1]:
            other = "has a prescribed temperature" if is_prescribed[point] else "is tied to another"
            raise InputError(
                f"[links]: the boundary {name!r} is tied to the node {boundary.tie!r}, but at "
                f"{position(body.mesh.points[point])} it touches one that {other}, which would "
                "short the two; give a finite conductance"
            )
        leaders[points] = node
    return leaders
