"""One fit from start to result: checks the input, runs an optimiser, and reports."""

import os
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from trrbml.errors import InputError
from trrbml.limits import BYTES_PER_UNKNOWN, check_memory
from trrbml.optimize.history import Step
from trrbml.optimize.methods import find_method
from trrbml.optimize.options import Options
from trrbml.problem.parts import parts
from trrbml.problem.problem import Problem
from trrbml.runs.checkpoint import Checkpoint
from trrbml.runs.result import Result
from trrbml.runs.run import Run
from trrbml.solvers.threads import one_blas_thread


def minimize(
    problem: Problem,
    x0: Any = None,
    *,
    method: str = "auto",
    options: Options | None = None,
    callback: Callable[[Step], object] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    scheduler: str | None = None,
) -> Result:
    """Find a stationary point of the objective within the parameters' bounds.

    A time grid or a mesh that is left to trrbml is checked at the fitted values. If it misses its
    tolerance there, it is refined and the fit goes on.

    Parameters
    ----------
    problem : Problem
        A problem with parameters and an objective, from matrices, `load` or `joint`.
    x0 : array_like or mapping, optional
        The start, in order or by name. The default is each parameter's own.
    method : {"auto", "fom", "tr-rb", "relaxed-tr-rb", "tr-rb-ml"}
        "auto" is the fastest. The others are the four methods that the paper compares. The last
        three need its error bounds, and so refuse a problem that is nonlinear or has advection.
    options : Options, optional
        The tolerance, the limits and the solver.
    callback : callable, optional
        Called with a `Step` after each outer iteration, at the cost of an accurate solve. It may
        raise StopIteration to end the run at the best point so far.
    progress : bool
        Whether to print each iteration to standard error.
    checkpoint : path, optional
        A file that is replaced after each iteration, whole or not at all.
    resume : bool
        Whether to go on from `checkpoint`, if that exists.
    scheduler : str, optional
        The address of a Dask cluster, as "tcp://HOST:PORT", on whose workers the experiments of a
        `joint` problem are solved side by side. This needs ``trrbml[dask]``. A scheduler runs
        whatever it is sent, so keep it on a trusted network.

    Returns
    -------
    Result
        The parameters with their standard errors. Check its `success` and its `warnings`.

    Raises
    ------
    InputError
        If an argument is wrong, the model has no solution at the start, the checkpoint is
        damaged or from another problem or method, or the cluster cannot be reached.

    Examples
    --------
    >>> import trrbml
    >>> problem = trrbml.examples.building(cells=20, steps=100)
    >>> result = trrbml.minimize(problem, {"walls": 0.02, "doors": 0.03})
    >>> result.certified, result.x.round(4).tolist()
    (True, [0.05, 0.05])
    """
    began = time.perf_counter()
    options = check_fit(problem, method, options)
    mu = problem.box.point_inside("x0", problem.box.start if x0 is None else x0)
    if callback is not None and not callable(callback):
        raise InputError(f"callback: expected a function, got a {type(callback).__name__}")
    if resume and checkpoint is None:
        raise InputError("resume: needs the checkpoint to resume from")
    store = None if checkpoint is None else Checkpoint(Path(checkpoint), problem, method, options)
    saved = store.read() if store and resume else None
    with ExitStack() as stack:
        workers = None
        if scheduler is not None:
            from trrbml.runs.cluster import Cluster

            workers = stack.enter_context(closing(Cluster(scheduler)))
        with one_blas_thread():
            run = Run(problem, method, options, mu, saved, began, workers)
        if store and not saved:
            store.write(run.optimiser, run.history, run.problem)
        return _finish(run, store, callback, progress)


def _finish(
    run: Run, store: Checkpoint | None, callback: Callable[[Step], object] | None, progress: bool
) -> Result:
    while not run.has_ended():
        with one_blas_thread():
            step = run.iterate(exact=callback is not None)
        if store:
            store.write(run.optimiser, run.history, run.problem)
        if progress:
            print(step, file=sys.stderr, flush=True)
        try:
            if callback is not None:
                callback(replace(step, x=step.x.copy(), evaluations=dict(step.evaluations)))
        except StopIteration:
            run.stop()
    with one_blas_thread():
        result = run.result()
    if progress:
        print(result.message, file=sys.stderr, flush=True)
    return result


def check_fit(problem: Problem, method: str, options: Options | None) -> Options:
    """Check what every run of a problem has in common, and fill in the default options."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem: expected a Problem, got a {type(problem).__name__}")
    find_method(method)
    if not isinstance(options, Options | None):
        raise InputError(f"options: expected Options, got a {type(options).__name__}")
    if problem.box.size == 0:
        raise InputError("parameters: there are none to fit")
    for own in (part.problem for part in parts(problem)):
        if own.objective is None or not (own.experiment.observations.tables or own.prior):
            raise InputError("objective: there are no readings to fit")
    check_memory(f"problem of {problem.size:,} unknowns", BYTES_PER_UNKNOWN * problem.size)
    return options or Options()
