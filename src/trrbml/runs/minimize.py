"""The front door: checks the input, runs the outer loop, and reports."""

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
from trrbml.models import data
from trrbml.optimize.history import Step
from trrbml.optimize.methods import find_method
from trrbml.optimize.options import Options
from trrbml.optimize.outer import TrustRegion
from trrbml.optimize.tiers import Tiers
from trrbml.problem.problem import Problem
from trrbml.runs.checkpoint import Checkpoint
from trrbml.runs.result import MESSAGES, Result
from trrbml.schemes.krylov import TIGHTEST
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

    ``x0`` gives the start, in order or by name. ``method`` is "auto", or one of the paper's
    "fom", "tr-rb", "relaxed-tr-rb" and "tr-rb-ml". ``callback(step)`` runs after each outer
    iteration, and may raise StopIteration to end the run. ``progress`` prints each iteration to
    standard error. ``checkpoint`` names a file that is replaced after each iteration; with
    ``resume``, the run goes on from that file if it exists.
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
    settings, history = find_method(method), []
    with one_blas_thread():
        scaled = options.scaled or not settings.error_aware
        tiers = Tiers(problem, saved.solver if saved else options.solver, scaled)
        loop = TrustRegion(tiers, settings, options, mu)
        if saved:
            history = saved.restore(tiers)
            began -= history[-1].seconds if history else 0.0
        loop.start(saved.progress if saved else None)
        if store and not saved:
            store.write(loop, history)
    while loop.status is None and len(history) < options.max_iterations:
        with one_blas_thread():
            step = _iterate(loop, len(history) + 1, began, exact=callback is not None)
        history.append(step)
        if store:
            store.write(loop, history)
        if progress:
            print(step, file=sys.stderr, flush=True)
        try:
            if callback is not None:
                callback(replace(step, x=step.x.copy(), evaluations=dict(step.evaluations)))
        except StopIteration:
            loop.status = loop.status or "stopped"
    with one_blas_thread():
        result = _result(loop, method, history, began)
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
    if problem.objective is None or not (data.has_readings(problem) or problem.penalty_weight):
        raise InputError("objective: there are no readings to fit")
    check_memory(f"problem of {problem.size:,} unknowns", BYTES_PER_UNKNOWN * problem.size)
    return options or Options()


def _iterate(loop: TrustRegion, nit: int, began: float, exact: bool) -> Step:
    """Far from the optimum J is known only roughly, unless ``exact`` asks for more."""
    accepted, tiers = loop.iterate(), loop.tiers
    fun = loop.model.value
    if exact:
        with tiers.timed("fom"):
            state = loop.full.state
            fun = (state if state.tolerance <= TIGHTEST else tiers.full.state(state.mu)).value
    size = tiers.reduced.size if loop.method.reduced else 0
    seconds = time.perf_counter() - began
    return Step(nit, np.array(loop.full.mu), fun, accepted, dict(tiers.evaluations), size, seconds)


def _result(loop: TrustRegion, method: str, history: list[Step], began: float) -> Result:
    tiers, point, status = loop.tiers, loop.full, loop.status or "max-iterations"
    # A point is only as stationary as the caller's own derivatives are right.
    wrong = wrong_derivatives(tiers.problem, point.mu)
    status = "wrong-gradient" if wrong and status != "stopped" else status
    converged = status == "converged"
    if not converged:
        point.tighten(TIGHTEST, TIGHTEST)
    _ = point.gradient
    return Result(
        x=np.array(point.mu),
        fun=point.value,
        jac=point.state.gradient.copy(),
        success=converged,
        status=status,
        message=" ".join([MESSAGES[status], *map(str, wrong[:1])]),
        nit=len(history),
        parameters=dict(zip(tiers.problem.box.names, point.mu.tolist(), strict=True)),
        evaluations=dict(tiers.evaluations),
        certified=converged,
        timings=tiers.timings | {"total": time.perf_counter() - began},
        history=history,
        method=method,
        solver=tiers.full.solver,
        backend=tiers.full.backend,
        problem=tiers.problem,
    )
