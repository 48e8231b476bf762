"""Read the surfaces of an Abaqus model: sides of elements, nodes, and combinations of surfaces."""

import re
from collections import defaultdict
from functools import cached_property

import numpy as np

from trrbml.errors import InputError, suggestion
from trrbml.files.meshes.abaqus_cards import Card
from trrbml.files.meshes.abaqus_model import Model, Scope, known_name
from trrbml.files.meshes.build import without_duplicates
from trrbml.files.meshes.notes import left_out
from trrbml.files.meshes.shapes import SHAPES
from trrbml.files.meshes.sides import all_sides, is_among, joined, outer_sides, side

_SIDE = re.compile(r"[SE]([1-6])")
_OPERATIONS = ("UNION", "INTERSECTION", "DIFFERENCE")
_NODES = "nodes"

Surface = dict[str, np.ndarray]
"""A surface has facets by their type, or else only a column of nodes under `_NODES`."""


def add_surfaces(model: Model, scopes: list[Scope]) -> None:
    """Make a group of facets or a node set from each surface, and note those that give neither."""
    reader, contents, skipped = _Reader(model), model.contents, []
    for scope in scopes:
        cards = [card for card in scope.cards if card.keyword == "SURFACE"]
        for card in sorted(cards, key=lambda card: "COMBINE" in card.options):
            reader.read(scope, card)
    for scope, surfaces in reader.surfaces.items():
        for key, surface in surfaces.items():
            name = scope.prefix + model.spelling[key]
            if not surface:
                skipped.append(name)
            for kind, nodes in (surface or {}).items():
                if kind == _NODES:
                    contents.add_to_node_set(name, nodes.ravel())
                else:
                    contents.add_to_group(name, kind, contents.add_cells(kind, nodes))
    contents.notes += left_out(
        "surfaces that are empty, analytical, cropped or on the faces of shells", skipped
    )


class _Reader:
    def __init__(self, model: Model) -> None:
        self._model = model
        self.surfaces: dict[Scope, dict[str, Surface | None]] = defaultdict(dict)
        """Each scope has its surfaces by upper-case name. One that cannot be read is None."""

    def read(self, scope: Scope, card: Card) -> None:
        key, surface = self._model.key(card, "NAME"), self._surface(scope, card)
        earlier = self.surfaces[scope].get(key, {})
        unread = surface is None or earlier is None
        pieces = [*(earlier or {}).items(), *(surface or {}).items()]
        self.surfaces[scope][key] = None if unread else joined(pieces)

    def _surface(self, scope: Scope, card: Card) -> Surface | None:
        if "COMBINE" in card.options:
            return self._combined(scope, card)
        style = card.choice("TYPE", ("ELEMENT", "NODE"))
        if "CROP" in card.options or style not in ("ELEMENT", "NODE"):
            return None
        if style == "NODE":
            words = [row[0] for row in card.rows()]
            return {_NODES: self._model.members(scope, "NSET", words, card)[:, None]}
        return self._of_elements(scope, card)

    def _of_elements(self, scope: Scope, card: Card) -> Surface | None:
        model, by_side, facets = self._model, defaultdict(list), []
        for word, *labels in card.rows():
            by_side[labels[0].upper() if labels else ""].append(word)
        for label, words in by_side.items():
            for kind, rows in model.by_kind([model.members(scope, "ELSET", words, card)]):
                shape, nodes, numbered = (
                    SHAPES[kind],
                    model.cells(kind)[rows],
                    _SIDE.fullmatch(label),
                )
                if not numbered and shape.dimension < model.contents.dimension:
                    facets.append((kind, nodes))
                elif label in ("SPOS", "SNEG"):
                    return None
                elif not label:
                    sides = all_sides({kind: nodes}).items()
                    facets += [(k, n[is_among(k, n, self._exterior)]) for k, n in sides]
                elif numbered and int(numbered[1]) <= len(shape.sides):
                    facets.append(side(kind, nodes, int(numbered[1]) - 1))
                else:
                    raise InputError(f"{card.place}: a {kind} has no side {label[:30]!r}")
        return joined(facets)

    @cached_property
    def _exterior(self) -> Surface:
        """These are the sides that Abaqus takes where a surface names elements but no side."""
        contents = self._model.contents
        cells = contents.cells(contents.dimension).items()
        return outer_sides({kind: without_duplicates(kind, nodes)[0] for kind, nodes in cells})

    def _combined(self, scope: Scope, card: Card) -> Surface | None:
        operation = card.choice("COMBINE", _OPERATIONS)
        named = [self._named(scope, word, card) for row in card.rows() for word in row]
        if operation not in _OPERATIONS:
            raise InputError(f"{card.place}: COMBINE must be UNION, INTERSECTION or DIFFERENCE")
        if operation != "UNION" and len(named) != 2:
            raise InputError(f"{card.place}: COMBINE={operation} needs exactly two surfaces")
        if len(parts := [part for part in named if part is not None]) < len(named):
            return None
        if len({_NODES in part for part in parts if part}) > 1:
            raise InputError(f"{card.place}: surfaces of nodes and of elements cannot be combined")
        if operation == "UNION":
            union = joined(block for part in parts for block in part.items())
            return {kind: np.unique(nodes, axis=0) for kind, nodes in union.items()}
        return {
            kind: nodes[_shared(kind, nodes, parts[1]) == (operation == "INTERSECTION")]
            for kind, nodes in parts[0].items()
        }

    def _named(self, scope: Scope, word: str, card: Card) -> Surface | None:
        owner, key = self._model.locate(scope, word)
        known = self.surfaces.get(owner, {})
        if (found := known_name(key, known)) is None:
            hint = suggestion(key, (self._model.spelling[name] for name in known))
            raise InputError(f"{card.place}: no surface {word[:80]!r}; {hint}")
        return known[found]


def _shared(kind: str, nodes: np.ndarray, other: Surface) -> np.ndarray:
    """Return, for each facet or node of a surface, whether the other surface has it too."""
    if kind == _NODES:
        return np.isin(nodes[:, 0], other.get(_NODES, []))
    return is_among(kind, nodes, other)
