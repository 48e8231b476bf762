"""The commands share these steps: load a problem, check the output paths, and export fields."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from trrbml.cli import terminal
from trrbml.errors import FitCrashedError, InputError
from trrbml.fem.problem import MeshProblem
from trrbml.files import problems
from trrbml.files.snapshots import has_mesh
from trrbml.problem.parts import parts
from trrbml.problem.problem import Problem


def load(file: Path) -> MeshProblem:
    with terminal.progress(f"Reading {file}"):
        return problems.load(file)


def check_distinct(files: list[Path]) -> None:
    """Refuse a file that is named twice, as its readings would count as twice as many."""
    resolved = [os.path.realpath(file) for file in files]
    for index, file in enumerate(files):
        if resolved[index] in resolved[:index]:
            raise InputError(f"{file}: is named twice, which would make the errors too small")


@contextmanager
def naming_file(file: Path, unless: Path | None = None) -> Iterator[None]:
    """Begin each `InputError` from the block with the problem file's name.

    Errors about the scheduler or about the output folder ``unless`` are left as they are.
    """
    try:
        yield
    except FitCrashedError:
        raise
    except InputError as error:
        own = [file, "scheduler:"] + ([unless, unless.absolute()] if unless else [])
        if str(error).startswith(tuple(map(str, own))):
            raise
        message = re.sub("^steps:", "[time] step:", str(error))
        raise InputError(f"{file}: {message}") from None


def check_writable(*files: Path) -> None:
    for file in files:
        try:
            if file.is_dir():
                raise InputError(f"{file}: cannot be written: it is a folder")
            file.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=file.parent).close()
        except FileExistsError:
            raise InputError(f"{file.parent}: cannot be written: it is not a folder") from None
        except OSError as error:
            raise InputError(f"{file.parent}: cannot be written: {error.strerror}") from None


def check_export(problem: Problem, path: Path | None, times: list[float] | None) -> None:
    if path is not None:
        from trrbml.files import export

        if not any(has_mesh(part.problem) for part in parts(problem)):
            raise InputError(
                "--export: lumped nodes have no field to export; give each a sensor, and write "
                "those with 'trrbml simulate --csv PATH'"
            )
        export.planned(problem, problem.box.start, path, times, "--at")
        check_writable(path)
    elif times:
        raise InputError("--at: needs --export PATH")


def export(problem: Problem, mu: np.ndarray, path: Path | None, times: list[float] | None) -> None:
    if path is not None:
        from trrbml.files.export import export_fields

        with terminal.progress(f"Writing {path}"):
            first, *others = export_fields(problem, mu, path, times)
        more = f" and {len(others)} more beside it" if others else ""
        terminal.print_message(f"Wrote {first}{more}")
