"""The report: one HTML file that needs nothing else."""

import os
from collections.abc import Sequence
from datetime import date
from importlib import metadata
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from trrbml.errors import InputError
from trrbml.fem.problem import MeshProblem
from trrbml.files.snapshots import Snapshots, has_mesh
from trrbml.posterior import outcome
from trrbml.posterior.outcome import Posterior
from trrbml.problem.parts import Part, parts
from trrbml.problem.problem import Problem
from trrbml.report import bands, pictures, style, traces
from trrbml.report.pictures import Picture
from trrbml.runs import numbers, tables
from trrbml.runs.atomic import replacing
from trrbml.runs.result import Result
from trrbml.runs.starts import Search

_LARGE_PICTURES, _MOST_PICTURES = 8, 24
"""Up to the first number of sensors get wide pictures, and at most the second get one at all."""
_MINIMA_COLUMNS = 9
"""The table of a search is cut to so many columns, which fit across the page."""
_TIERS = {"fom": "Full model", "rb": "Reduced model", "ml": "Learned model"}
_TASKS = {"setup": "Setting up", "enrichment": "Building the basis", "bounds": "Error bounds"}


def write_report(
    result: Result,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    posterior: Posterior | None = None,
) -> None:
    """Write one self-contained HTML page about a fit.

    It has the parameters with their standard errors, any history with its band, the warnings, each
    sensor against the model, the field where there is a mesh, the correlations and the course of
    the search. A joint fit has a section for each experiment.

    Parameters
    ----------
    result : Result
        The fit. One from `load_result` has no problem, and gives a shorter report.
    path : path
        The file to write. An earlier one is replaced whole or not at all.
    title : str, optional
        The page's title. The default is the problem file's name.
    posterior : Posterior, optional
        What `sample` drew for this fit. It adds a table, a corner plot, and a band around each of
        the model's curves. The bands take 40 solves.

    Raises
    ------
    InputError
        If the file cannot be written, or the posterior is not of this fit's parameters.

    Examples
    --------
    >>> import tempfile, trrbml
    >>> result = trrbml.minimize(trrbml.examples.building(cells=4, steps=20))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     trrbml.write_report(result, f"{folder}/report.html", title="First floor")
    """
    page = render(result, title, posterior=posterior)
    with replacing(Path(path)) as temporary:
        temporary.write_bytes(page)


def render(
    result: Result,
    title: str | None = None,
    search: Search | None = None,
    field: Sequence[Picture] = (),
    posterior: Posterior | None = None,
) -> bytes:
    """Return the page. A ``field`` takes the place of the pictures that a mesh would give."""
    problem = traces.checked(result).problem
    if posterior is not None and not (
        isinstance(posterior, Posterior) and set(result.parameters) <= set(posterior.draws)
    ):
        raise InputError("posterior: expected what `sample` returned for this result")
    experiments = (
        [_experiment(p, result, field, posterior) for p in parts(problem)] if problem else []
    )
    doubts = (each.warnings for each in (result, search, posterior) if each is not None)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(number=numbers.number, given=numbers.given, count="{:,}".format)
    template, sheet = (
        files(__package__).joinpath(name).read_text("utf-8") for name in ("page.html", "page.css")
    )
    correlated = np.isfinite(tables.plain_correlations(result)).sum() > 1
    page = environment.from_string(template).render(
        result=result,
        title=title or getattr(problem, "title", ""),
        sheet=sheet,
        width=pictures.WIDTH,
        today=date.today().isoformat(),
        version=_version(),
        warnings=[warning for each in doubts for warning in each],
        posterior=_posterior(posterior) if posterior else None,
        parameters=_parameters(result),
        derived=tables.derived_table(result),
        budget=tables.budget_table(result),
        histories=tables.history_table(result),
        history_pictures=[pictures.history(result, name) for name in result.histories],
        experiments=experiments,
        joint=len(experiments) > 1,
        weights=tables.weight_table(result),
        correlations=pictures.correlations(result) if correlated else None,
        convergence=pictures.convergence(result),
        effort=_effort(result),
        effects=tables.grid_table(result),
        search=search,
        minima=tables.minima_table(search.minima) if search else None,
        minima_columns=_MINIMA_COLUMNS,
    )
    return page.encode("utf-8", "backslashreplace")


def _version() -> str:
    try:
        return metadata.version("trrbml")
    except metadata.PackageNotFoundError:  # Run from a source tree.
        return ""


def _parameters(result: Result) -> tables.Table:
    ranges = [""] * len(plain := tables.plain_parameters(result))
    if result.problem is not None:
        bounds = [(p.lower, p.upper) for p in result.problem.parameters if p.name in plain]
        ranges = [" to ".join(map(numbers.given, pair)) for pair in bounds]
    rows = zip(tables.parameter_table(result), ["Allowed range", *ranges], strict=True)
    return [[*row, allowed] for row, allowed in rows]


def _posterior(posterior: Posterior) -> dict[str, Any]:
    return {
        "table": outcome.table(posterior),
        "summary": outcome.summary(posterior),
        "corner": pictures.corner(posterior) if outcome.plain_names(posterior) else None,
    }


def _experiment(
    part: Part, result: Result, field: Sequence[Picture], posterior: Posterior | None
) -> dict[str, Any]:
    """Return all that the page shows of one experiment."""
    problem, mu = part.problem, result.x[part.places]
    if not field and has_mesh(problem):
        field = list(pictures.temperatures(Snapshots(problem, mu)))
    return {
        "name": part.name,
        "sensors": _sensors(problem, mu, posterior),
        "field": field,
        "facts": _facts(part, result),
        "effects": tables.grid_table(result, part.label),
    }


def _sensors(problem: Problem, mu: np.ndarray, posterior: Posterior | None) -> dict[str, Any]:
    chosen, clock = traces.by_default(problem), style.clock(problem)
    found = traces.traces(problem, mu, chosen)
    found = bands.with_bands(found, problem, chosen, posterior) if posterior else found
    worst = sorted(found, key=lambda t: -t.rms / t.spread if t.spread > 0 else 0)[:_MOST_PICTURES]
    large = len(found) <= _LARGE_PICTURES and isinstance(problem, MeshProblem)
    drawn = [(t, pictures.sensor(t, clock, large)) for t in found if t in worst]
    return {
        "traces": found,
        "drawn": drawn,
        "total": problem.experiment.observations.size,
        "large": large,
    }


def _effort(result: Result) -> list[tuple[str, str, str]]:
    """Return rows of task, evaluations and seconds."""
    seconds = dict(result.timings)
    rows = [(name, f"{result.evaluations[k]:,}", seconds.pop(k, 0.0)) for k, name in _TIERS.items()]
    rows += [(name, "", seconds[key]) for key, name in _TASKS.items() if seconds.get(key)]
    rows.append(("Whole search", "", seconds.get("total", 0.0)))
    return [(name, count, f"{time:.3f}") for name, count, time in rows]


def _facts(part: Part, result: Result) -> list[tuple[str, str]]:
    problem, clock = part.problem, style.clock(part.problem)
    facts = [("Parameters", ", ".join(dict.fromkeys(problem.box.labels)))] if part.name else []
    own = {name: result.grid.get(part.label(name)) for name in ("time", "mesh")}
    grids = {name: grid["description"] for name, grid in own.items() if grid}
    if isinstance(problem, MeshProblem) and problem.mesh is not None:
        facts += [("Mesh", grids.get("mesh", "")), ("Regions", ", ".join(problem.mesh.regions))]
    if isinstance(problem, MeshProblem) and problem._model.nodes:
        facts.append(("Lumped nodes", ", ".join(problem._model.nodes)))
    span = clock.text(problem.dt * problem.steps)
    facts += [
        ("Unknowns", f"{problem.size:,}"),
        ("Time", f"{span}, in {grids['time']}" if grids else span),
    ]
    if problem.objective is not None:
        loss = {"squares": "Least squares", "huber": "Huber", "soft-l1": "Soft L1"}
        penalty = ", with a penalty" if problem.prior else ""
        facts.append(("Misfit", loss[problem.objective.loss] + penalty))
    if constants := problem.quantities.constants:
        sigmas = problem.quantities.sigmas
        margins = {name: f" ± {numbers.given(sigma)}" for name, sigma in sigmas.items()}
        values = (
            f"{name} = {numbers.given(constant.value)}{margins.get(name, '')} "
            f"{result.units.get(name, '')}".strip()
            for name, constant in constants.items()
        )
        facts.append(("Constants", ", ".join(values)))
    return facts
