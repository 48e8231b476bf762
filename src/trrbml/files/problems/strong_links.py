"""Find links that conduct so well that rounding hides the heat flows beside them.

A conductance is added to the same entries of a matrix as all else that acts on its two ends. What
is smaller than its rounding error is lost there.
"""

import math
from collections.abc import Iterator

import numpy as np

from trrbml.errors import InputError
from trrbml.fem.statement import HeatModel, Link
from trrbml.files.problems.network import joined
from trrbml.problem.coefficients import Product
from trrbml.problem.expressions import Expression
from trrbml.problem.expressions.intervals import enclosure
from trrbml.problem.laws import is_symbol

_DOUBTFUL, _LOST = 1e-3, 0.1
"""A rounding error of the first share of the other flows draws a warning, and of the second an
error."""
_ALIKE = 1e-6
"""Nodes move as one if the links between them have this share of the conductance in question."""


def strong_links(model: HeatModel, span: float) -> Iterator[str]:
    """Yield warnings on the known conductances of a run that lasts ``span`` seconds."""
    flows = _Flows(model, span)
    for name, link in model.links.items():
        if conductance := _known(link.conductance):
            others = flows.around(link, conductance)
            yield from _judged(f"[links.{name}]", conductance, others, "state the two nodes as one")
    surfaces = [(f"[links.{name}]", link.conductance) for name, link in model.contacts.items()]
    surfaces += [
        (f"[links], between {each.node!r} and {name!r},", each.conductance)
        for name, boundary in model.boundaries.items()
        for each in boundary.attachments
        if not model.nodes[each.node].temperature and not boundary.constrained
    ]
    in_body = flows.in_body() if surfaces else math.inf
    for place, value in surfaces:
        yield from _judged(place, _known(value), in_body, "write inf for a perfect contact")


class _Flows:
    """The most heat per kelvin that anything beside a link can carry, within the ranges."""

    def __init__(self, model: HeatModel, span: float) -> None:
        self._model, self._span = model, span
        self._ranges = {p.name: (p.lower, p.upper) for p in model.parameters}
        self._links = {link: self._largest(link.conductance) for link in model.links.values()}
        self._anchored = {name for name, node in model.nodes.items() if node.temperature}
        for boundary in model.boundaries.values():
            self._anchored.update(each.node for each in boundary.attachments)
            self._anchored.update([boundary.tie] if boundary.tie else [])
        weakest = min(filter(None, self._links.values()), default=math.inf)
        stored = (self._largest(node.capacity) / span for node in model.nodes.values())
        self._least = min([weakest, *filter(None, stored)])

    def around(self, link: Link, conductance: float) -> float:
        """Return what acts on the nodes that a link binds together, in W/K."""
        if conductance * math.ulp(1) <= _DOUBTFUL * self._least:
            return self._least  # That suffices, and spares a long ladder a search for each link.
        binding = (each for each in self._links if _known(each.conductance) >= _ALIKE * conductance)
        if (nodes := joined([link.first], binding)) & self._anchored:
            return math.inf
        stored = sum(self._largest(self._model.nodes[name].capacity) for name in nodes)
        leaving = (g for x, g in self._links.items() if (x.first in nodes) != (x.second in nodes))
        return stored / self._span + sum(leaving)

    def in_body(self) -> float:
        """Return what the materials conduct and store, in W/(m² K)."""
        mesh, most = self._model.mesh, 0.0
        for name, region in self._model.regions.items():
            corners = [mesh.cells[kind][rows].ravel() for kind, rows in mesh.regions[name].items()]
            if region.material and sum(map(len, corners)):
                sizes = np.ptp(mesh.points[np.concatenate(corners)], axis=0)
                conducted = max(map(self._largest, region.material.conductivity)) / sizes.min()
                stored = self._largest(region.material.capacity) * sizes.max() / self._span
                most = max(most, float(conducted + stored))
        return most

    def _largest(self, value: Product | None) -> float:
        if value is None or any(map(is_symbol, value.parameters)):
            return math.inf
        factors = [*map(Expression.of, value.names), *value.formulas]
        sizes = (float(np.abs(enclosure(each, self._ranges)).max()) for each in factors)
        largest = abs(value.factor) * math.prod(sizes)
        return math.inf if math.isnan(largest) else largest


def _known(conductance: Product | None) -> float:
    """Return a conductance if it is a finite number, and otherwise zero."""
    return 0.0 if conductance is None or conductance.parameters else conductance.factor


def _judged(place: str, conductance: float, others: float, remedy: str) -> Iterator[str]:
    share = conductance * math.ulp(1) / others if others else 0.0
    if share > _DOUBTFUL:
        cause = (
            f"{place} conductance: {conductance:g} is {conductance / others:.0e} times what else "
            "carries heat there"
        )
        if share > _LOST:
            raise InputError(f"{cause}, which is lost in its rounding; {remedy}")
        yield f"{cause}, so rounding may change the results by {share:.1%}; {remedy}"
