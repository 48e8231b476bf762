"""Read Gmsh's MSH format: versions 2, 4.0 and 4.1, as text or binary.

The reader is our own because meshio 5.3 fails on Gmsh's 4.0 files, on partitions and on cells
outside every group, and tags an entity with its first group only.
"""

import re
from array import array
from functools import cached_property
from pathlib import Path

import numpy as np

from trrbml import limits
from trrbml.errors import InputError
from trrbml.files.meshes.arrays import Labels, distinct, gather, split_by
from trrbml.files.meshes.contents import Contents
from trrbml.files.meshes.gmsh_sections import BinarySection, Section, TextSection
from trrbml.files.meshes.notes import left_out
from trrbml.files.meshes.shapes import SHAPES, unsupported
from trrbml.files.meshes.text import mesh_bytes
from trrbml.files.text import utf8_or_cp1252

_KINDS = {
    15: "vertex",
    1: "line",
    8: "line3",
    2: "triangle",
    9: "triangle6",
    3: "quad",
    16: "quad8",
    10: "quad9",
    4: "tetra",
    11: "tetra10",
    5: "hexahedron",
    17: "hexahedron20",
    12: "hexahedron27",
    6: "wedge",
    7: "pyramid",
}
_NODE_COUNTS = {code: SHAPES[kind].nodes for code, kind in _KINDS.items()}
_HEXAHEDRON = [*range(8), 8, 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15]
_NODE_ORDER = {
    "tetra10": [*range(8), 9, 8],
    "hexahedron20": _HEXAHEDRON,
    "hexahedron27": [*_HEXAHEDRON, *range(20, 27)],
}
_NOT_READ = {"$Periodic", "$NodeData", "$ElementData", "$ElementNodeData"}

_HEADING = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*(?:\n|\Z)", re.MULTILINE)
_FORMAT = re.compile(rb"\s*(\d(?:\.\d+)?)[ \t]+([01])[ \t]+([48])[ \t\r]*\n")
_NAME = re.compile(rb'\s*([0-3])\s+-?(\d{1,18})\s+(?:"(.*)"|([^"\s].*?))\s*')

Entity = tuple[int, int]
"""An entity is identified by its dimension and its number."""


def read(path: Path) -> Contents:
    data = mesh_bytes(path)
    file = _File(data if b"\n" in data else data.replace(b"\r", b"\n"))
    file.read_sections()
    seen = file.partitions_seen
    if file.partitions != 1 and len(seen) == 1 and re.search(rf"_0*{min(seen)}$", path.stem):
        raise InputError(
            f"this is only partition {min(seen)} of a mesh; save all of them in one file "
            "(Mesh.PartitionSplitMeshFiles = 0)"
        )
    return file.contents()


def _kind(code: int) -> str:
    if code not in _KINDS:
        from meshio.gmsh import gmsh_to_meshio_type

        raise InputError(f"$Elements: {unsupported(gmsh_to_meshio_type.get(code, str(code)))}")
    return _KINDS[code]


class _File:
    def __init__(self, data: bytes) -> None:
        self.data = data
        self.version = 0.0
        self.byte_order = ""
        """The byte order is "<" or ">", or empty in a text file."""
        self.size_bytes = 8
        self.names: dict[Entity, str] = {}
        self.entities: dict[Entity, list[int]] = {}
        """This maps each entity to its physical groups."""
        self.ghosts: set[int] = set()
        self.partitions = 0
        """This is the number of partitions, or zero if the file does not state it."""
        self.owners: dict[Entity, int] = {}
        """This maps each entity that lies in only one partition to that partition."""
        self.partitions_seen: set[int] = set()
        self.skipped: list[str] = []
        self.labels: list[np.ndarray] = []
        self.points: list[np.ndarray] = []
        self.blocks: list[tuple[str, np.ndarray, list[int]]] = []
        """A block is a cell type, its cells' node labels, and the physical groups that they are in.
        """

    def read_sections(self) -> None:
        position = 0
        while heading := _HEADING.search(self.data, position):
            name, start = f"${heading[1].decode()}", heading.end()
            if name.startswith("$End"):
                raise InputError(f"line {self._line(heading.start())}: {name} ends no section")
            closing = b"$End" + heading[1]
            if (end := self.data.find(closing, start)) < 0:
                raise InputError(f"{name} has no {closing.decode()}; the file is cut short")
            if name == "$MeshFormat":
                self._read_format(start)
            elif name == "$PhysicalNames":
                self._read_names(start, end)
            elif name in _NOT_READ:
                self.skipped.append(name)
            elif self.version:
                self._read_numbers(name, start, end)
            position = end + len(closing)
        if not self.version:
            raise InputError("there is no $MeshFormat; this is not a Gmsh file of version 2 or 4")
        if not self.points:
            raise InputError("there are no $Nodes; the file is cut short, or was never meshed")

    def contents(self) -> Contents:
        contents = Contents()
        contents.add_points(np.concatenate(self.points))
        labels = Labels(np.concatenate(self.labels), "node")
        for kind, nodes, groups in self.blocks:
            nodes = labels.rows(nodes[:, _NODE_ORDER.get(kind, slice(None))], "$Elements")
            rows = contents.add_cells(kind, nodes)
            for group in groups:
                contents.add_to_group(self._name(SHAPES[kind].dimension, abs(group)), kind, rows)
        contents.note_empty(filter(None, self.names.values()))
        contents.notes += left_out("sections with data or periodic links", self.skipped)
        return contents

    def _name(self, dimension: int, group: int) -> str:
        if name := self.names.get((dimension, group)):
            return name
        if self.names_in_use.get((dimension, str(group)), group) != group:
            raise InputError(f"$PhysicalNames: '{group}' is one group's name and another's number")
        return str(group)

    @cached_property
    def names_in_use(self) -> dict[tuple[int, str], int]:
        return {(dimension, name): group for (dimension, group), name in self.names.items()}

    def _line(self, position: int) -> int:
        return self.data.count(b"\n", 0, position) + 1

    def _read_format(self, start: int) -> None:
        if not (line := _FORMAT.match(self.data, start)):
            raise InputError("$MeshFormat: expected a line such as '4.1 0 8'")
        self.version, self.size_bytes = float(line[1]), int(line[3])
        if not (2 <= self.version < 3 or self.version in (4.0, 4.1)):
            raise InputError(f"$MeshFormat: version {self.version} is not read; save as 4.1 or 2.2")
        if line[2] == b"1":
            one = self.data[line.end() : line.end() + 4]
            self.byte_order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(one, "")
            if not self.byte_order:
                raise InputError("$MeshFormat: the mark of the byte order is damaged")

    def _read_names(self, start: int, end: int) -> None:
        count, *lines = [x for x in self.data[start:end].splitlines() if x.strip()] or [b"0"]
        if count.strip() != b"%d" % len(lines):
            raise InputError(f"$PhysicalNames: the count is not that of the {len(lines)} names")
        for line in lines:
            if not (entry := _NAME.fullmatch(line)):
                raise InputError(
                    f"$PhysicalNames: expected a dimension, a number and a name, "
                    f"found {utf8_or_cp1252(line[:60])!r}"
                )
            name = utf8_or_cp1252(entry[3] or entry[4] or b"")
            self.names[int(entry[1]), int(entry[2])] = name.strip()

    def _read_numbers(self, name: str, start: int, end: int) -> None:
        old = self.version < 4
        reader = {
            "$Entities": self._read_entities,
            "$PartitionedEntities": self._read_partitions,
            "$Nodes": self._read_nodes_2 if old else self._read_nodes_4,
            "$ParametricNodes": self._read_parametric_nodes_2,
            "$Elements": self._read_elements_2 if old else self._read_elements_4,
        }.get(name)
        if reader is None:
            return
        section: Section
        if self.byte_order:
            section = BinarySection(name, self.data[start:end], self.byte_order, self.size_bytes)
        else:
            section = TextSection(name, self.data[start:end], self._line(start))
        reader(section)
        if not section.finished():
            raise InputError(f"{name}: there are more data than announced; the file is damaged")

    def _read_nodes_2(self, section: Section) -> None:
        labels, points = section.table(section.leading_count(), ("i", 1), ("d", 3))
        self.labels.append(labels[:, 0])
        self.points.append(points)

    def _read_parametric_nodes_2(self, section: Section) -> None:
        for _ in range(section.leading_count()):
            labels, points, entity = section.table(1, ("i", 1), ("d", 3), ("i", 2))
            section.take("d", int(entity[0, 0]) % 3)
            self.labels.append(labels[0])
            self.points.append(points)

    def _read_elements_2(self, section: Section) -> None:
        count = section.leading_count()
        limits.check_count(section.name, count, limits.MAX_CELLS, "cells")
        values = section.remaining()
        find = _binary_records if self.byte_order else _text_records
        codes, tags, nodes, end = find(values, count)
        section.take("i", end)
        groups = np.where(nodes > tags, values[np.minimum(tags, end - 1)], 0)
        self.partitions_seen.update(distinct(values[tags[nodes - tags > 3] + 3]).tolist())
        for code, rows in split_by(codes):
            for group, part in split_by(groups[rows]):
                cells = gather(values, nodes[rows[part]], _NODE_COUNTS[code]).astype(np.int64)
                self.blocks.append((_kind(code), cells, [group] if group else []))

    def _read_partitions(self, section: Section) -> None:
        self.partitions = section.one("s")
        self.ghosts = set(section.table(section.one("s"), ("i", 2))[0][:, 0].tolist())
        self._read_entities(section, partitioned=True)

    def _read_entities(self, section: Section, partitioned: bool = False) -> None:
        for dimension, count in enumerate(section.take("s", 4).tolist()):
            for _ in range(count):
                entity, parent_dimension = (dimension, section.one("i")), dimension
                if partitioned:
                    parent_dimension = int(section.take("i", 2)[0])
                    if len(owners := section.counted()) == 1:
                        self.owners[entity] = owners[0]
                section.take("d", 3 if dimension == 0 and self.version > 4 else 6)
                groups = section.counted()
                # A cut between partitions lists the groups of the entity that it cuts through.
                self.entities[entity] = groups if parent_dimension == dimension else []
                if dimension:
                    section.counted()

    def _block_heading(self, section: Section) -> tuple[Entity, int, int]:
        first, second, code = section.take("i", 3).tolist()
        dimension, number = (first, second) if self.version > 4 else (second, first)
        if not 0 <= dimension <= 3:
            raise InputError(f"{section.name}: a block has the dimension {dimension}")
        return (dimension, number), code, section.one("s")

    def _read_nodes_4(self, section: Section) -> None:
        blocks, announced = section.take("s", 4 if self.version > 4 else 2).tolist()[:2]
        found = 0
        for _ in range(blocks):
            entity, parametric, count = self._block_heading(section)
            coordinates = ("d", 3 + (entity[0] if parametric else 0))
            if self.version > 4:
                labels, points = section.take("s", count), section.table(count, coordinates)[0]
            else:
                labels, points = section.table(count, ("i", 1), coordinates)
            if self.entities:
                self.entities.setdefault(entity, [])
            self.labels.append(labels.ravel())
            self.points.append(points[:, :3])
            found += count
        _check_total(section, announced, found)

    def _read_elements_4(self, section: Section) -> None:
        blocks, announced = section.take("s", 4 if self.version > 4 else 2).tolist()[:2]
        limits.check_count(section.name, announced, limits.MAX_CELLS, "cells")
        found = 0
        for _ in range(blocks):
            entity, code, count = self._block_heading(section)
            kind = _kind(code)
            (rows,) = section.table(
                count, ("s" if self.version > 4 else "i", 1 + _NODE_COUNTS[code])
            )
            found += count
            if entity[1] in self.ghosts and not self.entities.get(entity):
                continue
            if self.entities and (
                entity[0] != SHAPES[kind].dimension or entity not in self.entities
            ):
                raise InputError(f"$Elements: there is no entity {entity[1]} for a block of {kind}")
            if count and entity in self.owners:
                self.partitions_seen.add(self.owners[entity])
            self.blocks.append((kind, rows[:, 1:], self.entities.get(entity, [])))
        _check_total(section, announced, found)


def _check_total(section: Section, announced: int, found: int) -> None:
    if found != announced:
        raise InputError(f"{section.name}: {announced:,} are announced, but there are {found:,}")


Records = tuple[np.ndarray, np.ndarray, np.ndarray, int]
"""Records give each element's type, the starts of its tags and nodes, and the end of all."""


def _text_records(values: np.ndarray, count: int) -> Records:
    """Walk version 2's rows: number, type, count of tags, tags, nodes."""
    view, starts, position = values.data, array("q"), 0
    try:
        for _ in range(count):
            starts.append(position)
            if (tags := view[position + 2]) < 0:
                raise IndexError
            position += 3 + tags + _NODE_COUNTS[view[position + 1]]
        if position > len(values):
            raise IndexError
    except KeyError as error:
        _kind(error.args[0])
    except (IndexError, OverflowError):
        raise _damaged(len(starts), count) from None
    first = np.asarray(starts)
    return values[first + 1], first + 3, first + 3 + values[first + 2], position


def _binary_records(values: np.ndarray, count: int) -> Records:
    """Walk version 2's runs: type, length, count of tags; then number, tags, nodes for each."""
    view, starts, position, found = values.data, array("q"), 0, 0
    try:
        while found < count:
            length, tags = view[position + 1], view[position + 2]
            if length < 0 or tags < 0 or found + length > count:
                raise IndexError
            starts.append(position)
            position += 3 + length * (1 + tags + _NODE_COUNTS[view[position]])
            found += length
        if position > len(values):
            raise IndexError
    except KeyError as error:
        _kind(error.args[0])
    except IndexError:
        raise _damaged(min(found + 1, count), count) from None
    first = np.asarray(starts)
    lengths = values[first + 1]
    widths = (np.diff(first, append=position) - 3) // np.maximum(lengths, 1)
    run = np.repeat(np.arange(len(first)), lengths)
    tag_starts = (
        first[run] + 4 + (np.arange(count) - (lengths.cumsum() - lengths)[run]) * widths[run]
    )
    return values[first][run], tag_starts, tag_starts + values[first + 2][run], position


def _damaged(element: int, count: int) -> InputError:
    return InputError(f"$Elements: element {element:,} of {count:,} is damaged or missing")
