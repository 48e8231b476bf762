"""What the sensors read, as linear functions of the temperatures at all nodes.

A flux comes from the discrete balance. On a Dirichlet or a tied facet it is what the balance lacks
at the facet's nodes; a node between several such facets shares that out by their sizes. To that
come the supply, the exchange and the links just as they were assembled. The fluxes through all
boundaries therefore add up to the heat that the body gains, to rounding.
"""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from trrbml.errors import InputError
from trrbml.fem.balance import Balance
from trrbml.fem.body import Body
from trrbml.fem.initial import InitialState
from trrbml.fem.integrals import shape_integrals
from trrbml.fem.locate import interpolation
from trrbml.fem.mesh import position
from trrbml.fem.profiles import Profile, parts
from trrbml.fem.statement import HeatModel, Sensor
from trrbml.fem.sums import MatrixSum, VectorSum
from trrbml.fem.surface import Surface, by_node, row_sums
from trrbml.problem.coefficients import Product

Row = tuple[np.ndarray, np.ndarray]
"""Columns, and the entries in them."""

_NEGLIGIBLE = 1e-9
"""A node does not count for a point sensor if its weight is below this."""


class SensorTerms:
    """The outputs are the sum of ``state`` u, ``rate`` du/dt and ``direct``."""

    def __init__(self, body: Body, balance: Balance) -> None:
        self._body, self._model, self._surface = body, body.model, body.surface
        model, shape = body.model, (len(body.model.sensors), body.size)
        self.state, self.rate = MatrixSum(*shape), MatrixSum(*shape)
        self.direct = VectorSum(shape[0])
        self.warnings: list[str] = []
        rows = self._points(balance.initial) | self._means(balance.initial)
        for row, sensor in enumerate(model.sensors.values()):
            if sensor.node is not None:
                rows[row] = np.array([body.nodes[sensor.node]]), np.ones(1)
        self.state.add(Product(), _matrix(rows, shape))
        if any(sensor.flux is not None for sensor in model.sensors.values()):
            weights = flux_weights(model, body.surface)
            self._add_dirichlet_fluxes(weights, balance)
            self._add_other_fluxes(weights, balance.reference)

    def _points(self, initial: InitialState) -> dict[int, Row]:
        sensors = enumerate(self._model.sensors.items())
        chosen = [(row, s.at, f"[sensors.{name}] at") for row, (name, s) in sensors if s.at]
        if not chosen:
            return {}
        rows, targets, places = zip(*chosen, strict=True)
        found = interpolation(self._model.mesh, np.array(targets), places)
        self._check_sides(found, places)
        columns, entries = (np.split(a, found.indptr[1:-1]) for a in (found.indices, found.data))
        for row, nodes, weights in zip(rows, columns, entries, strict=True):
            self._correct_start(row, initial.misread(nodes[None], weights[None]))
        return dict(zip(rows, zip(columns, entries, strict=True), strict=True))

    def _check_sides(self, weights: sp.csr_array, places: tuple[str, ...]) -> None:
        """Refuse a point in a contact, where the temperature has two values."""
        used = 1.0 * (abs(weights) > _NEGLIGIBLE)
        for name, _, _, first, second in self._body.interfaces:
            nodes, doubled = np.vstack([first, second]), np.tile(first != second, (2, 1))
            facets, open_parts = (
                by_node(nodes, 1.0 * m, used.shape[1]) for m in (nodes >= 0, doubled)
            )
            shared = (used @ facets.T).multiply(used @ open_parts.T > 0).tocoo()
            for row in shared.row[shared.data == row_sums(used)[shared.row]][:1]:
                point = position((weights[[row]] @ self._model.mesh.points)[0])
                raise InputError(
                    f"{places[row]}: {point} lies in the contact [links.{name}], where the "
                    "temperature jumps; move it a little to the side that is meant"
                )

    def _means(self, initial: InitialState) -> dict[int, Row]:
        rows, known = {}, dict[Sensor, tuple[Row, list[tuple[Product, float]]]]()
        for row, sensor in enumerate(self._model.sensors.values()):
            if sensor.region is not None or sensor.boundary is not None:
                if (group := Sensor(region=sensor.region, boundary=sensor.boundary)) not in known:
                    known[group] = self._mean(group, initial)
                rows[row], misread = known[group]
                self._correct_start(row, misread)
        return rows

    def _mean(
        self, sensor: Sensor, initial: InitialState
    ) -> tuple[Row, list[tuple[Product, float]]]:
        """Return the weights of a mean, and what they miss of the initial state."""
        mesh, surface, symmetry = self._model.mesh, self._surface, self._model.symmetry
        cells = {} if sensor.region is None else mesh.regions[sensor.region]
        group = {kind: mesh.cells[kind][rows] for kind, rows in cells.items()}
        if sensor.boundary is not None:
            group = dict(mesh.boundaries[sensor.boundary])
            if surface.on_axis[surface.facets[sensor.boundary]].all():
                symmetry = "planar"  # The axis has no area, so its mean goes by length.
        by_kind = {
            kind: shape_integrals(mesh.points, kind, group[kind], symmetry) for kind in group
        }
        listed = np.concatenate([nodes.ravel() for nodes in group.values()])
        integrals = np.concatenate([part.ravel() for part in by_kind.values()])
        columns, same = np.unique(listed, return_inverse=True)
        misread = [
            term
            for kind, part in by_kind.items()
            for term in initial.misread(
                group[kind], part / integrals.sum(), (kind, cells[kind]) if cells else None
            )
        ]
        return (columns, np.bincount(same, integrals) / integrals.sum()), misread

    def _correct_start(self, row: int, terms: Iterable[tuple[Product, float]]) -> None:
        """Add these coefficients times numbers to a sensor, at step 0 alone."""
        at_start = [(Product(), Profile()), (Product(-1.0), Profile(delayed=True))]
        for coefficient, value in terms:
            self.direct.add(coefficient, at_start, np.array([value]), np.array([row]))

    def _add_dirichlet_fluxes(self, weights: sp.csc_array, balance: Balance) -> None:
        shares = dirichlet_shares(self._model, self._surface, weights)
        for coefficient, matrix in balance.stiffness:
            self.state.add(coefficient, shares @ matrix)
        for coefficient, matrix in balance.mass:
            self.rate.add(coefficient, shares @ matrix)
        for coefficient, vector, profile in balance.loads:
            self.direct.add(coefficient, [(Product(-1.0), profile)], shares @ vector)
        for name, jump in zip(
            self._model.sensors, shares @ (balance.dirichlet.signal_counts > 1), strict=True
        ):
            if jump:
                self.warnings.append(
                    f"[sensors.{name}] flux: its boundary touches one with another prescribed "
                    "temperature; the flux at such a jump grows without limit on finer meshes"
                )

    def _add_other_fluxes(self, weights: sp.csc_array, reference: float) -> None:
        for name, boundary in self._model.boundaries.items():
            facets = self._surface.facets[name]
            fractions = weights[:, facets] @ self._surface.areas[facets]
            if boundary.supply:
                self.direct.add(Product(), parts(boundary.supply), fractions)
            if exchange := boundary.exchange:
                means = weights[:, facets] @ self._surface.integrals[facets]
                self.state.add(exchange.coefficient, -means)
                self.direct.add(exchange.coefficient, parts(exchange.ambient, reference), fractions)
            for attachment in boundary.attachments:
                means = weights[:, facets] @ self._surface.integrals[facets]
                node = np.full((len(fractions), 1), self._body.nodes[attachment.node])
                outer = by_node(node, fractions, self._body.size)
                self.state.add(attachment.conductance, outer - means)


def flux_weights(model: HeatModel, surface: Surface) -> sp.csc_array:
    """Return a row for each sensor, with one over its boundary's area on that one's facets."""
    rows = {}
    undefined = surface.inner()
    for name, boundary in model.boundaries.items():
        if not boundary.insulated:
            undefined[surface.facets[name]] = False
    for row, (name, sensor) in enumerate(model.sensors.items()):
        if sensor.flux is None:
            continue
        facets = surface.facets[sensor.flux]
        if undefined[facets].any():
            place = surface.place(facets[np.argmax(undefined[facets])])
            raise InputError(
                f"[sensors.{name}] flux: at {place}, {sensor.flux!r} lies inside the body, "
                "where no direction is inward"
            )
        if not surface.on_axis[facets].all():
            rows[row] = facets, np.full(len(facets), 1 / surface.areas[facets].sum())
    return _matrix(rows, (len(model.sensors), surface.count)).tocsc()


def dirichlet_facets(model: HeatModel, surface: Surface) -> np.ndarray:
    """Return, for each facet, whether its temperature is prescribed or tied to a lumped node."""
    dirichlet = np.zeros(surface.count, bool)
    for name, boundary in model.boundaries.items():
        if boundary.constrained:
            dirichlet[surface.facets[name]] = True
    return dirichlet


def dirichlet_shares(model: HeatModel, surface: Surface, weights: sp.csc_array) -> sp.csr_array:
    """Return a row for each sensor, with its share of the heat that enters each Dirichlet node."""
    dirichlet = dirichlet_facets(model, surface)
    squares = surface.squares[dirichlet]
    shares = (weights[:, dirichlet] @ squares).tocsr()
    shares.data /= row_sums(squares.T)[shares.indices]
    return shares


def _matrix(rows: dict[int, Row], shape: tuple[int, int]) -> sp.csr_array:
    if not rows:
        return sp.csr_array(shape)
    columns, entries = zip(*rows.values(), strict=True)
    numbers = np.repeat(list(rows), [len(part) for part in columns])
    return sp.csr_array((np.concatenate(entries), (numbers, np.concatenate(columns))), shape)
