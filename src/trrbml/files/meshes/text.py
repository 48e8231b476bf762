"""Bytes, names and numbers from files, with the checks that every format needs."""

import codecs
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from trrbml import limits
from trrbml.errors import InputError

_MEMORY_PER_BYTE = 5
_END_MARK = 7_654_321
_NOT_INTEGER = re.compile(rb"(?<!\S)(?![+-]?\d+(?!\S))\S+")
_NOT_NUMBER = re.compile(rb"(?<!\S)(?![+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?(?!\S))\S+")


def check_file(path: Path) -> int:
    """The size of a file that exists, and is neither empty nor too large."""
    if not path.is_file():
        raise InputError("this is a folder, not a file" if path.is_dir() else "no such file")
    if not (size := path.stat().st_size):
        raise InputError("the file is empty")
    limits.check_count("file size", size, limits.MAX_MESH_BYTES, "bytes")
    return size


def read_bytes(path: Path) -> bytes:
    """A file's bytes, without a byte-order mark; UTF-16 text comes back as UTF-8."""
    limits.check_memory("file size", _MEMORY_PER_BYTE * check_file(path))
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def decode(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", "replace")


def numbers(text: bytes, dtype: type, place: str, first_line: int | None = None) -> np.ndarray:
    """All the numbers in ``text``, which starts on ``first_line`` of its file if that is known."""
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
    found = f", found {decode(bad[0][:30])!r}" if bad else ""
    raise InputError(f"{place}: expected a {'' if dtype is float else 'whole '}number{found}")


def count(word: str | None, place: str) -> int:
    """A count or an offset, from an XML attribute."""
    if not re.fullmatch(r"\s*[0-9]{1,18}\s*", word or ""):
        raise InputError(f"{place}: expected a count, found {(word or '')[:30]!r}")
    return int(word or "")


def parse_xml(data: bytes, root_tag: str) -> ElementTree.Element:
    text = re.sub(r"\A\s*<\?xml[^>]*\?>", "", decode(data))
    try:
        root = ElementTree.fromstring(text)
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"the XML is damaged or cut short ({error})") from None
    if root.tag != root_tag:
        raise InputError(f"expected the XML element <{root_tag}>, found <{root.tag}>")
    return root
