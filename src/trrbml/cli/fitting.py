"""This module carries out ``trrbml fit`` and ``trrbml demo``."""

import json
import sys
import time
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from trrbml.cli import paths, terminal
from trrbml.errors import InputError, file_errors
from trrbml.fem.problem import MeshProblem
from trrbml.limits import BYTES_PER_UNKNOWN, check_memory
from trrbml.models.hierarchy import check_solver
from trrbml.optimize.methods import find_method
from trrbml.optimize.options import Options
from trrbml.posterior import outcome
from trrbml.posterior.outcome import Posterior
from trrbml.posterior.sampling import sample
from trrbml.problem.joint import joint
from trrbml.problem.problem import Problem
from trrbml.runs import tables
from trrbml.runs.atomic import replacing
from trrbml.runs.minima import Minimum
from trrbml.runs.minimize import check_fit, minimize
from trrbml.runs.numbers import number
from trrbml.runs.result import Result
from trrbml.runs.starts import Search, multistart

_DEMO_START = 0.026, 0.02
"""The demo starts from these conductivities of the walls and doors; both are truly 0.05."""


@dataclass(frozen=True)
class Request:
    """A request holds the command-line options that say how to fit and where to write."""

    method: str
    out: Path | None
    resume: bool
    as_json: bool
    starts: int | None = None
    scheduler: str | None = None
    max_iterations: int | None = None
    joint: bool = False
    draws: int | None = None
    solver: str = "auto"

    def __post_init__(self) -> None:
        find_method(self.method)
        check_solver(self.solver)
        if self.resume and self.out is None:
            raise InputError("--resume: needs --out DIR, the folder that holds the checkpoint")

    @property
    def searches(self) -> bool:
        """On a cluster, one experiment is a search from one start. Several share the workers."""
        return self.starts is not None or (self.scheduler is not None and not self.joint)


def fit(files: list[Path], request: Request, export: Path | None, at: list[float] | None) -> int:
    began = time.perf_counter()
    paths.check_distinct(files)
    problem = joint([_load_to_fit(file, request.method) for file in files])
    paths.check_export(problem, export, at)
    checkpoint = _checkpoint_path(request)
    # A joint problem names the experiment in its own errors.
    with nullcontext() if request.joint else paths.naming_file(files[0], unless=request.out):
        result, search = _solve(problem, None, request, checkpoint)
    seconds = time.perf_counter() - began
    posterior, failure = _sample(result, request.draws)
    record = _show(result, search, request, seconds, posterior)
    if request.out is not None:
        with terminal.progress("Drawing the report"):
            from trrbml.report.page import render

            page = render(result, search=search if request.starts else None, posterior=posterior)
        _save(request.out, record, page)
    if result.success:
        paths.export(problem, result.x, export, at)
    elif export is not None:
        terminal.print_message(f"{export} was not written, as the fit did not converge.")
    if failure:
        raise failure
    return 0 if result.success else 1


def demo(request: Request) -> int:
    from trrbml.examples import building

    began, checkpoint = time.perf_counter(), _checkpoint_path(request)
    with terminal.progress("Simulating the building"):
        problem = building()
    result, _ = _solve(problem, _DEMO_START, request, checkpoint)
    record = _show(result, None, request, time.perf_counter() - began)
    if request.out is not None:
        with terminal.progress("Drawing the report"):
            from trrbml.examples.plan import plan_picture
            from trrbml.report.page import render

            page = render(result, "one floor of a building", field=[plan_picture(result)])
        _save(request.out, record, page)
    return 0 if result.success else 1


def _load_to_fit(file: Path, method: str) -> Problem:
    problem = paths.load(file)
    with paths.naming_file(file):
        _check_can_fit(problem)
        check_fit(problem, method, None)
    return problem


def _check_can_fit(problem: MeshProblem) -> None:
    """Refuse a problem that lacks parameters or readings, in the terms of its file."""
    if not problem.box.size:
        raise InputError(
            "[parameters]: there are none to fit; declare one as k = { min = 0.1, max = 10 }, "
            "or run the model with 'trrbml simulate'"
        )
    if not any(len(channel.times) for channel in problem.objective.channels):
        raise InputError(
            "[sensors]: there are no readings to fit; a sensor needs a `column` with values "
            "during the run, after any [fit] skip"
        )
    check_memory("[mesh] cells", BYTES_PER_UNKNOWN * problem.size)


def _checkpoint_path(request: Request) -> Path | None:
    """Check the output folder before any work, and name the checkpoint in it."""
    if (out := request.out) is None:
        return None
    paths.check_writable(out / "result.json", out / "report.html", out / "checkpoint.npz")
    single, many = out / "checkpoint.npz", out / "checkpoints"
    checkpoint, other = (many, single) if request.searches else (single, many)
    with file_errors(out, "read"):
        found, found_other = checkpoint.exists(), other.exists()
    if request.resume and not found:
        if found_other:
            flags = "--starts" if request.joint else "--starts or --scheduler"
            kind = f"without {flags}" if request.searches else f"with {flags}"
            raise InputError(
                f"{other}: the checkpoint is from a run {kind}; start again without resuming"
            )
        terminal.print_message(f"There is no checkpoint in {out} yet; starting afresh.")
    return checkpoint


def _solve(
    problem: Problem, start: Any, request: Request, checkpoint: Path | None
) -> tuple[Result, Search | None]:
    limit, options = request.max_iterations, Options(solver=request.solver)
    settings: dict[str, Any] = {
        "method": request.method,
        "options": options if limit is None else replace(options, max_iterations=limit),
        "checkpoint": checkpoint,
        "resume": request.resume,
        "progress": True,
        "scheduler": request.scheduler,
    }
    search = None
    with terminal.progress("Fitting"):
        if request.searches:
            search = multistart(problem, request.starts or 1, **settings)
        result = search.best if search else minimize(problem, start, **settings)
        print("Estimating the errors ...", file=sys.stderr, flush=True)
        _ = result.stderr
    return result, search


def _sample(result: Result, draws: int | None) -> tuple[Posterior | None, BaseException | None]:
    """Return any posterior, or else what ended the sampling, which must not cost the fit."""
    if draws is None:
        return None, None
    try:
        with terminal.progress("Sampling the posterior"):
            return sample(result, draws), None
    except InputError as error:
        return None, InputError(f"--sample: {str(error).removeprefix('result: ')}")
    except (KeyboardInterrupt, MemoryError) as error:
        return None, error


def _show(
    result: Result,
    search: Search | None,
    request: Request,
    seconds: float,
    posterior: Posterior | None = None,
) -> dict[str, Any]:
    """Print the outcome and the ``seconds`` that it took, and return the record for result.json."""
    record = result.to_json()
    if search is not None and request.starts is not None:
        record["warnings"] = [*record["warnings"], *search.warnings]
        record["minima"] = [
            {"parameters": m.result.parameters, "objective": m.result.fun, "count": m.count}
            for m in search.minima
        ]
    if posterior is not None:
        if search is not None:
            posterior.warnings.extend(outcome.missed(posterior, search.minima))
        record["posterior"] = posterior.to_json()
    if request.as_json:
        terminal.print_json(record)
    else:
        _print_summary(result, search.minima if search and request.starts else [])
        terminal.print_output(f"Load, fit and errors took {seconds:.2f} s")
        if posterior is not None:
            terminal.print_table(outcome.table(posterior))
            terminal.print_output(outcome.summary(posterior))
    terminal.warn([*record["warnings"], *(posterior.warnings if posterior else [])])
    return record


def _print_summary(result: Result, minima: list[Minimum]) -> None:
    terminal.print_output(
        f"{'Converged' if result.success else 'Did not converge'}. {result.message}"
    )
    for table in tables.result_tables(result):
        terminal.print_table(table)
    if minima:
        terminal.print_table(tables.minima_table(minima))
        if len(minima) > tables.MAX_MINIMA:
            terminal.print_output(f"and {len(minima) - tables.MAX_MINIMA} more, which --json lists")
    counts = ", ".join(f"{tier} {count}" for tier, count in result.evaluations.items())
    terminal.print_output()
    terminal.print_output(
        f"Objective {number(result.fun, 7)} after {result.nit} iteration{'s' * (result.nit != 1)} "
        f"and {result.timings['total']:.2f} s; evaluations: {counts}"
    )
    for name, grid in result.grid.items():
        shifts, errors = grid["effect"] or {}, result.stderr
        shares = [abs(shift) / errors[key] for key, shift in shifts.items() if errors[key]]
        effect = f"; effect up to {max(shares):.2g} standard errors" if shares else ""
        experiment, colon, kind = name.rpartition(": ")
        title = f"{kind.capitalize()}{' of ' * bool(colon)}{experiment}"
        terminal.print_output(f"{title}: {grid['description']}{effect}")
    terminal.print_output(
        f"Method {result.method}, solver {result.solver}, back end {result.backend}"
    )


def _save(out: Path, record: dict[str, Any], page: bytes) -> None:
    """Both files are complete before either replaces an earlier one."""
    earlier = (out / "result.json").exists() or (out / "report.html").exists()
    ending = "-unconverged" if earlier and not record["success"] else ""
    data, report = out / f"result{ending}.json", out / f"report{ending}.html"
    with replacing(report) as new_report, replacing(data) as new_data:
        new_report.write_bytes(page)
        new_data.write_text(json.dumps(record, indent=2, allow_nan=False) + "\n", encoding="utf-8")
    terminal.print_message(
        f"Wrote {data} and {report}" + ("; the earlier result is kept" if ending else "")
    )
