"""The front doors: a problem from a file, or from the same sections in Python."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from trrbml.errors import InputError, prefix_errors
from trrbml.fem.problem import MeshProblem
from trrbml.files.problems.document import read_document
from trrbml.files.problems.experiment import Schedule
from trrbml.files.problems.geometry import section_mesh
from trrbml.files.problems.physics import Physics
from trrbml.files.problems.schema import checked_sections
from trrbml.files.problems.tables import is_table, time_column


def load(path: str | os.PathLike[str]) -> MeshProblem:
    """Read a problem file, with the mesh and the log that it names.

    Bad input raises an `InputError` that names the file, the place and the cause. What is only
    doubtful is listed in the problem's ``warnings``.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path: expected the path of a problem file, got a {type(path).__name__}")
    file = Path(path)
    document = read_document(file)
    with prefix_errors(file):
        return _problem(document, file.parent, file.name)


def heat_problem(**sections: Any) -> MeshProblem:
    """State a problem without a file: each keyword is a section, as a dictionary.

    ``mesh`` may also be a ``meshio.Mesh``, and ``data`` a mapping of columns or a DataFrame, whose
    times are in a column "time" or "t", or in an index of dates. To give other keys as well, put
    the object in place of the path: ``mesh={"file": mesh, "symmetry": "cylindrical"}``,
    ``data={"file": table, "time": "seconds"}``. Paths are relative to the working directory.
    """
    mesh, data = sections.get("mesh"), sections.get("data")
    if mesh is not None and not isinstance(mesh, Mapping):
        sections["mesh"] = {"file": mesh}
    if is_table(data) and not _is_section(data):
        sections["data"] = {"file": data, "time": time_column(data)}
    return _problem(sections, Path(), "")


def _is_section(data: Any) -> bool:
    return isinstance(data, Mapping) and ("file" in data or isinstance(data.get("time"), str | int))


def _problem(document: Mapping[str, Any], folder: Path, title: str) -> MeshProblem:
    sections = checked_sections(document)
    physics = Physics(sections)
    schedule = Schedule(sections, physics.inputs, folder)
    model = physics.model(section_mesh(sections.mesh, folder))
    experiment = schedule.experiment(model.sensors)
    problem = MeshProblem(model, experiment, title, [*schedule.warnings, *physics.warnings])
    # Last, as a region that was forgotten is the better explanation of an unused parameter.
    physics.check_all_used()
    return problem
