"""Read the sections of a Gmsh file, from text and from binary data alike."""

import re
from abc import ABC, abstractmethod

import numpy as np

from trrbml.errors import InputError
from trrbml.files.meshes.arrays import whole
from trrbml.files.meshes.text import numbers

_COUNT_LINE = re.compile(rb"\s*(\d{1,18})[ \t\r]*\n")


class Section(ABC):
    """A section is a stream of numbers of the types "i" (int), "s" (size_t) and "d" (double).

    No count is trusted: one that asks for more than the section holds is an error.
    """

    name: str
    position: int

    @abstractmethod
    def table(self, rows: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """Read rows of ``(type, width)`` fields, and return one array for each field."""

    @abstractmethod
    def remaining(self) -> np.ndarray:
        """Return the ints that are left, without advancing the position."""

    @abstractmethod
    def finished(self) -> bool:
        """Return whether everything has been read."""

    def leading_count(self) -> int:
        """Read the count that opens a section in version 2, which is text in binary files too."""
        return self.one("s")

    def take(self, kind: str, count: int) -> np.ndarray:
        return self.table(count, (kind, 1))[0][:, 0]

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def counted(self) -> list[int]:
        """Read a list of ints that starts with its length."""
        return self.take("i", self.one("s")).tolist()

    def _advance(self, rows: int, width: int, end: int) -> slice:
        start = self.position
        if rows < 0 or start + rows * width > end:
            what = f"the {rows:,} entries announced" if rows > 1 else "the next entry"
            raise InputError(
                f"{self.name}: the data end before {what}; the file is damaged or cut short"
            )
        self.position += rows * width
        return slice(start, self.position)


class TextSection(Section):
    def __init__(self, name: str, text: bytes, first_line: int) -> None:
        self.name, self.position = name, 0
        self._values = numbers(text, np.int64 if name == "$Elements" else float, name, first_line)

    def table(self, rows: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        width = sum(n for _, n in columns)
        block = self._values[self._advance(rows, width, len(self._values))].reshape(rows, width)
        fields = []
        for kind, n in columns:
            fields.append(block[:, :n] if kind == "d" else whole(block[:, :n], self.name))
            block = block[:, n:]
        return fields

    def remaining(self) -> np.ndarray:
        return self._values[self.position :]

    def finished(self) -> bool:
        return self.position == len(self._values)


class BinarySection(Section):
    def __init__(self, name: str, data: bytes, order: str, size_bytes: int) -> None:
        self.name, self.position = name, 0
        self._data = data
        self._types = {"i": f"{order}i4", "s": f"{order}u{size_bytes}", "d": f"{order}f8"}

    def table(self, rows: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        record = np.dtype([("", self._types[kind], (n,)) for kind, n in columns])
        span = self._advance(rows, record.itemsize, len(self._data))
        block = np.frombuffer(self._data, record, rows, span.start)
        return [
            block[f"f{i}"].astype(float if kind == "d" else np.int64)
            for i, (kind, _) in enumerate(columns)
        ]

    def remaining(self) -> np.ndarray:
        count = (len(self._data) - self.position) // 4
        return np.frombuffer(self._data, self._types["i"], count, self.position).astype(np.int32)

    def leading_count(self) -> int:
        if not (line := _COUNT_LINE.match(self._data, self.position)):
            raise InputError(f"{self.name}: expected a count on the first line")
        self.position = line.end()
        return int(line[1])

    def finished(self) -> bool:
        return not self._data[self.position :].strip()
