"""Collects the terms of a body's general model."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from trrbml.fem.assembly import Assembly
from trrbml.fem.body import Body
from trrbml.fem.profiles import Part, Profile, Waveforms, parts
from trrbml.fem.sensors import dirichlet_shares, flux_weights
from trrbml.fem.statement import Signal
from trrbml.fem.sums import VectorTerm
from trrbml.fem.symbols import SampledProfile
from trrbml.problem.coefficients import Product
from trrbml.problem.expressions import Expression
from trrbml.problem.general import Condition, Kind, Term, TimeFunction, linear_term, load_term
from trrbml.problem.laws import TEMPERATURE, FormulaLaw, TableLaw, is_symbol, symbol


class TermList:
    """Begins with the linear terms of an assembly. All others are added at the body's points."""

    def __init__(self, body: Body, assembly: Assembly, inputs: Waveforms, reference: float) -> None:
        self.body, self.model, self.assembly, self.reference = body, body.model, assembly, reference
        self._inputs, self._names = inputs, dict[Profile, str]()
        self.functions: dict[str, TimeFunction] = {
            name: SampledProfile(Profile(meaning), inputs)
            for name, meaning in body.model.symbols.items()
            if not isinstance(meaning, TableLaw)
        }
        self.terms, self.requirements, self.notices = (
            list[Term](),
            list[Condition](),
            list[Condition](),
        )
        self.size, outputs = len(assembly.dirichlet.unknowns), len(body.model.sensors)
        pairs: list[tuple[Kind, Any, Any]] = [
            ("storage", assembly.mass, assembly.rate),
            ("conduction", assembly.stiffness, assembly.state),
        ]
        for kind, *sums in pairs:
            in_equations, in_outputs = map(dict, sums)
            for product in in_equations | in_outputs:
                blocks = [
                    matrices[product] if product in matrices else sp.csr_array((rows, self.size))
                    for matrices, rows in ((in_equations, self.size), (in_outputs, outputs))
                ]
                self.terms.append(linear_term(kind, product.expression(), sp.vstack(blocks)))
        for loads, sign, padding in (
            (assembly.sources, -1, (0, outputs)),
            (assembly.direct, 1, (self.size, 0)),
        ):
            for product, vector, profile in loads:
                scale = self.expression([(product, profile)])
                self.terms.append(load_term(scale, np.pad(sign * vector, padding)))

    def expression(self, terms: Iterable[Part]) -> Expression:
        """Write a sum of values times profiles with symbols."""
        found = None
        for product, profile in terms:
            if profile != Profile():
                name = self._names.setdefault(profile, symbol(f"profile {len(self._names)}"))
                self.functions[name] = SampledProfile(profile, self._inputs)
                product *= Product(1.0, (name,))
            found = product.expression() if found is None else found + product.expression()
        return found or Expression.of(0.0)

    def change(self, signal: Signal) -> Expression:
        """Return a temperature less the reference."""
        return self.expression(parts(signal, self.reference))

    def formula(self, value: Product) -> Expression:
        """Return a coefficient with any table written out."""
        meanings = ((name, self.model.symbols.get(name)) for name in value.names)
        tables = {name: law.expression() for name, law in meanings if isinstance(law, TableLaw)}
        return value.expression().substituted(tables)

    def split(self, place: str, product: Product, signed: bool) -> dict[str, Any]:
        """Return the settings of a term with this coefficient, such as its scale and law."""
        tables = [
            m for name in product.names if isinstance(m := self.model.symbols.get(name), TableLaw)
        ]
        settings: dict[str, Any] = {"place": place, "signed": signed}
        if tables:
            rest = tuple(
                name for name in product.names if self.model.symbols.get(name) != tables[0]
            )
            scale = replace(product, names=rest).expression()
            return settings | {"scale": scale, "law": tables[0], "table": tables[0]}
        scale, law = Expression.of(1.0), Expression.of(product.factor)
        for factor in (*map(Expression.of, product.names), *product.formulas):
            if TEMPERATURE in factor.names or not any(map(is_symbol, factor.names)):
                law *= factor
            else:
                scale *= factor
        if not signed and scale.names:
            self.require_positive(place, scale)
        return settings | {"scale": scale, "law": FormulaLaw(law)}

    def require_positive(self, place: str, expression: Expression) -> None:
        self.requirements.append(
            Condition(-expression, 0.0, f"{place}: turns negative at {{when}}")
        )

    def add(
        self,
        kind: Kind,
        matrix: sp.sparray,
        boundary: str | None = None,
        at_start: Iterable[VectorTerm] = (),
        **settings: Any,
    ) -> None:
        """Add heat that leaves the points: a matrix times a function of their temperatures.

        If it leaves through a ``boundary``, the flux sensors see that. The temperatures at step 0
        are off the nodal values by ``at_start``.
        """
        rows, dirichlet = self._rows(sp.csr_array(matrix), boundary), self.assembly.dirichlet
        if not len(points := np.unique(rows.indices)):
            return
        known = [(self.expression([(p, profile)]), v[points]) for p, v, profile in dirichlet.known]
        for product, vector, _ in at_start:
            step_zero = [(product, Profile()), (product * Product(-1.0), Profile(delayed=True))]
            known.append((self.expression(step_zero), vector[points]))
        unknowns, known = dirichlet.unknowns.numbers()[points], [k for k in known if k[1].any()]
        self.terms.append(
            Term(kind, matrix=rows[:, points], unknowns=unknowns, known=known, **settings)
        )

    def add_load(self, scale: Expression, matrix: sp.sparray, boundary: str) -> None:
        """Add the same for a function that is one everywhere."""
        self.terms.append(
            load_term(scale, self._rows(sp.csr_array(matrix), boundary) @ np.ones(self.body.size))
        )

    def _rows(self, matrix: sp.csr_array, boundary: str | None) -> sp.csr_array:
        """Return the rows of the equations and of the sensors."""
        seen, surface = sp.csr_array((len(self.model.sensors), self.body.size)), self.body.surface
        if self._fluxes:
            weights, shares = self._fluxes
            seen = shares @ matrix
            if boundary is not None:
                facets = surface.facets[boundary]
                seen = seen - weights[:, facets] @ surface.integrals[facets]
        return sp.vstack([self.assembly.dirichlet.unknowns.equations(matrix), seen], format="csr")

    @cached_property
    def _fluxes(self) -> tuple[sp.csc_array, sp.csr_array] | None:
        if all(sensor.flux is None for sensor in self.model.sensors.values()):
            return None
        weights = flux_weights(self.model, self.body.surface)
        return weights, dirichlet_shares(self.model, self.body.surface, weights)


def summed(pieces: Iterable[sp.sparray]) -> sp.csr_array:
    first, *others = map(sp.csr_array, pieces)
    return sum(others, first)
