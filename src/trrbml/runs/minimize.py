"""One fit from start to result: checks the input, runs an optimiser, and reports."""

import os
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from trrbml.errors import InputError
from trrbml.limits import BYTES_PER_UNKNOWN, check_memory
from trrbml.models.hierarchy import hierarchy
from trrbml.models.protocol import FULL_ACCURACY
from trrbml.optimize.history import Step
from trrbml.optimize.methods import find_method
from trrbml.optimize.optimiser import Optimiser
from trrbml.optimize.options import Options
from trrbml.problem.problem import Problem
from trrbml.runs.checkpoint import Checkpoint
from trrbml.runs.result import MESSAGES, Result
from trrbml.solvers.threads import one_blas_thread
from trrbml.uncertainty.taylor import wrong_derivatives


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
) -> Result:
    """Find a stationary point of the objective within the parameters' bounds.

    Parameters
    ----------
    problem : Problem
        A problem with parameters and an objective, from matrices or from `load`.
    x0 : array_like or mapping, optional
        The start, in order or by name. The default is each parameter's own.
    method : {"auto", "fom", "tr-rb", "relaxed-tr-rb", "tr-rb-ml"}
        "auto" is the fastest. The others are the four methods that the paper compares.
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

    Returns
    -------
    Result
        The parameters with their standard errors. Check its `success` and its `warnings`.

    Raises
    ------
    InputError
        If an argument is wrong, the model has no solution at the start, or the checkpoint is
        damaged or from another problem or method.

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
    with one_blas_thread():
        setting_up = time.perf_counter()
        models = hierarchy(problem, saved.solver if saved else options.solver)
        optimiser = find_method(method)(models, problem.box, options)
        optimiser.tiers.timings["setup"] = time.perf_counter() - setting_up
        history = saved.restore(optimiser) if saved else []
        began -= history[-1].seconds if history else 0.0
        if not saved:
            optimiser.start(mu)
    if store and not saved:
        store.write(optimiser, history)
    iterations = optimiser.run()
    while optimiser.status is None and len(history) < options.max_iterations:
        with one_blas_thread():
            accepted = next(iterations)
            step = _step(optimiser, len(history) + 1, accepted, began, exact=callback is not None)
        history.append(step)
        if store:
            store.write(optimiser, history)
        if progress:
            print(step, file=sys.stderr, flush=True)
        try:
            if callback is not None:
                callback(replace(step, x=step.x.copy(), evaluations=dict(step.evaluations)))
        except StopIteration:
            optimiser.status = optimiser.status or "stopped"
    with one_blas_thread():
        result = _result(problem, optimiser, method, history, began)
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
    if problem.objective is None or not (problem.experiment.observations.tables or problem.prior):
        raise InputError("objective: there are no readings to fit")
    check_memory(f"problem of {problem.size:,} unknowns", BYTES_PER_UNKNOWN * problem.size)
    return options or Options()


def _step(optimiser: Optimiser, nit: int, accepted: bool, began: float, exact: bool) -> Step:
    """Record an iteration. Far from the optimum J is only rough, unless ``exact`` asks for more."""
    tiers, solution, fun = optimiser.tiers, optimiser.full.solution, optimiser.current.value
    if exact:
        with tiers.timed("fom"):  # A separate solve leaves the run as it is without a callback.
            rough = solution.tolerance > FULL_ACCURACY
            fun = (tiers.models.full.at(solution.mu) if rough else solution).value
    counts, seconds = dict(tiers.evaluations), time.perf_counter() - began
    return Step(nit, np.array(solution.mu), fun, accepted, counts, optimiser.basis_size, seconds)


def _result(
    problem: Problem, optimiser: Optimiser, method: str, history: list[Step], began: float
) -> Result:
    tiers, point, status = optimiser.tiers, optimiser.full, optimiser.status or "max-iterations"
    # A point is only as stationary as the caller's own derivatives are right.
    wrong = wrong_derivatives(problem, point.mu)
    status = "wrong-gradient" if wrong and status != "stopped" else status
    converged = status == "converged"
    if not converged:
        point.solution.refine(FULL_ACCURACY, FULL_ACCURACY)
    with tiers.timed("fom"):
        fun, jac = point.solution.value, point.solution.gradient.copy()
    return Result(
        x=np.array(point.mu),
        fun=fun,
        jac=jac,
        success=converged,
        status=status,
        message=" ".join([MESSAGES[status], *map(str, wrong[:1])]),
        nit=len(history),
        parameters=dict(zip(problem.box.names, point.mu.tolist(), strict=True)),
        evaluations=dict(tiers.evaluations),
        certified=converged,
        timings=tiers.timings | {"total": time.perf_counter() - began},
        history=history,
        method=method,
        solver=tiers.models.full.solver,
        backend=tiers.models.full.backend,
        problem=problem,
    )
