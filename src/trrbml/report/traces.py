"""Each sensor's readings beside the fitted model, in a form that is small enough to draw."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from trrbml.errors import InputError, suggestion
from trrbml.models.hierarchy import simulate
from trrbml.problem.problem import Problem
from trrbml.runs.result import Result
from trrbml.solvers.threads import one_blas_thread

_BINS = 1000
"""A long series is thinned in this many stretches, which is about one for each pixel."""
_OUTPUTS_SHOWN_IN_FULL, _SAMPLED_OUTPUTS = 24, 4
"""Of more unnamed outputs than the first number, only the second number are drawn by default."""

Curve = tuple[np.ndarray, np.ndarray]
"""Times and values."""


@dataclass(frozen=True, eq=False)
class Trace:
    """The curves are thinned for drawing. The statistics come from all the readings."""

    name: str
    kind: str
    """One of "temperature" and "flux", or "output" for a problem from matrices."""
    model: Curve
    readings: Curve
    residuals: Curve
    """Reading less model."""
    skipped: Curve
    count: int
    rms: float
    mean: float
    largest: float
    spread: float
    """The standard deviation of the readings."""


def checked(result: Result) -> Result:
    if not isinstance(result, Result):
        raise InputError(f"result: expected a Result, got a {type(result).__name__}")
    return result


def problem_of(result: Result) -> Problem:
    if (problem := checked(result).problem) is None:
        raise InputError("result: it was loaded without its problem, which this picture needs")
    return problem


def output_names(problem: Problem) -> list[str]:
    observations = problem.experiment.observations
    return [observations.name(index) for index in range(observations.size)]


def choose(problem: Problem, names: Sequence[str] | str | None) -> list[int]:
    """Find the named outputs. The default is all sensors, or a sample of a whole field."""
    known = output_names(problem)
    if names is None:
        if problem.experiment.observations.names or len(known) <= _OUTPUTS_SHOWN_IN_FULL:
            return list(range(len(known)))
        return [int((i + 0.5) * len(known) / _SAMPLED_OUTPUTS) for i in range(_SAMPLED_OUTPUTS)]
    names = [names] if isinstance(names, str) else list(names)
    if not names:
        raise InputError("names: is empty")
    if problem.experiment.observations.names is None:  # Release 0.1.0 had this name for the first.
        names = [known[0] if name == "output 0" else name for name in names]
    for name in names:
        if name not in known:
            raise InputError(f"names: unknown sensor {name!r}; {suggestion(str(name), known)}")
    return [known.index(name) for name in names]


def traces(problem: Problem, mu: np.ndarray, chosen: Sequence[int]) -> list[Trace]:
    """Compare the model at ``mu`` with the readings of the ``chosen`` outputs."""
    experiment, names = problem.experiment, output_names(problem)
    with one_blas_thread():
        courses = simulate(problem, mu, list(chosen)).values
    offsets = experiment.observations.operator.offsets
    read = {series.output: series for series in experiment.observations.series(chosen)}
    kinds, skipped = getattr(problem, "sensor_kinds", {}), getattr(problem, "skipped", {})
    found = []
    for index, course in zip(chosen, courses.T, strict=True):
        at, values = (read[index].times, read[index].values) if index in read else (course[:0],) * 2
        times = experiment.even_steps.times()
        if experiment.output_grid:  # Readings may be far closer than the steps.
            times = np.union1d(times, at)
        output = offsets[index] + experiment.scheme.sampling(times) @ course
        name, errors = names[index], values - experiment.scheme.sampling(at) @ course
        times, at, values = experiment.start + times, experiment.start + at, offsets[index] + values
        rms = mean = largest = spread = np.nan
        if len(errors):
            rms, mean = np.sqrt(np.mean(errors**2)), errors.mean()
            largest, spread = np.abs(errors).max(), values.std()
        left_out = skipped.get(name, (at[:0], at[:0]))
        curves = thin(times, output), thin(at, values), thin(at, errors), thin(*left_out)
        kind = kinds.get(name, "output")
        found.append(Trace(name, kind, *curves, len(at), rms, mean, largest, spread))
    return found


def thin(times: np.ndarray, values: np.ndarray) -> Curve:
    """Keep a few thousand points: an even sample, and each stretch's extremes, so spikes stay."""
    if len(values) <= 4 * _BINS:
        return times, values
    width = -(-len(values) // _BINS)
    bins = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
    firsts = width * np.arange(len(bins))
    inside = 0, width // 2, width - 1, bins.argmin(axis=1), bins.argmax(axis=1)
    kept = np.unique(np.minimum([firsts + place for place in inside], len(values) - 1))
    return times[kept], values[kept]
