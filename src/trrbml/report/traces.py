"""Each sensor's readings beside the fitted model, in a form that is small enough to draw."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from trrbml.errors import InputError, suggestion
from trrbml.fem.problem import MeshProblem
from trrbml.models.hierarchy import simulate
from trrbml.problem.coefficients import Product
from trrbml.problem.parts import parts
from trrbml.problem.problem import Problem
from trrbml.report import style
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
    """One of "temperature" and "flux"; "reading" with a gain; "output" for matrices."""
    model: Curve
    readings: Curve
    residuals: Curve
    """Reading less model."""
    skipped: Curve
    sigmas: Curve
    """Each reading's own sigma. It is empty unless they differ."""
    count: int
    rms: float
    mean: float
    largest: float
    spread: float
    """The standard deviation of the readings."""
    band: tuple[np.ndarray, np.ndarray] | None = None
    """The middle and the half width of a posterior's band, at the times of ``model``."""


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


def by_default(problem: Problem) -> list[int]:
    """Return the outputs that are drawn by default: all sensors, or a sample of a whole field."""
    observations = problem.experiment.observations
    if observations.names or observations.size <= _OUTPUTS_SHOWN_IN_FULL:
        return list(range(observations.size))
    return [int((i + 0.5) * observations.size / _SAMPLED_OUTPUTS) for i in range(_SAMPLED_OUTPUTS)]


def named_traces(result: Result, names: Sequence[str] | str | None) -> list[Trace]:
    """Return the traces of these sensors, from any of the experiments, under their full names."""
    problem = problem_of(result)
    wanted, found = _find(problem, names), {}
    for number, part in enumerate(parts(problem)):
        if chosen := [output for experiment, output in wanted if experiment == number]:
            own = traces(part.problem, result.x[part.places], chosen)
            for output, trace in zip(chosen, own, strict=True):
                found[number, output] = replace(trace, name=part.label(trace.name))
    return [found[place] for place in wanted]


def _find(problem: Problem, names: Sequence[str] | str | None) -> list[tuple[int, int]]:
    """Return the numbers of the experiment and the output. An experiment's name gives its own."""
    known: dict[str, list[tuple[int, int]]] = {}
    everything = []
    for number, part in enumerate(parts(problem)):
        everything += (default := [(number, output) for output in by_default(part.problem)])
        known |= {part.name: default} if part.name else {}
        for output, name in enumerate(output_names(part.problem)):
            known[part.label(name)] = [(number, output)]
    if names is None:
        return everything
    names = [names] if isinstance(names, str) else list(names)
    if not names:
        raise InputError("names: is empty")
    if "output 1" in known and problem.experiment.observations.names is None:
        names = ["output 1" if n == "output 0" else n for n in names]  # As in release 0.1.0.
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise InputError(f"names: unknown sensor {name!r}; {suggestion(str(name), known)}")
    return [place for name in names for place in known[name]]


def traces(problem: Problem, mu: np.ndarray, chosen: Sequence[int]) -> list[Trace]:
    """Compare the model at ``mu`` with the readings of the ``chosen`` outputs."""
    experiment, names = problem.experiment, output_names(problem)
    with one_blas_thread():
        courses = simulate(problem, mu, list(chosen)).values
    offsets = experiment.observations.operator.offsets
    read = {series.output: series for series in experiment.observations.series(chosen)}
    kinds, skipped = _kinds(problem), getattr(problem, "skipped", {})
    found, logarithmic = [], style.clock(problem).origin is not None
    thinned = partial(thin, origin=experiment.start if logarithmic else None)
    for index, course in zip(chosen, courses.T, strict=True):
        at, values = (read[index].times, read[index].values) if index in read else (course[:0],) * 2
        times = experiment.even_steps.times()
        if experiment.output_grid:  # Readings may be far closer than the steps.
            times = np.union1d(times, at)
        if logarithmic and len(at) and at[-1] > 0:
            times = np.union1d(times, np.geomspace(at[at > 0][0] / 2, times[-1], _BINS))
        output = offsets[index] + experiment.scheme.sampling(times) @ course
        name, errors = names[index], values - experiment.scheme.sampling(at) @ course
        times, at, values = experiment.start + times, experiment.start + at, offsets[index] + values
        rms = mean = largest = spread = np.nan
        if len(errors):
            rms, mean = np.sqrt(np.mean(errors**2)), errors.mean()
            largest, spread = np.abs(errors).max(), values.std()
        left_out = skipped.get(name, (at[:0], at[:0]))
        sigmas = at[:0], at[:0]
        if (series := read.get(index)) and series.scales is not None:
            sigmas = at, (series.sigma or 1.0) / series.scales
        curves = thinned(times, output), thinned(at, values), thinned(at, errors)
        extras = thinned(*left_out), thinned(*sigmas)
        kind = kinds.get(name, "output")
        found.append(Trace(name, kind, *curves, *extras, len(at), rms, mean, largest, spread))
    return found


def _kinds(problem: Problem) -> dict[str, str]:
    """A sensor with a gain reads in units of its own, such as volts."""
    if not isinstance(problem, MeshProblem):
        return {}
    sensors = problem._model.sensors
    kinds = problem.sensor_kinds.items()
    return {name: kind if sensors[name].gain == Product() else "reading" for name, kind in kinds}


def thin(times: np.ndarray, values: np.ndarray, origin: float | None = None) -> Curve:
    """Keep a few thousand points: an even sample, and each stretch's extremes, so spikes stay.

    For a logarithmic axis from ``origin``, each decade is thinned on its own.
    """
    if len(values) <= 4 * _BINS:
        return times, values
    if origin is not None:
        ends = np.searchsorted(times, origin + (times[-1] - origin) * np.logspace(-8, -1, 8))
        decades = map(thin, np.split(times, ends), np.split(values, ends))
        times, values = map(np.concatenate, zip(*decades, strict=True))
        return times, values
    width = -(-len(values) // _BINS)
    bins = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
    firsts = width * np.arange(len(bins))
    inside = 0, width // 2, width - 1, bins.argmin(axis=1), bins.argmax(axis=1)
    kept = np.unique(np.minimum([firsts + place for place in inside], len(values) - 1))
    return times[kept], values[kept]
