"""Read the nodes, elements, sets and surfaces of Abaqus and CalculiX input files.

The reader is our own because meshio 5.3 knows no heat-transfer elements, surfaces or instances.
"""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from trrbml.errors import InputError, suggestion
from trrbml.files.meshes.abaqus_cards import Card, read_cards
from trrbml.files.meshes.arrays import Labels, distinct, split_by, whole
from trrbml.files.meshes.contents import Contents
from trrbml.files.meshes.shapes import SHAPES, kind_with, unsupported

_FAMILIES = {
    3: re.compile(r"(?:C|DC|DCC|AC|F)3D(\d\d?)[A-Z]*"),
    2: re.compile(
        r"(?:CPS|CPEG?|CG?AX|DCC?AX|ACAX|DCC?2D|AC2D|D?S|STRI|M3D|R3D|SFM3D)([34689])(?:5|[A-Z]\w*)?"
    ),
    1: re.compile(r"(?:T[23]D|DCC?1D|R2D|RB[23]D|RAX)([23])[A-Z]*"),
}
_BEAM = re.compile(r"B[23][123][A-Z]*")
_SIDE = re.compile(r"[SE]([1-6])")
_NOT_READ = {
    **dict.fromkeys(
        ["NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"],
        "write the file with every node and element listed",
    ),
    "TIE": "merge the nodes of the tied parts instead",
}
_KINDS = list(SHAPES)


def read(path: Path) -> Contents:
    cards = read_cards(path)
    top, parts, instances = _split(cards)
    model = _Model({c.options.get("ELSET", "").upper() for c in cards if "SECTION" in c.keyword})
    for instance, *own in instances:
        if (part := instance.option("PART").upper()) not in parts:
            raise InputError(f"{instance.place}: there is no part {part!r}")
        name = instance.option("NAME")
        scope = model.read_scope(parts[part] + own, instance)
        model.instances[name.upper()] = scope
        model.export_groups(scope, f"{name}." if len(instances) > 1 else "")
    if not instances and parts:
        if len(parts) > 1:
            raise InputError(f"there are {len(parts)} parts, but no *INSTANCE places them")
        top = [*parts.popitem()[1], *top]
    model.export_groups(model.read_scope(top, None), "")
    return model.contents


def _split(cards: list[Card]) -> tuple[list[Card], dict[str, list[Card]], list[list[Card]]]:
    """Return the cards outside any part, those of each part, and each instance with its own."""
    top: list[Card] = []
    parts: dict[str, list[Card]] = {}
    instances: list[list[Card]] = []
    current, opened = top, []
    for card in cards:
        if card.keyword in _NOT_READ:
            raise InputError(f"{card.place} is not supported; {_NOT_READ[card.keyword]}")
        if card.keyword == "SYSTEM" and card.numbers(float).any():
            raise InputError(f"{card.place} is not supported; give global coordinates")
        if card.keyword in ("PART", "INSTANCE", "ASSEMBLY"):
            opened.append(card)
        if card.keyword == "PART":
            current = parts[card.option("NAME").upper()] = []
        elif card.keyword == "INSTANCE":
            instances.append(current := [card])
        elif opened and card.keyword == f"END {opened[-1].keyword}":
            opened.pop()
            current = top
        else:
            current.append(card)
    if opened:
        raise InputError(f"{opened[-1].place} has no *END; the file is cut short")
    return top, parts, instances


@dataclass
class _Numbered:
    """This holds the nodes or the elements of a part, and their sets by upper-case name.

    A member is a node's row, or an element's position among all elements of the model.
    """

    noun: str
    labels: Labels
    first: int
    sets: dict[str, list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))

    def members(self, labels: np.ndarray, place: str) -> np.ndarray:
        return self.first + self.labels.rows(labels, place)

    def generate(self, card: Card) -> list[np.ndarray]:
        """Return the members in each range; as in Abaqus, a range may have gaps."""
        lengths, known, found = card.row_lengths(), self.labels.sorted, []
        for row in np.split(card.numbers(np.int64), lengths.cumsum())[:-1]:
            first, last, step = [*row.tolist(), 1, 1][:3]
            if len(row) not in (2, 3) or step < 1 or not 0 <= first <= last:
                raise InputError(f"{card.place}: expected a first number, a last one and a step")
            span = known[known.searchsorted(first) : known.searchsorted(last, side="right")]
            found.append(self.members(span[(span - first) % step == 0], card.place))
        return found


@dataclass
class _Scope:
    """A scope is one instance of a part, or everything that is outside the parts."""

    numbered: dict[str, _Numbered]
    """The nodes are under ``"NSET"``, and the elements under ``"ELSET"``."""
    surfaces: list[Card]


class _Model:
    def __init__(self, with_section: set[str]) -> None:
        self.contents = Contents()
        self.instances: dict[str, _Scope] = {}
        self.with_section = with_section
        self.spelling: dict[str, str] = {}
        self.internal: set[str] = set()
        self.kinds = np.empty(0, int)
        """Each element's type has this position in `_KINDS`."""
        self.rows = np.empty(0, int)
        """Each element has this row in the contents."""

    def read_scope(self, cards: list[Card], instance: Card | None) -> _Scope:
        nodes = self._read_nodes([c for c in cards if c.keyword == "NODE"], instance)
        elements = self._read_elements([c for c in cards if c.keyword == "ELEMENT"], nodes)
        surfaces = [c for c in cards if c.keyword == "SURFACE"]
        scope = _Scope({"NSET": nodes, "ELSET": elements}, surfaces)
        for card in cards:
            if card.keyword in scope.numbered:
                members = self._read_set(scope, card)
                scope.numbered[card.keyword].sets[self._key(card, card.keyword)] += members
        return scope

    def export_groups(self, scope: _Scope, prefix: str) -> None:
        """Put the sets and surfaces in the contents, but not the sets that only build surfaces."""
        for key, pieces in scope.numbered["NSET"].sets.items():
            if pieces and key not in self.internal:
                self.contents.node_sets[prefix + self.spelling[key]] += pieces
        for key, pieces in scope.numbered["ELSET"].sets.items():
            if pieces and (key not in self.internal or key in self.with_section):
                for kind, rows in self._by_kind(pieces):
                    self.contents.add_to_group(prefix + self.spelling[key], kind, rows)
        for card in scope.surfaces:
            self._read_surface(scope, card, prefix + self.spelling[self._key(card, "NAME")])

    def _key(self, card: Card, option: str) -> str:
        key = card.option(option).upper()
        self.spelling.setdefault(key, card.option(option))
        if "INTERNAL" in card.options:
            self.internal.add(key)
        return key

    def _by_kind(self, pieces: list[np.ndarray]) -> list[tuple[str, np.ndarray]]:
        members = np.concatenate(pieces)
        return [(_KINDS[k], self.rows[members[part]]) for k, part in split_by(self.kinds[members])]

    def _numbered(
        self, noun: str, first: int, cards: list[Card], labels: list[np.ndarray], option: str
    ) -> _Numbered:
        numbered = _Numbered(noun, Labels(np.concatenate([np.empty(0, int), *labels]), noun), first)
        for card, own in zip(cards, labels, strict=True):
            if option in card.options:
                numbered.sets[self._key(card, option)].append(first + np.arange(len(own)))
            first += len(own)
        return numbered

    def _read_nodes(self, cards: list[Card], instance: Card | None) -> _Numbered:
        tables = [_node_table(card) for card in cards]
        points = np.concatenate([np.empty((0, 4)), *tables])[:, 1:]
        rows = self.contents.add_points(_transformed(points, instance) if instance else points)
        labels = [whole(t[:, 0], card.place) for t, card in zip(tables, cards, strict=True)]
        return self._numbered("node", rows.start, cards, labels, "NSET")

    def _read_elements(self, cards: list[Card], nodes: _Numbered) -> _Numbered:
        first, labels, kinds, rows = len(self.rows), [], [self.kinds], [self.rows]
        for card in cards:
            kind, table = _element_table(card)
            cells = nodes.members(table[:, 1:], card.place)
            if kind == "line3":
                cells = _with_middle_last(cells, self.contents.points())
            labels.append(table[:, 0])
            kinds.append(np.full(len(cells), _KINDS.index(kind)))
            rows.append(self.contents.add_cells(kind, cells))
        self.kinds, self.rows = np.concatenate(kinds), np.concatenate(rows)
        return self._numbered("element", first, cards, labels, "ELSET")

    def _read_set(self, scope: _Scope, card: Card) -> list[np.ndarray]:
        if name := card.options.get("INSTANCE"):
            if name.upper() not in self.instances:
                raise InputError(f"{card.place}: there is no instance {name!r}")
            scope = self.instances[name.upper()]
        numbered = scope.numbered[card.keyword]
        if card.keyword == "NSET" and "ELSET" in card.options:
            elements = self._members(scope, "ELSET", [card.option("ELSET")], card)
            return [self._cells(kind)[rows].ravel() for kind, rows in self._by_kind([elements])]
        if "GENERATE" in card.options:
            return numbered.generate(card)
        if not re.search(rb"[^\d\s,]", card.data):
            labels = card.numbers(np.int64)
            return [numbered.members(labels[labels != 0], card.place)]
        return [self._members(scope, card.keyword, [w for row in card.rows() for w in row], card)]

    def _members(self, scope: _Scope, keyword: str, words: list[str], card: Card) -> np.ndarray:
        """Resolve a list of labels and set names to members. Each may name its instance."""
        pieces = [np.empty(0, int)]
        labels = defaultdict(list)
        for word in words:
            owner, _, key = word.upper().partition(".")
            if owner not in self.instances or not key:
                owner, key = "", word.upper()
            numbered = self.instances.get(owner, scope).numbered[keyword]
            if re.fullmatch(r"[0-9]{1,18}", key):
                labels[owner].append(int(key))
            elif key in numbered.sets:
                pieces += numbered.sets[key]
            else:
                hint = suggestion(key, (self.spelling[known] for known in numbered.sets))
                raise InputError(f"{card.place}: no {numbered.noun} set {word[:80]!r}; {hint}")
        for owner, own in labels.items():
            numbered = self.instances.get(owner, scope).numbered[keyword]
            pieces.append(numbered.members(np.array(own), card.place))
        return distinct(np.concatenate(pieces))

    def _cells(self, kind: str) -> np.ndarray:
        return self.contents.cells(SHAPES[kind].dimension)[kind]

    def _read_surface(self, scope: _Scope, card: Card, name: str) -> None:
        style = card.options.get("TYPE", "ELEMENT").upper()
        if style == "NODE":
            words = [row[0] for row in card.rows()]
            self.contents.node_sets[name].append(self._members(scope, "NSET", words, card))
        if style != "ELEMENT" or {"COMBINE", "CROP"} & card.options.keys():
            return
        by_side = defaultdict(list)
        for word, *side in card.rows():
            by_side[side[0].upper() if side else ""].append(word)
        for label, words in by_side.items():
            for kind, rows in self._by_kind([self._members(scope, "ELSET", words, card)]):
                shape, numbered = SHAPES[kind], _SIDE.fullmatch(label)
                if not numbered and shape.dimension < self.contents.dimension:
                    self.contents.add_to_group(name, kind, rows)
                elif label not in ("SPOS", "SNEG"):
                    sides = shape.sides
                    if not label:
                        self.contents.outer_only.add(name)
                    elif not numbered or not (sides := sides[int(numbered[1]) - 1 :][:1]):
                        raise InputError(f"{card.place}: a {kind} has no side {label[:30]!r}")
                    facets = self._cells(kind)[rows][:, sides].reshape(-1, len(sides[0]))
                    added = self.contents.add_cells(shape.side_kind, facets)
                    self.contents.add_to_group(name, shape.side_kind, added)


def _node_table(card: Card) -> np.ndarray:
    """Return rows of a label and three coordinates; those left out are zero, and normals are
    dropped.
    """
    if card.options.get("SYSTEM", "R").upper() != "R":
        raise InputError(f"{card.place}: only Cartesian coordinates are supported")
    values, lengths = card.numbers(float), card.row_lengths()
    if (lengths > 7).any():
        raise InputError(f"{card.place}: a line has {lengths.max()} numbers, too many for a node")
    table, starts = np.zeros((len(lengths), 4)), lengths.cumsum() - lengths
    for column in range(4):
        table[lengths > column, column] = values[starts[lengths > column] + column]
    return table


def _element_table(card: Card) -> tuple[str, np.ndarray]:
    """Return the cell type, and rows of a label and the nodes; a row may take several lines."""
    name, lengths = card.option("TYPE").upper(), card.row_lengths()
    kind = None
    for dimension, family in _FAMILIES.items():
        if match := family.fullmatch(name):
            kind = kind_with(dimension, int(match[1]))
    if _BEAM.fullmatch(name):
        kind = "line3" if name[2] == "2" else "line"
    if kind is None:
        raise InputError(f"{card.place}: {unsupported(name)}")
    values, width = card.numbers(np.int64), 1 + SHAPES[kind].nodes
    if len(values) % width or (lengths.cumsum() % width == 0).sum() != len(values) // width:
        raise InputError(f"{card.place}: each {name} must have a number and {width - 1} nodes")
    return kind, values.reshape(-1, width)


def _with_middle_last(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Put each line's middle node last. Abaqus lists it second, and some converters last."""
    first, second, third = points[cells.T]
    is_second = np.linalg.norm(second - first, axis=1) < np.linalg.norm(third - first, axis=1)
    return np.where(is_second[:, None], cells[:, [0, 2, 1]], cells)


def _transformed(points: np.ndarray, instance: Card) -> np.ndarray:
    """Shift a part, then turn it by an angle in degrees about an axis through two points."""
    values = instance.numbers(float)
    if len(values) not in (0, 3, 10) or not np.isfinite(values).all():
        raise InputError(f"{instance.place}: expected a shift (3 numbers), then a rotation (7)")
    if len(values):
        points = points + values[:3]
    if len(values) == 10 and values[9]:
        origin, axis, angle = values[3:6], values[6:9] - values[3:6], np.radians(values[9])
        axis, arms = axis / np.linalg.norm(axis), points - origin
        along = np.outer(arms @ axis, axis)
        points = (
            origin + along + (arms - along) * np.cos(angle) + np.cross(axis, arms) * np.sin(angle)
        )
    return points
