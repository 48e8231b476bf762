"""What the sensors read, as linear functions of the temperatures at all nodes.

A flux comes from the discrete balance. On a Dirichlet facet it is what the balance lacks at the
facet's nodes; a node between several such facets shares that out by their sizes. Through any other
facet it is the supply and the exchange just as they were assembled. The fluxes through all
boundaries therefore add up to the heat that the body gains, to rounding.
"""

from functools import cache

import numpy as np
import scipy.sparse as sp

from trrbml.errors import InputError
from trrbml.fem.balance import Balance
from trrbml.fem.integrals import shape_integrals
from trrbml.fem.locate import interpolation
from trrbml.fem.profiles import parts
from trrbml.fem.statement import HeatModel
from trrbml.fem.sums import MatrixSum, VectorSum
from trrbml.fem.surface import Surface, row_sums
from trrbml.problem.coefficients import Product

Row = tuple[np.ndarray, np.ndarray]
"""Columns, and the entries in them."""


class SensorTerms:
    """The outputs are the sum of ``state`` u, ``rate`` du/dt and ``direct``."""

    def __init__(self, model: HeatModel, surface: Surface, balance: Balance) -> None:
        self._model, self._surface = model, surface
        shape = len(model.sensors), len(model.mesh.points)
        self.state, self.rate = MatrixSum(*shape), MatrixSum(*shape)
        self.direct = VectorSum(shape[0])
        self.warnings: list[str] = []
        self.state.add(Product(), _matrix(self._points() | self._means(), shape))
        if any(sensor.flux is not None for sensor in model.sensors.values()):
            weights = flux_weights(model, surface)
            self._add_dirichlet_fluxes(weights, balance)
            self._add_other_fluxes(weights, balance.reference)

    def _points(self) -> dict[int, Row]:
        sensors = enumerate(self._model.sensors.items())
        chosen = [(row, s.at, f"[sensors.{name}] at") for row, (name, s) in sensors if s.at]
        if not chosen:
            return {}
        rows, targets, places = zip(*chosen, strict=True)
        found = interpolation(self._model.mesh, np.array(targets), places)
        columns, entries = (np.split(a, found.indptr[1:-1]) for a in (found.indices, found.data))
        return dict(zip(rows, zip(columns, entries, strict=True), strict=True))

    def _means(self) -> dict[int, Row]:
        mesh, surface = self._model.mesh, self._surface

        @cache
        def mean(region: str | None, boundary: str) -> Row:
            symmetry = self._model.symmetry
            if region is not None:
                group = {kind: mesh.cells[kind][r] for kind, r in mesh.regions[region].items()}
            else:
                group = dict(mesh.boundaries[boundary])
                if surface.on_axis[surface.facets[boundary]].all():
                    symmetry = "planar"  # The axis has no area, so its mean goes by length.
            listed = np.concatenate([nodes.ravel() for nodes in group.values()])
            integrals = np.concatenate(
                [shape_integrals(mesh.points, *item, symmetry).ravel() for item in group.items()]
            )
            columns, same = np.unique(listed, return_inverse=True)
            return columns, np.bincount(same, integrals) / integrals.sum()

        return {
            row: mean(sensor.region, sensor.boundary)
            for row, sensor in enumerate(self._model.sensors.values())
            if sensor.region is not None or sensor.boundary is not None
        }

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
    """Return, for each facet, whether its temperature is prescribed."""
    dirichlet = np.zeros(surface.count, bool)
    for name, boundary in model.boundaries.items():
        if boundary.temperature:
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
