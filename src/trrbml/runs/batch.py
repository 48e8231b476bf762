"""Run many fits, in turn or on an executor, so that one failure costs no other result."""

import math
import traceback
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue

import numpy as np

from trrbml.errors import InputError, prefix_errors
from trrbml.optimize.methods import find_method
from trrbml.optimize.options import Options
from trrbml.problem import checks
from trrbml.problem.problem import Problem
from trrbml.runs.minimize import check_fit, minimize
from trrbml.runs.result import Result
from trrbml.runs.revisions import Arrays, settings_of, with_settings

FAILED = "failed"
"""A fit has this status if it raised an error, or if its process was lost."""

_POLL_SECONDS = 0.5
"""While no fit ends, the cluster is checked for workers at this interval."""

ProblemLoader = Callable[[], Problem]
"""A loader is a picklable function that returns the problem in the process that calls it."""


@dataclass(frozen=True)
class Crash:
    """A fit raised an unexpected exception. It is held as text, which can always be pickled."""

    reason: str
    traceback: str


@dataclass(frozen=True)
class Fitted:
    """A result travels without its problem, but with the settings that the fit chose for that."""

    result: Result
    settings: Arrays


Outcome = Fitted | Crash | str
"""An outcome is a result, a crash, or another reason for having no result."""


@dataclass(frozen=True, eq=False)
class Fit:
    """A fit holds all that one run of `minimize` needs besides its problem."""

    start: np.ndarray
    method: str
    options: Options
    checkpoint: Path | None = None
    """The run goes on from this file if it exists."""


def minimize_many(
    problems: Iterable[Problem],
    *,
    method: str = "auto",
    options: Options | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
) -> list[Result]:
    """Fit several problems, each from its own start, in turn or in parallel.

    A fit that raises an error does not stop the others. Its result has the status "failed", an
    infinite ``fun`` and the reason in ``message``, so check each result's ``success``.

    Parameters
    ----------
    problems : iterable of Problem
        The problems. They reach other processes by cloudpickle, so coefficients may be lambdas.
    method : str, default "auto"
        The method of each fit, as in `minimize`.
    options : Options, optional
        The options of each fit, as in `minimize`.
    executor : concurrent.futures.Executor, optional
        A pool to run the fits on, which is left open. By default they run one after another.
    scheduler : str, optional
        The address of a Dask cluster to run on instead, as "tcp://HOST:PORT". This needs
        ``trrbml[dask]``. A scheduler runs whatever it is sent, so keep it on a trusted network.

    Returns
    -------
    list of Result
        One result for each problem, in the same order.

    Raises
    ------
    InputError
        If an argument is invalid, a problem has nothing to fit, or the cluster cannot be reached
        or has no workers.

    Examples
    --------
    >>> import trrbml
    >>> problems = [trrbml.examples.building(cells, steps=20) for cells in (10, 20)]
    >>> [result.success for result in trrbml.minimize_many(problems)]
    [True, True]
    """
    find_method(method)
    check_executor(executor, scheduler)
    jobs = []
    for index, problem in enumerate(checks.items("problems", problems, "Problem")):
        with prefix_errors(f"problems[{index}]"):
            checked = check_fit(problem, method, options)
        jobs.append((problem, Fit(problem.box.start, method, checked)))
    with closing(run(jobs, executor, scheduler)) as completed:
        results = dict(completed)
    return [results[index] for index in range(len(jobs))]


def check_executor(executor: Executor | None, scheduler: str | None) -> None:
    if executor is not None and scheduler is not None:
        raise InputError("executor and scheduler: give one or the other")
    if not isinstance(executor, Executor | None):
        raise InputError(
            f"executor: expected a concurrent.futures executor, got a {type(executor).__name__}"
        )
    if not isinstance(scheduler, str | None):
        raise InputError(f"scheduler: expected an address, got a {type(scheduler).__name__}")


def shares_files(executor: Executor | None, scheduler: str | None) -> bool:
    """Return whether the fits are known to run on this machine."""
    local = isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor | None)
    return local and scheduler is None


def run(
    jobs: Sequence[tuple[Problem, Fit]],
    executor: Executor | None,
    scheduler: str | None,
    tracebacks: dict[int, str] | None = None,
) -> Generator[tuple[int, Result], None, None]:
    """Yield each job's index and result as it ends.

    Closing the generator cancels the waiting jobs. ``tracebacks`` receives, by index, the traceback
    of each job that raised an unexpected exception.
    """
    outcomes: Generator[tuple[int, Outcome], None, None]
    if executor is None and scheduler is None:
        outcomes = ((i, _run_fit(partial(_identity, p), fit)) for i, (p, fit) in enumerate(jobs))
    else:
        outcomes = _run_on_executor(jobs, executor, scheduler)
    with closing(outcomes):
        for index, outcome in outcomes:
            problem, fit = jobs[index]
            if isinstance(outcome, Crash):
                if tracebacks is not None:
                    tracebacks[index] = outcome.traceback
                outcome = outcome.reason
            if isinstance(outcome, str):
                yield index, _failure(problem, fit, outcome)
            else:
                yield (
                    index,
                    replace(outcome.result, problem=with_settings(problem, outcome.settings)),
                )


def _run_on_executor(
    jobs: Sequence[tuple[Problem, Fit]], executor: Executor | None, scheduler: str | None
) -> Generator[tuple[int, Outcome], None, None]:
    if not jobs:
        return
    with ExitStack() as stack:
        cluster = None
        if scheduler is not None:
            from trrbml.runs.cluster import Cluster

            cluster = stack.enter_context(closing(Cluster(scheduler)))
            executor = cluster.executor
        assert executor is not None
        loaders: dict[Problem, ProblemLoader | str] = {}
        for problem, uses in Counter(problem for problem, _ in jobs).items():
            loaders[problem] = loader = _make_loader(problem, executor)
            if cluster and uses > 1 and not isinstance(loader, str):
                loaders[problem] = cluster.share_loader(loader)

        waiting: dict[Future[Outcome], int] = {}
        ended: SimpleQueue[Future[Outcome]] = SimpleQueue()
        if cluster is None:  # Our own client drops its tasks as it closes.
            stack.callback(lambda: [future.cancel() for future in waiting])
        for index, (problem, fit) in enumerate(jobs):
            future = _submit(executor, loaders[problem], fit)
            waiting[future] = index
            future.add_done_callback(ended.put)
        while waiting:
            try:
                future = ended.get(timeout=_POLL_SECONDS)
            except Empty:
                if cluster and (timeout_reason := cluster.timeout_reason()):
                    if len(waiting) == len(jobs):
                        raise InputError(timeout_reason) from None
                    yield from ((index, timeout_reason) for index in waiting.values())
                    return
            else:
                yield waiting.pop(future), _outcome(future)


def _make_loader(problem: Problem, executor: Executor) -> ProblemLoader | str:
    """Return a loader for the problem, or the reason why it cannot be pickled.

    Process pools use plain pickle, which cannot take a coefficient's lambdas, so the loader holds
    the problem as cloudpickle's bytes.
    """
    if isinstance(executor, ThreadPoolExecutor):
        return partial(_identity, problem)
    import cloudpickle

    try:
        return partial(cloudpickle.loads, cloudpickle.dumps(problem))
    except Exception as error:
        return f"the problem cannot be sent to another process: {_reason(error)}"


def _submit(executor: Executor, loader: ProblemLoader | str, fit: Fit) -> Future[Outcome]:
    reason = loader
    if not isinstance(reason, str):
        try:
            return executor.submit(_run_fit, reason, fit)
        except Exception as error:  # The executor is broken or shut down.
            reason = _reason(error)
    refused: Future[Outcome] = Future()
    refused.set_result(reason)
    return refused


def _identity(problem: Problem) -> Problem:
    return problem


def _run_fit(loader: ProblemLoader, fit: Fit) -> Outcome:
    """Run one fit. An error is returned as text, since not every exception can be unpickled."""
    try:
        result = minimize(
            loader(),
            fit.start,
            method=fit.method,
            options=fit.options,
            checkpoint=fit.checkpoint,
            resume=fit.checkpoint is not None,
        )
    except (InputError, MemoryError, ImportError) as error:
        return _reason(error)
    except Exception as error:
        return Crash(_reason(error), traceback.format_exc())
    assert result.problem is not None
    return Fitted(replace(result, problem=None), settings_of(result.problem))


def _outcome(future: Future[Outcome]) -> Outcome:
    if future.cancelled():
        return "the run was cancelled, or its cluster was lost"
    error = future.exception()
    if isinstance(error, KeyboardInterrupt):
        raise error
    return future.result() if error is None else _reason(error)


def _reason(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _failure(problem: Problem, fit: Fit, reason: str) -> Result:
    return Result(
        x=fit.start.copy(),
        fun=math.inf,
        jac=np.full(len(fit.start), math.nan),
        success=False,
        status=FAILED,
        message=reason,
        nit=0,
        parameters=dict(zip(problem.box.names, fit.start.tolist(), strict=True)),
        evaluations={"fom": 0, "rb": 0, "ml": 0},
        certified=False,
        timings={"total": 0.0},
        history=[],
        method=fit.method,
        solver=fit.options.solver,
        backend="none",
    )
