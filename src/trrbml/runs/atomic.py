"""Replace a file atomically, so that a kill at any moment leaves the old or the new one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from trrbml.errors import InputError, file_errors


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path beside ``path``, which takes its place if the block succeeds."""
    if not path.name or "\0" in str(path):
        raise InputError(f"{str(path)!r}: cannot be written: this is not the name of a file")
    temporary = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    with file_errors(path, "written"):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
