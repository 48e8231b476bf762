"""Make a problem from a file, or from the same sections in Python."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from trrbml.errors import InputError, prefix_errors
from trrbml.fem.grids import Grids
from trrbml.fem.problem import MeshProblem, discretised
from trrbml.files.problems.conversion import checked_sections
from trrbml.files.problems.document import read_document
from trrbml.files.problems.experiment import Schedule
from trrbml.files.problems.geometry import section_block, section_mesh
from trrbml.files.problems.physics import Physics
from trrbml.files.problems.quantities import fitted_parameters, quantities
from trrbml.files.problems.recipe import DocumentRecipe
from trrbml.files.problems.start import with_start
from trrbml.files.problems.strong_links import strong_links
from trrbml.files.problems.tables import is_table, time_column
from trrbml.problem.parameters import Box


def load(path: str | os.PathLike[str]) -> MeshProblem:
    """Read a problem file, with the mesh and the log that it names.

    The file states a body, its materials and boundary conditions, the sensors and the unknown
    parameters. Its sections are those that `heat_problem` lists.

    Parameters
    ----------
    path : str or path-like
        The problem file, in TOML. Paths inside it are relative to its folder.

    Returns
    -------
    Problem
        The problem, for `minimize` or `FullOrderModel`. It can be pickled, and also has:

        - ``warnings``, sentences on what was doubtful in the input;
        - ``sensor_kinds``, from each sensor's name to "temperature" or "flux", in the order of
          the columns of `FullOrderModel.outputs`;
        - ``temperatures(trajectory, step, mu)``, the temperature at each of ``mesh.points``.

    Raises
    ------
    InputError
        If a file cannot be read or is invalid. The message names the file, the place and the cause.

    Examples
    --------
    >>> import pathlib, tempfile, trrbml
    >>> text = '''
    ... mesh.layers = [{ name = "slab", thickness = 0.1, cells = 10 }]
    ... time = { step = 60, end = 3600 }
    ... regions.slab = { conductivity = 1.4, capacity = 2e6 }
    ... boundaries.left.temperature = 50
    ... initial.temperature = 20
    ... sensors.middle.at = [0.05]
    ... '''
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "slab.toml")
    ...     _ = path.write_text(text)
    ...     problem = trrbml.load(path)
    >>> problem.steps, problem.sensor_kinds
    (60, {'middle': 'temperature'})
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path: expected the path of a problem file, got a {type(path).__name__}")
    file = Path(path)
    document = read_document(file)
    with prefix_errors(file):
        return _problem(document, file.parent, file.name)


def heat_problem(**sections: Any) -> MeshProblem:
    """State a heat conduction problem in Python, with the sections of a problem file.

    Units are metres, seconds and watts, with °C or K throughout. Below, a *value* is a number, or
    an expression in parameters and constants such as ``"1 / R"``. A *signal* is a value, an
    expression with the time ``t``, a table ``{"t": [...], "values": [...]}``, or
    ``{"column": name, "scale": value}`` for a column of the data, with the ``sigma`` of its noise
    in the column's own units if that is known. A *law* is an expression with
    the temperature ``T``, or a table ``{"T": [...], "values": [...]}``. Conductivities, capacities,
    sources, fluxes and film coefficients may be values, signals or laws. Any other number may be an
    expression in constants. The manual's page on problem files gives every key.

    Parameters
    ----------
    **sections : dict
        Each keyword is a section. A model needs ``mesh`` or ``nodes``. Paths are relative to the
        working directory.

        - ``version``: 2 makes the adaptive time scheme the default. Without it, that is Euler's.
        - ``temperature_unit``: "C" or "K", which radiation needs.
        - ``mesh``: a ``file``, or ``layers``, each with ``name``, ``thickness`` and optionally
          ``cells``. ``y`` and ``z``, each with a ``length``, extend layers to a rectangle or a box.
          Optionally ``symmetry``. A ``meshio.Mesh`` may replace the section or the file.
        - ``data``: the log's ``file``, and its ``time`` column or the ``spacing`` of its rows;
          optionally ``from``, ``to``, ``time_unit``, ``time_zone``, ``missing``, ``where`` and
          more. A mapping of columns or a DataFrame may replace the file. It may replace the whole
          section if its times are in a column "time" or "t", or in an index of dates. Several
          logs are a list of sections, each with a ``name`` that ``data`` gives beside a column.
        - ``time``: ``start``, ``step`` and ``end``. By default they follow the data. The
          ``scheme`` is "adaptive" or "euler", and the ``tolerance`` is that of automatic grids.
        - ``constants``: by name, a number or an expression; or a ``value`` with a ``unit``, and a
          ``sigma`` that counts in every error.
        - ``parameters``: by name, ``min``, ``max`` and optionally ``start`` and ``unit``. With
          ``knots``, a count or a list of times, it is an unknown history and serves as a signal.
          Its ``smoothing`` is "auto" or 0.
        - ``derived``: by name, an expression to be reported; or a ``value`` with a ``unit``.
        - ``regions``: by name, ``conductivity``, or a list with one for each axis, and
          ``capacity``. Optionally the signals ``source`` and ``power``, a ``loss`` with a
          ``coefficient`` and an ``ambient`` signal, the value ``initial``, ``advection`` along
          each axis, and a ``latent`` ``heat`` that is taken up ``from`` one
          temperature ``to`` another.
        - ``boundaries``: by name, the signal ``temperature`` (Dirichlet); or the signals ``flux``
          and ``power`` (Neumann) and ``convection`` (Robin), with a ``coefficient`` and an
          ``ambient`` signal, and ``radiation``, with an ``emissivity`` and an ``ambient`` signal.
          Others are insulated. The ends of layers are "left" and "right".
        - ``nodes``: by name, a lumped body's ``capacity``, ``power`` and ``initial``; or the
          signal ``temperature`` that holds it.
        - ``links``: by name, a ``conductance`` ``between`` two nodes, a node and a boundary, or
          two regions in contact. An infinite one ties a boundary to a node.
        - ``initial``: the ``temperature``, which is a value, "steady" or "readings".
        - ``sensors``: by name, one of ``at`` (a point), ``mean`` (a region or boundary), ``flux``
          (a boundary) and ``node``. Optionally its readings' ``column``, ``scale`` and noise
          ``sigma``, which may be a ``{"column": name}``; and the values ``gain``, ``offset`` and
          ``lag``.
        - ``fit``: the seconds to ``skip`` at the start, the ``loss`` and its ``loss_scale``.

    Returns
    -------
    Problem
        The problem, for `minimize` or `FullOrderModel`. It can be pickled, and also has:

        - ``warnings``, sentences on what was doubtful in the input;
        - ``sensor_kinds``, from each sensor's name to "temperature" or "flux", in the order of
          the columns of `FullOrderModel.outputs`;
        - ``temperatures(trajectory, step, mu)``, the temperature at each of ``mesh.points``.

    Raises
    ------
    InputError
        If a section is invalid. The message names the section, the key and the cause.

    Examples
    --------
    An insulated body warms by 1 K each second. Find the power of its heat source:

    >>> import trrbml
    >>> problem = trrbml.heat_problem(
    ...     mesh={"layers": [{"name": "rod", "thickness": 0.1, "cells": 4}]},
    ...     data={"time": [0, 1, 2, 3], "T": [20, 21, 22, 23]},
    ...     parameters={"q": {"min": 0, "max": 5000}},
    ...     regions={"rod": {"conductivity": 1, "capacity": 1000, "source": "q"}},
    ...     initial={"temperature": 20},
    ...     sensors={"middle": {"at": [0.05], "column": "T"}},
    ... )
    >>> round(trrbml.minimize(problem).parameters["q"])
    1000
    """
    mesh, data = sections.get("mesh"), sections.get("data")
    if mesh is not None and not isinstance(mesh, Mapping):
        sections["mesh"] = {"file": mesh}
    sections["data"] = (
        list(map(_section, data)) if isinstance(data, list | tuple) else _section(data)
    )
    return _problem(sections, Path(), "")


def _section(data: Any) -> Any:
    """Return the section for a log that is given as a table alone, and any other as it is."""
    if isinstance(data, Mapping) and ("file" in data or isinstance(data.get("time"), str | int)):
        return data
    return {"file": data, "time": time_column(data)} if is_table(data) else data


def _problem(document: Mapping[str, Any], folder: Path, title: str) -> MeshProblem:
    sections, names = checked_sections(document)
    physics, stated = Physics(sections, names), quantities(sections, names)
    schedule = Schedule(sections, physics.values.drivers, folder)
    parameters = fitted_parameters(sections, schedule.run, schedule.warnings)
    physics.values.check_start(box := Box(parameters))
    mesh = section_mesh(sections.mesh, folder)
    recipe = DocumentRecipe(document, sections, mesh)
    model = replace(physics.model(mesh, parameters, stated), recipe=recipe)
    experiment = schedule.measurements(model.sensors, box)
    model, more = with_start(model, physics.start, experiment)
    time, block = sections.time, section_block(sections.mesh)
    grids = Grids(time.scheme == "adaptive", time.tolerance, block)
    if time.tolerance and not grids.adaptive and not (block and block.automatic):
        raise InputError(
            '[time] tolerance: has no effect, unless scheme = "adaptive" or a layer has no `cells`'
        )
    warnings = [*schedule.warnings, *physics.warnings, *more]
    warnings += strong_links(model, schedule.run.end - schedule.run.grid.start)
    problem = discretised(model, experiment, grids, title, warnings)
    # Last, as a region that was forgotten is the better explanation of an unused parameter.
    physics.values.check_all_used()
    return problem
