"""A given initial state, which may jump between regions.

The nodal values are a known part of the solution, its *lift*. No nodal field holds the right heat
in the cells beside a jump, so these get what they lack as an impulse at the start. That is the same
as starting from the projection of the true state, whatever the capacities are.
"""

from collections.abc import Iterator

import numpy as np

from trrbml.errors import InputError
from trrbml.fem.body import Body
from trrbml.fem.integrals import cell_matrices
from trrbml.fem.mesh import Group, position
from trrbml.fem.profiles import IMPULSE, Profile, parts
from trrbml.fem.statement import Anchors, Signal
from trrbml.fem.sums import VectorSum, VectorTerm
from trrbml.problem.coefficients import Product

_NEGLIGIBLE = 1e-9
"""A node does not count for a sensor if it has less than this share of the weight."""


class InitialState:
    """The initial temperatures of a body, less the reference. A steady start has none."""

    def __init__(self, body: Body, reference: float) -> None:
        self._body, self._reference, model = body, reference, body.model
        self._stated = list(dict.fromkeys([model.initial, *model.own_initials()]))
        self._owners = self._cell_owners()
        """For each cell, the index of its temperature among those stated."""
        self._counts, self._sole = np.zeros(body.size, int), np.zeros(body.size, int)
        """For each point, how many temperatures meet there, and one of them."""
        members = [self._members(index) for index in range(len(self._stated))]
        for index, points in enumerate(members):
            self._counts[points] += 1
            self._sole[points] = index
        lift = VectorSum(body.size)
        for index, points in enumerate(members):
            self._add(lift, index, points, 1 / self._counts[points])
        self.lift = lift.terms()
        self._mixed = np.flatnonzero(self._counts > 1)
        self._lacks: dict[int, list[VectorTerm]] = {}

    def groups(self, region: Group) -> Iterator[tuple[str, np.ndarray, list[VectorTerm]]]:
        """Split cells by what the lift lacks in them: yield their type, their rows, and that."""
        for kind, rows in region.items():
            beside = (self._counts[self._body.model.mesh.cells[kind][rows]] > 1).any(axis=1)
            if not beside.all():
                yield kind, rows[~beside], []
            for index in np.unique(owners := self._owners[kind][rows[beside]]).tolist():
                yield kind, rows[beside][owners == index], self._lacking(index)

    def jumps(self) -> Iterator[tuple[Product, str, np.ndarray, list[VectorTerm]]]:
        """Yield the cells beside a jump: their capacity, type, nodes, and what the lift lacks."""
        mesh = self._body.model.mesh
        for name, region in self._body.model.regions.items() if len(self._mixed) else ():
            for kind, rows, lacking in self.groups(mesh.regions[name]):
                if region.material and lacking:
                    yield region.material.capacity, kind, mesh.cells[kind][rows], lacking

    def add_impulses(self, loads: VectorSum) -> None:
        model = self._body.model
        for capacity, kind, cells, lacking in self.jumps():
            for mass, _ in cell_matrices(model.mesh.points, kind, cells, model.symmetry):
                for scale, vector, _ in lacking:
                    loads.add(capacity, [(scale, IMPULSE)], mass @ vector)

    def misread(
        self, nodes: np.ndarray, weights: np.ndarray, cells: tuple[str, np.ndarray] | None = None
    ) -> Iterator[tuple[Product, float]]:
        """Yield what a sensor that weighs rows of nodes misses of the true state in the lift.

        The rows may be ``cells`` of a type. Any other row that lies on a jump reads the mean.
        """
        if not len(self._mixed):
            return
        if cells is None:
            counts = np.abs(weights) > _NEGLIGIBLE * np.abs(weights).sum(axis=1, keepdims=True)
            owners = np.where(counts & (self._counts[nodes] == 1), self._sole[nodes], -1).max(
                axis=1
            )
        else:
            owners = self._owners[cells[0]][cells[1]]
        for index in np.unique(owners[owners >= 0]).tolist():
            rows = owners == index
            for scale, vector, _ in self._lacking(index):
                yield scale, float(np.vdot(weights[rows], vector[nodes[rows]]))

    def _lacking(self, index: int) -> list[VectorTerm]:
        """Return a stated temperature less the lift, at the points where several meet."""
        if index in self._lacks:
            return self._lacks[index]
        lacking, points = VectorSum(self._body.size), self._mixed
        self._add(lacking, index, points, np.ones(len(points)))
        for scale, vector, _ in self.lift:
            lacking.add(scale, [(Product(-1.0), Profile())], vector[points], points)
        return self._lacks.setdefault(index, lacking.terms())

    def _add(self, into: VectorSum, index: int, points: np.ndarray, weights: np.ndarray) -> None:
        stated, reference = self._stated[index], self._reference
        if isinstance(stated, Product):
            into.add(Product(), parts(Signal.constant(stated), reference), weights, points)
        elif isinstance(stated, Anchors):
            x = self._body.model.mesh.points[points, 0]
            for value, unit in zip(stated.values, np.eye(len(stated.values)), strict=True):
                shares = np.interp(x, stated.positions, unit)
                into.add(Product(), parts(value, reference), shares * weights, points)

    def _cell_owners(self) -> dict[str, np.ndarray]:
        model, mesh = self._body.model, self._body.model.mesh
        names = [name for name, region in model.regions.items() if region.initial]
        indices = np.array([*(self._stated.index(model.regions[n].initial) for n in names), 0])
        owners = {kind: np.full(len(cells), -1) for kind, cells in mesh.cells.items()}
        for number, name in enumerate(names):
            for kind, rows in mesh.regions[name].items():
                earlier = owners[kind][rows]
                for row in rows[(earlier >= 0) & (indices[earlier] != indices[number])][:1]:
                    place = position(mesh.points[mesh.cells[kind][row]].mean(axis=0))
                    raise InputError(
                        f"[regions.{names[owners[kind][row]]}] and [regions.{name}]: they overlap, "
                        f"so the cell at {place} has two initial temperatures"
                    )
                owners[kind][rows] = number
        return {kind: indices[numbers] for kind, numbers in owners.items()}

    def _members(self, index: int) -> np.ndarray:
        """Return the points that a stated temperature applies to. A held node has its own."""
        body, member = self._body, np.zeros(self._body.size, bool)
        for kind, cells in body.model.mesh.cells.items():
            member[cells[self._owners[kind] == index]] = True
        for name, node in body.model.nodes.items():
            stated = node.initial or body.model.initial
            member[body.nodes[name]] = not node.temperature and stated == self._stated[index]
        return np.flatnonzero(member)
