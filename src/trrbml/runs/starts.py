"""Fit one problem from many starts."""

import math
import os
import sys
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from trrbml.errors import FitCrashedError, InputError
from trrbml.limits import MAX_STARTS, check_count
from trrbml.optimize.options import Options
from trrbml.problem import checks
from trrbml.problem.parameters import Box
from trrbml.problem.problem import Problem
from trrbml.runs import batch, revisions, tables
from trrbml.runs.minima import Minimum, distinct
from trrbml.runs.minimize import check_fit, minimize
from trrbml.runs.result import Result
from trrbml.runs.search_store import SearchStore

_MAX_WARNINGS_PRINTED = 10
_MOST_REVISIONS = 4
"""The settings that all starts share are revised at most so many times."""
_MAXIMIN_DRAWS = 20
"""The starts are the most widely spaced of this many random Latin hypercubes."""
_MAX_MAXIMIN_POINTS = 200
"""With more starts a single draw is used, as the cost of comparing grows quadratically."""


@dataclass(frozen=True, eq=False, repr=False)
class Search:
    """The outcome of `multistart`. Printing it gives a table of the minima.

    Attributes
    ----------
    results : list of Result
        One result for each start, in the order of the starts.
    minima : list of Minimum
        The distinct minima among the converged results, lowest first. Each has its lowest
        ``result`` and the ``count`` of starts that ended there.
    best : Result
        The lowest converged result, or the lowest of all if none converged.
    warnings : list of str
        Which starts failed or did not converge, and why.
    """

    results: list[Result]
    minima: list[Minimum]

    @property
    def best(self) -> Result:
        """The best result is the lowest converged one, or the lowest of all if none converged."""
        return self.minima[0].result if self.minima else min(self.results, key=lambda r: r.fun)

    @property
    def warnings(self) -> list[str]:
        """These sentences say which starts, counted from 1, did not converge, and why."""
        reasons: dict[str, list[str]] = {}
        best = self.best.fun
        for number, result in enumerate(self.results, 1):
            if not result.success:
                verb = "failed" if result.status == batch.FAILED else "did not converge"
                if result.fun < best:
                    verb += f", yet reached a lower objective ({result.fun:.7g}) than the best"
                reasons.setdefault(f"{verb}: {result.message}", []).append(str(number))
        return [
            f"Start{'s' * (len(numbers) > 1)} {', '.join(numbers)} {reason}"
            for reason, numbers in reasons.items()
        ]

    def __repr__(self) -> str:
        found, converged = len(self.minima), sum(minimum.count for minimum in self.minima)
        lines = [
            f"{converged} of {len(self.results)} starts converged, "
            f"to {found} distinct {'minimum' if found == 1 else 'minima'}."
        ]
        if found:
            lines.append(tables.text_table(tables.minima_table(self.minima)))
        if found > tables.MAX_MINIMA:
            lines.append(f"and {found - tables.MAX_MINIMA} more")
        warnings = self.warnings
        lines += warnings[:_MAX_WARNINGS_PRINTED]
        if len(warnings) > _MAX_WARNINGS_PRINTED:
            lines.append(f"There are {len(warnings) - _MAX_WARNINGS_PRINTED} more warnings.")
        return "\n".join(lines)


def multistart(
    problem: Problem,
    starts: int | Iterable[Any],
    *,
    seed: int = 0,
    method: str = "auto",
    options: Options | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool = False,
) -> Search:
    """Fit one problem from several starts, and list the distinct local minima.

    Two results count as one minimum if their parameters agree to four digits, or if the objective
    is level between them. No number of starts proves that the global minimum was found. A start
    that raises an error gives a result with the status "failed", and the others go on.

    Parameters
    ----------
    problem : Problem
        The problem to fit.
    starts : int or iterable of points
        A list of points, each in order or by name; or their number. A number means the problem's
        own start and then a Latin hypercube over the bounds, logarithmic in wide positive ranges.
    seed : int, default 0
        The seed of the Latin hypercube.
    method : str, default "auto"
        The method of each fit, as in `minimize`.
    options : Options, optional
        The options of each fit, as in `minimize`.
    executor : concurrent.futures.Executor, optional
        A pool to run the fits on, which is left open. By default they run one after another.
    scheduler : str, optional
        The address of a Dask cluster to run on instead, as "tcp://HOST:PORT". This needs
        ``trrbml[dask]``. A scheduler runs whatever it is sent, so keep it on a trusted network.
    checkpoint : str or path-like, optional
        A folder in which each result is stored as it arrives.
    resume : bool, default False
        Whether to go on from ``checkpoint`` instead of replacing it. Finished starts are not run
        again, unless they failed or ``options`` have changed.
    progress : bool, default False
        Whether to print each finished start to standard error.

    Returns
    -------
    Search
        Its ``best`` is the lowest converged `Result`, and ``results`` has one for each start.
        ``minima`` lists the distinct minima, lowest first, each with its ``result`` and the
        ``count`` of starts that ended there. ``warnings`` names the starts that did not converge.

    Raises
    ------
    InputError
        If an argument is invalid, every start fails, the cluster cannot be reached, or the
        checkpoint is damaged or from another search.

    Examples
    --------
    >>> import trrbml
    >>> search = trrbml.multistart(trrbml.examples.building(cells=10, steps=20), 3)
    >>> [minimum.count for minimum in search.minima]
    [3]
    >>> round(search.best.parameters["doors"], 3)
    0.05
    """
    options = check_fit(problem, method, options)
    batch.check_executor(executor, scheduler)
    points = _points(problem.box, starts, checks.count("seed", seed, least=0))
    if resume and checkpoint is None:
        raise InputError("resume: needs the checkpoint to resume from")
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise InputError(f"checkpoint: expected a folder, got a {type(checkpoint).__name__}")
    store = (
        None if checkpoint is None else SearchStore(checkpoint, problem, method, options, points)
    )
    results = store.open(resume) if store else {}
    left = [index for index in range(len(points)) if index not in results]
    local = store if batch.shares_files(executor, scheduler) else None
    fits = [
        batch.Fit(points[i], method, options, local.checkpoint_path(i) if local else None)
        for i in left
    ]
    held = revisions.held(problem)
    jobs = [(held, fit) for fit in fits]
    tracebacks: dict[int, str] = {}
    with closing(batch.run(jobs, executor, scheduler, tracebacks)) as completed:
        for position, result in completed:
            index = left[position]
            results[index] = result
            if store and result.status != batch.FAILED:
                store.save(index, result)
            if progress:
                detail = result.message if math.isinf(result.fun) else f"J = {result.fun:.7g}"
                line = f"start {index + 1} of {len(points)}  {result.status}  {detail}"
                print(line, file=sys.stderr, flush=True)
    ordered = [results[index] for index in range(len(points))]
    if all(result.status == batch.FAILED for result in ordered):
        message = f"starts: every one failed; the first: {ordered[0].message}"
        if 0 not in tracebacks:
            raise InputError(message)
        error = FitCrashedError(message)
        error.add_note(tracebacks[0])
        raise error
    if held is not problem and not revisions.is_held(problem):
        refit = partial(_refitted, method=method, options=options, pools=(executor, scheduler))
        problem, ordered = _under_common_settings(problem, ordered, options, refit)
    return Search(ordered, distinct(revisions.held(problem), ordered, method, options))


def _under_common_settings(
    problem: Problem,
    results: list[Result],
    options: Options,
    refit: Callable[[Problem, list[Result]], list[Result]],
) -> tuple[Problem, list[Result]]:
    """Let the best result choose the settings, and have all go on under those."""
    for _ in range(_MOST_REVISIONS):
        converged = [result for result in results if result.success]
        if not converged:  # Each keeps the settings that it has run under.
            return problem, [_under_own_settings(problem, result) for result in results]
        best = min(converged, key=lambda result: result.fun)
        chosen = minimize(problem, best.x, method=best.method, options=options).problem
        assert chosen is not None
        common = revisions.settings_of(chosen, shared=True)
        revised = revisions.with_settings(problem, common, shared=True)
        if revised is problem:
            break
        problem, results = revised, refit(revisions.held(revised), results)
    return problem, [_under_own_settings(problem, result, shared=False) for result in results]


def _under_own_settings(problem: Problem, result: Result, shared: bool | None = None) -> Result:
    if result.problem is None:
        return result
    settings = revisions.settings_of(result.problem, shared)
    return replace(result, problem=revisions.with_settings(problem, settings, shared))


def _refitted(
    problem: Problem,
    results: list[Result],
    method: str,
    options: Options,
    pools: tuple[Executor | None, str | None],
) -> list[Result]:
    """Go on from each result that did not fail, and count the work of both fits."""
    results = list(results)
    left = [index for index, result in enumerate(results) if result.status != batch.FAILED]
    jobs = [(problem, batch.Fit(results[index].x, method, options)) for index in left]
    with closing(batch.run(jobs, *pools)) as completed:
        for position, result in completed:
            results[left[position]] = _continuing(results[left[position]], result)
    return results


def _continuing(first: Result, second: Result) -> Result:
    def added(before: dict[str, Any], after: dict[str, Any]) -> dict[str, Any]:
        return {name: before.get(name, 0) + amount for name, amount in after.items()}

    history = first.history + [
        replace(
            step,
            nit=first.nit + step.nit,
            evaluations=added(first.evaluations, step.evaluations),
            seconds=first.timings["total"] + step.seconds,
        )
        for step in second.history
    ]
    return replace(
        second,
        nit=len(history),
        history=history,
        evaluations=added(first.evaluations, second.evaluations),
        timings=added(first.timings, second.timings),
    )


def _points(box: Box, starts: Any, seed: int) -> np.ndarray:
    if isinstance(starts, np.ndarray) and starts.ndim == 0:
        starts = starts.item()
    if isinstance(starts, str | Mapping | Iterable):
        given = checks.items("starts", starts, "points")
        check_count("starts", len(given), MAX_STARTS, "starts")
        if not given:
            raise InputError("starts: the list is empty")
        return np.array([box.point_inside(f"starts[{i}]", point) for i, point in enumerate(given)])
    count = checks.count("starts", starts)
    check_count("starts", count, MAX_STARTS, "starts")
    # The model is linear in a history, so no other start of its knots leads anywhere else.
    spread, others = np.tile(box.to_unit(box.start), (count - 1, 1)), ~box.is_knot
    spread[:, others] = _latin_hypercube(count - 1, box.to_unit(box.start)[others], seed)
    points = (np.where(others, box.from_unit(x), box.start) for x in spread)
    return np.array([box.start, *points])


def _latin_hypercube(count: int, taken: np.ndarray, seed: int) -> np.ndarray:
    """Draw ``count`` points of the unit cube, far from each other and from the point ``taken``."""
    random = np.random.default_rng(seed)
    slots = np.tile(np.arange(count)[:, None], len(taken))

    def draw() -> np.ndarray:
        return (random.permuted(slots, axis=0) + random.random(slots.shape)) / max(count, 1)

    def smallest_distance(points: np.ndarray) -> float:
        points = np.vstack([taken, points])
        return min(np.square(points[:i] - points[i]).sum(axis=1).min() for i in range(1, count + 1))

    if not 0 < count <= _MAX_MAXIMIN_POINTS:
        return draw()
    return max((draw() for _ in range(_MAXIMIN_DRAWS)), key=smallest_distance)
