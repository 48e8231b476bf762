"""The bands that a posterior gives the model's curves."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from trrbml.errors import InputError
from trrbml.models.hierarchy import simulate
from trrbml.posterior.outcome import Posterior, shifts_of
from trrbml.problem.problem import Problem, variations
from trrbml.report.traces import Trace
from trrbml.solvers.threads import one_blas_thread

_DRAWS = 40
"""The model is solved at so many draws, which gives a band's width to about a tenth."""


def with_bands(
    found: Sequence[Trace], problem: Problem, chosen: Sequence[int], posterior: Posterior
) -> list[Trace]:
    """Give the traces of one experiment's ``chosen`` outputs their mean and twice their spread."""
    curves: list[list[np.ndarray]] = []
    size, varied = len(next(iter(posterior.draws.values()))), variations(problem)
    for index in np.linspace(0, size - 1, _DRAWS).astype(int).tolist():
        mu = np.array([posterior.draws[name][index] for name in problem.box.names])
        shifts = shifts_of(posterior, problem, index)
        with one_blas_thread(), suppress(InputError):
            drawn = varied.with_constants(shifts) if varied and shifts else problem
            curves.append(_curves(drawn, mu, chosen, found))
    if len(curves) < 2:
        return list(found)
    return [
        replace(trace, band=(np.mean(own, axis=0), 2 * np.std(own, axis=0, ddof=1)))
        for trace, own in zip(found, zip(*curves, strict=True), strict=True)
    ]


def _curves(
    problem: Problem, mu: np.ndarray, chosen: Sequence[int], found: Sequence[Trace]
) -> list[np.ndarray]:
    experiment, courses = problem.experiment, simulate(problem, mu, list(chosen)).values
    scheme, offsets = experiment.scheme, experiment.observations.operator.offsets[list(chosen)]
    return [
        offset
        + scheme.sampling(np.clip(trace.model[0] - experiment.start, 0, scheme.span)) @ course
        for trace, offset, course in zip(found, offsets, courses.T, strict=True)
    ]
