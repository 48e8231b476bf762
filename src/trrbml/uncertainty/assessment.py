"""Standard errors and warnings for a fitted point, from the full model's sensitivities."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from trrbml.errors import InputError
from trrbml.models.protocol import Local
from trrbml.problem.parts import parts
from trrbml.problem.problem import Problem
from trrbml.solvers.threads import one_blas_thread
from trrbml.uncertainty.budget import NOISE, Shares
from trrbml.uncertainty.fit import Fit
from trrbml.uncertainty.grids import GridCheck
from trrbml.uncertainty.histories import FittedHistory, fitted_histories
from trrbml.uncertainty.intervals import Interval, intervals, ranges


@dataclass(frozen=True, eq=False)
class Assessment:
    """What a ``Result`` says beyond its parameters, which outlasts its problem."""

    stderr: dict[str, float]
    correlation: np.ndarray
    warnings: list[str]
    rms: dict[str, float]
    grid: dict[str, dict[str, Any]] = field(default_factory=dict)
    derived: dict[str, float] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    weights: dict[str, float] = field(default_factory=dict)
    histories: dict[str, FittedHistory] = field(default_factory=dict)
    intervals: dict[str, Interval] = field(default_factory=dict)
    budget: dict[str, Shares] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        lacking: dict[str, Any] = {name: {} for name in LATER_ENTRIES}
        vars(self).update(lacking | state)

    @classmethod
    def undetermined(
        cls, names: tuple[str, ...], warnings: list[str], **stated: Any
    ) -> "Assessment":
        stderr = dict.fromkeys([*names, *stated.get("derived", ())], np.inf)
        return cls(stderr, np.full((len(names),) * 2, np.nan), warnings, {}, **stated)


LATER_ENTRIES = "grid", "derived", "units", "weights", "histories", "intervals", "budget"
"""The results of release 0.1.0 lack these."""


def stated_entries(problem: Problem, mu: np.ndarray) -> dict[str, Any]:
    """Return the entries of an assessment that need no solve."""
    return {
        "derived": problem.quantities.derived_at(problem.box.by_name(mu)),
        "units": dict(problem.quantities.units),
        "weights": {part.name: part.weight for part in parts(problem) if part.name},
    }


@one_blas_thread()
def assess(
    problem: Problem, mu: np.ndarray, solver: str, notes: list[str], kept: Sequence[Local | None]
) -> tuple[Assessment, Fit | None]:
    """Find the errors of the parameters ``mu``, and the warnings that follow ``notes``.

    ``kept`` has what the fit has left of each experiment's models, if anything.
    """
    notes, stated = list(notes), stated_entries(problem, mu)
    for part in parts(problem):
        notes += map(part.label, getattr(part.problem, "lasting_warnings", ()))
    try:
        fit = Fit(problem, mu, solver, kept)
        if not np.array_equal(fit.limit, mu):
            # Far out on a plateau, a step points to the bound too. There J is higher, if any.
            with suppress(InputError):
                arrived = Fit(problem, fit.limit, solver)
                fit = arrived if arrived.value <= fit.value + fit.negligible_gain else fit
    except InputError as error:
        notes.append(f"The standard errors could not be computed: {error}.")
        stated["histories"] = fitted_histories(problem.box, mu, np.full(len(mu), np.inf))
        stated["intervals"] = ranges(problem)
        stated["budget"] = {name: {NOISE: np.inf} for name in stated["intervals"]}
        return Assessment.undetermined(problem.box.names, notes, **stated), None
    rms, summaries = dict[str, float](), dict[str, dict[str, Any]]()
    misfits, coarse = list[str](), list[str]()
    for experiment in fit.experiments:
        label, grids = experiment.part.label, GridCheck(experiment, fit)
        rms |= {label(name): value for name, value in experiment.evidence.rms.items()}
        summaries |= {label(name): summary for name, summary in grids.summary.items()}
        misfits += map(label, fit.misfit_warnings(experiment, grids.coarse))
        misfits += map(label, fit.input_warnings(experiment))
        coarse += map(label, grids.warnings)
    notes += [*fit.warnings, *misfits, *fit.on_bounds(), *coarse]
    stderr = problem.box.by_name(fit.stderr) | fit.derived_errors
    stated["histories"] = fitted_histories(problem.box, mu, fit.stderr)
    stated["budget"] = fit.budget()
    stated["intervals"] = intervals(fit, stated["budget"])
    for experiment in fit.experiments:
        del experiment.local  # The rest is small, and may be kept.
    return Assessment(stderr, fit.correlation, notes, rms, summaries, **stated), fit
