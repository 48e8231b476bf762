"""Collect the nodes, elements and sets of an Abaqus model, instance by instance."""

import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from trrbml.errors import InputError, suggestion
from trrbml.files.meshes.abaqus_cards import Card, without_blanks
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
_KINDS = list(SHAPES)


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


@dataclass(eq=False)
class Scope:
    """A scope is one instance of a part, or everything that is outside the parts."""

    numbered: dict[str, _Numbered]
    """The nodes are under ``"NSET"``, and the elements under ``"ELSET"``."""
    cards: list[Card]
    prefix: str
    """The names of the scope's groups begin with this."""


class Model:
    def __init__(self) -> None:
        self.contents = Contents()
        self.instances: dict[str, Scope] = {}
        self.plane_types: set[str] = set()
        """These are the names of the element types of two dimensions."""
        self.spelling: dict[str, str] = {}
        self.internal: set[str] = set()
        self.kinds = np.empty(0, int)
        """Each element's type has this position in `_KINDS`."""
        self.rows = np.empty(0, int)
        """Each element has this row in the contents."""

    def read_scope(self, cards: list[Card], instance: Card | None, prefix: str) -> Scope:
        nodes = self._read_nodes([c for c in cards if c.keyword == "NODE"], instance)
        elements = self._read_elements([c for c in cards if c.keyword == "ELEMENT"], nodes)
        scope = Scope({"NSET": nodes, "ELSET": elements}, cards, prefix)
        for card in cards:
            if card.keyword in scope.numbered:
                members = self._read_set(scope, card)
                scope.numbered[card.keyword].sets[self.key(card, card.keyword)] += members
        return scope

    def export_sets(self, scope: Scope, with_section: Collection[str]) -> list[str]:
        """Put the sets in the contents, except the internal ones, whose names are returned."""
        hidden, shown = [], []
        for keyword, numbered in scope.numbered.items():
            for key, pieces in numbered.sets.items():
                name = scope.prefix + self.spelling[key]
                if key in self.internal and (keyword == "NSET" or key not in with_section):
                    hidden.append(name)
                    continue
                shown.append(name)
                if pieces and keyword == "NSET":
                    self.contents.node_sets[name] += pieces
                elif pieces:
                    for kind, rows in self.by_kind(pieces):
                        self.contents.add_to_group(name, kind, rows)
        self.contents.note_empty(shown)
        return hidden

    def locate(self, scope: Scope, word: str) -> tuple[Scope, str]:
        """Return the scope that a name may begin with, or else this one, and the rest of it."""
        owner, _, key = word.upper().partition(".")
        if owner in self.instances and key:
            return self.instances[owner], key
        return scope, word.upper()

    def key(self, card: Card, option: str) -> str:
        key = card.option(option).upper()
        self.spelling.setdefault(key, card.option(option))
        if "INTERNAL" in card.options:
            self.internal.add(key)
        return key

    def by_kind(self, pieces: list[np.ndarray]) -> list[tuple[str, np.ndarray]]:
        members = np.concatenate(pieces)
        return [(_KINDS[k], self.rows[members[part]]) for k, part in split_by(self.kinds[members])]

    def _numbered(
        self, noun: str, first: int, cards: list[Card], labels: list[np.ndarray], option: str
    ) -> _Numbered:
        numbered = _Numbered(noun, Labels(np.concatenate([np.empty(0, int), *labels]), noun), first)
        for card, own in zip(cards, labels, strict=True):
            if option in card.options:
                numbered.sets[self.key(card, option)].append(first + np.arange(len(own)))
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
            if SHAPES[kind].dimension == 2 and len(cells):
                self.plane_types.add(without_blanks(card.option("TYPE")))
            if kind == "line3":
                cells = _with_middle_last(cells, self.contents.points())
            labels.append(table[:, 0])
            kinds.append(np.full(len(cells), _KINDS.index(kind)))
            rows.append(self.contents.add_cells(kind, cells))
        self.kinds, self.rows = np.concatenate(kinds), np.concatenate(rows)
        return self._numbered("element", first, cards, labels, "ELSET")

    def _read_set(self, scope: Scope, card: Card) -> list[np.ndarray]:
        if name := card.options.get("INSTANCE"):
            if name.upper() not in self.instances:
                raise InputError(f"{card.place}: there is no instance {name!r}")
            scope = self.instances[name.upper()]
        numbered = scope.numbered[card.keyword]
        if card.keyword == "NSET" and "ELSET" in card.options:
            elements = self.members(scope, "ELSET", [card.option("ELSET")], card)
            return [self.cells(kind)[rows].ravel() for kind, rows in self.by_kind([elements])]
        if "GENERATE" in card.options:
            return numbered.generate(card)
        if not re.search(rb"[^\d\s,]", card.data):
            labels = card.numbers(np.int64)
            return [numbered.members(labels[labels != 0], card.place)]
        return [self.members(scope, card.keyword, [w for row in card.rows() for w in row], card)]

    def members(self, scope: Scope, keyword: str, words: list[str], card: Card) -> np.ndarray:
        """Resolve a list of labels and set names to members. Each may name its instance."""
        pieces = [np.empty(0, int)]
        labels = defaultdict(list)
        for word in words:
            owner, key = self.locate(scope, word)
            numbered = owner.numbered[keyword]
            if re.fullmatch(r"[0-9]{1,18}", key):
                labels[owner].append(int(key))
            elif (found := known_name(key, numbered.sets)) is not None:
                pieces += numbered.sets[found]
            else:
                hint = suggestion(key, (self.spelling[known] for known in numbered.sets))
                raise InputError(f"{card.place}: no {numbered.noun} set {word[:80]!r}; {hint}")
        for owner, own in labels.items():
            pieces.append(owner.numbered[keyword].members(np.array(own), card.place))
        return distinct(np.concatenate(pieces))

    def cells(self, kind: str) -> np.ndarray:
        return self.contents.cells(SHAPES[kind].dimension)[kind]


def known_name(key: str, known: Collection[str]) -> str | None:
    """Return the known name that equals this one, if need be without its blanks."""
    if key in known:
        return key
    return next((name for name in known if without_blanks(name) == without_blanks(key)), None)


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
    name, lengths = without_blanks(card.option("TYPE")), card.row_lengths()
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
