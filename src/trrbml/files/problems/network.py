"""Read the lumped nodes, and the links between nodes, boundaries and regions."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import product

from trrbml.errors import InputError, suggestion
from trrbml.fem.statement import Attachment, Boundary, Link, Node, Sensor
from trrbml.files.problems import schema
from trrbml.files.problems.groups import Groups
from trrbml.files.problems.values import Values

_End = tuple[str, str]
"""The section that an end of a link belongs to, and its name."""

_JOINABLE = ("nodes", "nodes"), ("boundaries", "nodes"), ("regions", "regions")
_SINGULAR = {"nodes": "node", "boundaries": "boundary", "regions": "region"}


class Network:
    """The nodes and links of a problem. `connect` looks up the links' ends in a mesh."""

    def __init__(self, sections: schema.Sections, values: Values) -> None:
        self.nodes = {
            n: _node(f"[nodes.{n}]", given, values) for n, given in sections.nodes.items()
        }
        self._stated = {
            n: _link(f"[links.{n}]", each, values) for n, each in sections.links.items()
        }
        self.links, self.contacts = dict[str, Link](), dict[str, Link]()
        self._on_boundaries = set[str]()
        start = sections.initial and sections.initial.temperature
        self._starts_from_readings = start == "readings"

    def connect(self, groups: Groups, boundaries: dict[str, Boundary]) -> None:
        """Sort the links by their kind. Those to a boundary are added to the ``boundaries``."""
        for name, link in self._stated.items():
            place = f"[links.{name}]"
            (kind, first), (_, second) = self._ends(f"{place} between", link, groups)
            if kind == "regions":
                ends = (groups.region(place, each) for each in (first, second))
                self.contacts[name] = Link(next(ends), next(ends), link.conductance)
                continue
            if kind == "boundaries":
                self._on_boundaries.add(second)
                boundary = boundaries.get(groups.boundary(place, first), Boundary())
                boundaries[first] = _attached(place, first, boundary, second, link)
            elif link.conductance is None:
                raise InputError(
                    f"{place} conductance: inf would make one node of {first!r} and {second!r}; "
                    "state them as one"
                )
            else:
                self.links[name] = Link(first, second, link.conductance)

    def check_reached(self, sensors: Mapping[str, Sensor]) -> None:
        """Refuse nodes that nothing warms or cools.

        A node without links needs a power and a sensor. Linked ones need a way to a boundary, a
        power, a held temperature, or a start of their own.
        """
        watched = {sensor.node for sensor in sensors.values()}
        linked = self._on_boundaries.union(*((x.first, x.second) for x in self.links.values()))
        for name, node in self.nodes.items():
            if name not in linked and not (node.power and name in watched):
                raise InputError(
                    f"[nodes.{name}]: nothing reaches this node, as no link names it; join it to "
                    "another node or to a boundary in [links], or remove it"
                )
        driven = self._on_boundaries | (watched if self._starts_from_readings else set())
        driven |= {n for n, x in self.nodes.items() if x.power or x.temperature or x.initial}
        reached = joined(filter(None, driven), self.links.values())
        for name in (name for name in self.nodes if name not in reached):
            others = ", ".join(map(repr, sorted(joined([name], self.links.values()) - {name})))
            raise InputError(
                f"[nodes.{name}]: nothing reaches this node, as its links lead only to {others}, "
                "and to no boundary, `power` or prescribed `temperature`; add the missing link"
            )

    def _ends(self, place: str, link: Link, groups: Groups) -> tuple[_End, ...]:
        """Return a link's ends, with a boundary first. The name may begin with the section's."""
        first, second = (self._meanings(place, name, groups) for name in (link.first, link.second))
        pairs = {tuple(sorted(pair, key=lambda end: end[0])) for pair in product(first, second)}
        joinable = {pair for pair in pairs if (pair[0][0], pair[1][0]) in _JOINABLE}
        if len(distinct := {frozenset(pair) for pair in joinable if pair[0] != pair[1]}) > 1:
            section, name = first[0] if len(first) > 1 else second[0]
            raise InputError(
                f"{place}: {name!r} is the name of several things; say which, as in "
                f'"{section}.{name}"'
            )
        if distinct:
            return min(pair for pair in joinable if pair[0] != pair[1])
        if link.first == link.second or joinable:
            raise InputError(f"{place}: joins {link.first!r} to itself")
        ends = [f"the {_SINGULAR[section]} {name!r}" for section, name in (first[0], second[0])]
        raise InputError(
            f"{place}: {ends[0]} and {ends[1]} do not touch; a link joins two nodes, a node and a "
            "boundary, or two regions along their common face"
        )

    def _meanings(self, place: str, name: str, groups: Groups) -> list[_End]:
        tests = {
            "nodes": self.nodes.__contains__,
            "boundaries": groups.has_boundary,
            "regions": groups.has_region,
        }
        found = [
            (section, form)
            for section, exists in tests.items()
            for form in dict.fromkeys([name, name.removeprefix(f"{section}.")])
            if exists(form)
        ]
        if not found:
            hint = suggestion(name, [*self.nodes, *groups.listed()])
            raise InputError(f"{place}: there is no node, boundary or region {name!r}; {hint}")
        return found


def joined(nodes: Iterable[str], links: Iterable[Link]) -> set[str]:
    """Return these nodes, and all to which a chain of the links leads from them."""
    neighbours = defaultdict[str, set[str]](set)
    for link in links:
        neighbours[link.first].add(link.second)
        neighbours[link.second].add(link.first)
    found = set(nodes)
    pending = list(found)
    while pending:
        new = neighbours[pending.pop()] - found
        found |= new
        pending += new
    return found


def _node(place: str, given: schema.Node, values: Values) -> Node:
    for key in ("capacity", "power", "initial") if given.temperature is not None else ():
        if getattr(given, key) is not None:
            raise InputError(f"{place}: a prescribed `temperature` excludes `{key}`; give only one")
    return Node(
        values.capacity(f"{place} capacity", given.capacity or 0.0),
        values.signal(f"{place} power", given.power, law=True),
        None if given.initial is None else values.value(f"{place} initial", given.initial),
        values.signal(f"{place} temperature", given.temperature),
    )


def _link(place: str, given: schema.Link, values: Values) -> Link:
    if len(given.between) != 2:
        raise InputError(f"{place} between: expected two names, got {len(given.between)}")
    first, second = map(str, given.between)
    if given.conductance == math.inf or (given.conductance == "inf" and "inf" not in values.uses):
        return Link(first, second, None)
    return Link(
        first, second, values.coefficient(f"{place} conductance", given.conductance, law=False)
    )


def _attached(place: str, name: str, boundary: Boundary, node: str, link: Link) -> Boundary:
    if link.conductance is not None:
        attachments = *boundary.attachments, Attachment(node, link.conductance)
        return replace(boundary, attachments=attachments)
    if boundary.tie not in (None, node):
        raise InputError(f"{place}: the boundary {name!r} is already tied to {boundary.tie!r}")
    return replace(boundary, tie=node)
