"""Read files, and decode text in whichever encoding an editor, logger or spreadsheet chose."""

import codecs
import os
import re
import unicodedata
from pathlib import Path

from trrbml.errors import InputError, prefix_errors
from trrbml.limits import check_count, check_memory

# The little-endian mark of UTF-32 begins with that of UTF-16, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = (
    "utf-8", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp437", "cp850", "cp852", "cp866",
    "mac_roman", "cp932", "gbk", "cp949", "cp950",
)  # fmt: skip
_PROBE_BYTES = 4096
"""This much of a file's start is examined to recognise UTF-16 and binary data."""


def file_size(path: Path, *, limit: int) -> int:
    """Return the size of an ordinary file of at most ``limit`` bytes. Errors do not name it."""
    try:
        size = path.stat().st_size
    except (OSError, ValueError) as error:  # A name with a null character is a ValueError.
        raise _unreadable(error) from None
    if not path.is_file():
        raise InputError(f"this is {'a folder, ' if path.is_dir() else ''}not a file")
    check_count("file size", size, limit, "bytes")
    return size


def read_bytes(path: Path, *, limit: int, memory_per_byte: int = 3) -> bytes:
    """Read an ordinary file of at most ``limit`` bytes. Errors do not name the file.

    The file is refused unless ``memory_per_byte`` times its size is available for parsing it.
    """
    check_memory("file size", memory_per_byte * file_size(path, limit=limit))
    try:
        return path.read_bytes()
    except OSError as error:
        raise _unreadable(error) from None


def read_text(path: str | os.PathLike[str], *, limit: int, encoding: str | None = None) -> str:
    """Read a file of at most ``limit`` bytes, and `decode` it."""
    with prefix_errors(path):
        data = read_bytes(Path(path), limit=limit)
    return decode(data, str(path), encoding)


def marked_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark at the start of ``data`` declares, if any."""
    return next((codec for mark, codec in _MARKS if data.startswith(mark)), None)


def utf8_or_cp1252(data: bytes) -> str:
    """Decode bytes as UTF-8 if they are valid in it, and otherwise as Windows-1252."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return _as_cp1252(data)


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """Return the text of the file ``name``, with plain newlines and no byte-order marks.

    A byte-order mark decides the encoding, then ``encoding``. With neither, the text is UTF-16 if
    every other byte is zero, UTF-8 if it can be, and otherwise Windows-1252.
    """
    if marked := marked_encoding(data):
        text = data.decode(marked, "replace")
    elif encoding is not None:
        text = _as_declared(data, name, encoding)
    elif wide := _unmarked_utf16(data[:_PROBE_BYTES]):
        text = data.decode(wide, "replace")
    else:
        text = utf8_or_cp1252(data)
    # A logger that loses power leaves zeros at the end, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    probe = text[:_PROBE_BYTES]
    if len(re.findall("[\x01-\x08\x0e-\x1a]", probe)) > 4 + len(probe) / 50:
        raise InputError(f"{name}: this is not a text file")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def misdecoded_forms(word: str) -> list[str]:
    """Return the forms that `decode` gives ``word`` in files saved in other code pages."""
    forms = []
    for codec in () if word.isascii() else _CODE_PAGES:
        try:
            forms.append(_as_cp1252(unicodedata.normalize("NFC", word).encode(codec)))
        except UnicodeEncodeError:
            continue
    return forms


def _unreadable(error: Exception) -> InputError:
    cause = getattr(error, "strerror", None) or error
    missing = isinstance(error, FileNotFoundError)
    return InputError(f"cannot be read: {'no such file' if missing else cause}")


def _as_cp1252(data: bytes) -> str:
    return data.decode("cp1252", "replace")


def _as_declared(data: bytes, name: str, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{name}, line {line}: not valid in the `encoding` {encoding!r}") from None
    except (LookupError, ValueError):
        raise InputError(
            f'{name}: the `encoding` {encoding!r} is unknown; "utf-8" and "cp1250" are examples'
        ) from None


def _unmarked_utf16(probe: bytes) -> str | None:
    even, odd = probe[0::2].count(0), probe[1::2].count(0)
    if max(even, odd) <= len(probe) / 8 + 4 * min(even, odd):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"
