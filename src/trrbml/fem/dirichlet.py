"""Prescribed temperatures on the boundary, and their elimination from the equations."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from trrbml.fem.profiles import parts
from trrbml.fem.statement import HeatModel
from trrbml.fem.sums import VectorSum
from trrbml.fem.surface import Surface
from trrbml.fem.unknowns import Unknowns
from trrbml.problem.coefficients import Product

Matrices = list[tuple[Product, sp.csr_array]]


class Dirichlet:
    """Where boundaries with different temperatures meet, a node takes their mean."""

    def __init__(self, model: HeatModel, surface: Surface, reference: float) -> None:
        facets = defaultdict(list)
        for name, boundary in model.boundaries.items():
            if boundary.temperature:
                facets[boundary.temperature].append(surface.facets[name])
        nodes = {
            signal: np.unique(surface.nodes[np.concatenate(groups)].indices)
            for signal, groups in facets.items()
        }
        self.signal_counts = np.zeros(len(model.mesh.points), int)
        """For each node, how many different signals prescribe its temperature."""
        for group in nodes.values():
            self.signal_counts[group] += 1
        self.unknowns = Unknowns(self.signal_counts > 0)
        values = VectorSum(len(self.unknowns.prescribed))
        for signal, group in nodes.items():
            change = parts(signal, reference, delayed=model.initial is not None)
            rows = np.searchsorted(self.unknowns.prescribed, group)
            values.add(Product(), change, 1 / self.signal_counts[group], rows)
        self.values = values.terms()
        """The prescribed changes from the reference temperature."""

    def eliminate(self, matrices: Matrices, into: VectorSum, sign: float, rate: bool) -> Matrices:
        """Return the matrices' columns for the unknowns, and add what the others give ``into``.

        With ``rate``, the matrices act on the temperatures' derivative in time.
        """
        kept = []
        for coefficient, matrix in matrices:
            free, prescribed = self.unknowns.split(matrix)
            for scale, values, profile in self.values:
                signal = [(scale, replace(profile, rate=rate))]
                into.add(coefficient, signal, sign * (prescribed @ values))
            if free.count_nonzero():
                kept.append((coefficient, free))
        return kept
