"""Parse the TOML of a problem file, and resolve the paths in it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from trrbml.errors import InputError
from trrbml.files.text import read_text
from trrbml.limits import MAX_PROBLEM_FILE_BYTES

_SHOWN = 60
"""An error quotes at most this many characters of a line."""
_QUOTED_OR_NO_BREAK = re.compile(r"""("[^"\n]*"|'[^'\n]*')|[\xa0\u202f]""")
_COMMON_MISTAKES = (
    (r'"[^"]*\\', "write a path with / or between single quotes"),
    ("[“”„‘’]", 'use plain quotes: "'),
    (r"=\s*-?\d+,\d", "the decimal mark is a point"),
    (r"=\s*-?(\.\d|\d+\.(?!\d))", "a number needs digits on both sides of its point"),
    (r"=\s*(?!true|false|inf|nan)[^\W\d]", "a name needs quotes"),
)


def read_document(path: Path) -> dict[str, Any]:
    text = read_text(path, limit=MAX_PROBLEM_FILE_BYTES)
    # Text pasted from a web page or a word processor has no-break spaces.
    text = _QUOTED_OR_NO_BREAK.sub(lambda found: found[1] or " ", text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}{_explained(str(error), text)}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: not valid TOML: a value is too long or too deep") from None


def resolve_path(folder: Path, name: str) -> Path:
    """Return the path ``name`` relative to ``folder``. Windows' backslashes work everywhere."""
    path = folder / name
    try:
        return path if "\\" not in name or path.exists() else folder / name.replace("\\", "/")
    except OSError:
        return path


def _explained(message: str, text: str) -> str:
    if not (found := re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", message, re.DOTALL)):
        return f": not valid TOML: {message}"
    line = text.split("\n")[int(found[2]) - 1].strip()[: 4 * _SHOWN]
    advice = next(
        (f"; {hint}" for pattern, hint in _COMMON_MISTAKES if re.search(pattern, line)), ""
    )
    return f", line {found[2]}: not valid TOML: {found[1]} in {line[:_SHOWN]!r}{advice}"
