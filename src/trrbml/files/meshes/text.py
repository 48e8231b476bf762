"""Read bytes, numbers and XML from mesh files, with the checks that every format needs."""

import codecs
import re
import zlib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from trrbml import limits
from trrbml.errors import InputError
from trrbml.files.text import file_size, marked_encoding, read_bytes, utf8_or_cp1252

GZIP_MARK = b"\x1f\x8b"
GZIP_WINDOW = zlib.MAX_WBITS | 16
"""This setting makes zlib expect the header of a gzip file."""

_MEMORY_PER_BYTE = 5
"""Parsing a mesh takes about this many times the size of its file."""
_END_MARK = 7_654_321
"""This arbitrary number is appended to a text, to show that NumPy parsed all of it."""
_NOT_INTEGER = re.compile(rb"(?<!\S)(?![+-]?\d+(?!\S))\S+")
_NOT_NUMBER = re.compile(rb"(?<!\S)(?![+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?(?!\S))\S+")


def check_file(path: Path) -> int:
    """Return the size of a mesh file, which must exist and be neither empty nor too large."""
    if not (size := file_size(path, limit=limits.MAX_MESH_BYTES)):
        raise InputError("the file is empty")
    return size


def mesh_bytes(path: Path) -> bytes:
    """Read a mesh file, which may be binary. Text with a byte-order mark becomes plain UTF-8."""
    check_file(path)
    data = read_bytes(path, limit=limits.MAX_MESH_BYTES, memory_per_byte=_MEMORY_PER_BYTE)
    if (encoding := marked_encoding(data)) not in (None, "utf-8"):
        data = data.decode(str(encoding), "replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def without_gzip(data: bytes) -> bytes:
    """Unpack data if they are compressed with gzip, within the limits on size and memory."""
    if not data.startswith(GZIP_MARK):
        return data
    stream = zlib.decompressobj(GZIP_WINDOW)
    room = min(limits.MAX_MESH_BYTES, limits.available_memory() / _MEMORY_PER_BYTE)
    try:
        data = stream.decompress(data, int(room) + 1)
    except zlib.error as error:
        raise InputError(f"the gzip data are damaged ({error})") from None
    if len(data) > room:
        raise InputError(f"unpacked, the file exceeds the limit of {room / 1e9:.3g} GB")
    if not stream.eof:
        raise InputError("the gzip data are cut short")
    return data


def row_lengths(data: bytes) -> np.ndarray:
    """Return the count of words on each line that is not empty."""
    text = np.frombuffer(b"\n" + data, np.uint8)
    starts = np.flatnonzero((text[:-1] <= ord(" ")) & (text[1:] > ord(" ")))
    breaks = np.flatnonzero(text == ord("\n"))
    lengths = np.diff(np.searchsorted(starts, breaks), append=len(starts))
    return lengths[lengths > 0]


def numbers(text: bytes, dtype: type, place: str, first_line: int | None = None) -> np.ndarray:
    """Return all the numbers in ``text``, which starts on ``first_line`` of its file if that is
    known.
    """
    # Older NumPy stops at a bad word without raising; the mark shows that it reached the end.
    try:
        values: np.ndarray = np.fromstring(text + b" %d" % _END_MARK, dtype, sep=" ")
        if len(values) and values[-1] == _END_MARK:
            return values[:-1]
    except (ValueError, DeprecationWarning):
        pass
    bad = (_NOT_NUMBER if dtype is float else _NOT_INTEGER).search(text)
    if bad and first_line is not None:
        line = first_line + text.count(b"\n", 0, bad.start())
        place = f"{place}, line {line}"
    found = f", found {utf8_or_cp1252(bad[0][:30])!r}" if bad else ""
    raise InputError(f"{place}: expected a {'' if dtype is float else 'whole '}number{found}")


def count(word: str | None, place: str) -> int:
    """Parse a count or an offset from an XML attribute or a line of its own."""
    if not re.fullmatch(r"\s*[0-9]{1,18}\s*", word or ""):
        raise InputError(f"{place}: expected a count, found {(word or '')[:30]!r}")
    return int(word or "")


def parse_xml(data: bytes, root_tag: str | None = None) -> ElementTree.Element:
    text = re.sub(r"\A\s*<\?xml[^>]*\?>", "", utf8_or_cp1252(data))
    try:
        root = ElementTree.fromstring(text)
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"the XML is damaged or cut short ({error})") from None
    if root_tag not in (None, root.tag):
        raise InputError(f"expected the XML element <{root_tag}>, found <{root.tag}>")
    return root
