"""Each sensor's readings beside the fitted model, in a form that is small enough to draw."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from trrbml.errors import InputError, suggestion
from trrbml.files.snapshots import step_times
from trrbml.limits import check_memory
from trrbml.linalg.field import Field
from trrbml.models import data
from trrbml.models.linear.full import FullOrderModel
from trrbml.problem.objective import Readings, Tracking
from trrbml.problem.problem import Problem
from trrbml.runs.result import Result

_BINS = 1000
_SAMPLED_OUTPUTS = 4
_OUTPUTS_SHOWN_IN_FULL = 24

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
    if isinstance(problem.objective, Readings):
        return [channel.name for channel in problem.objective.channels]
    return [f"output {index}" for index in range(problem.outputs.size)]


def choose(problem: Problem, names: Sequence[str] | str | None) -> list[int]:
    """The named outputs. By default all sensors, or a sample where a whole field is tracked."""
    known = output_names(problem)
    if names is None:
        if isinstance(problem.objective, Readings) or len(known) <= _OUTPUTS_SHOWN_IN_FULL:
            return list(range(len(known)))
        return [int((i + 0.5) * len(known) / _SAMPLED_OUTPUTS) for i in range(_SAMPLED_OUTPUTS)]
    names = [names] if isinstance(names, str) else list(names)
    if not names:
        raise InputError("names: is empty")
    for name in names:
        if name not in known:
            raise InputError(f"names: unknown sensor {name!r}; {suggestion(str(name), known)}")
    return [known.index(name) for name in names]


def traces(problem: Problem, mu: np.ndarray, chosen: Sequence[int]) -> list[Trace]:
    objective, names, times = problem.objective, output_names(problem), step_times(problem)
    check_memory("sensors", 32.0 * len(times) * len(chosen))
    full, offsets = FullOrderModel(problem), data.offsets(problem)[list(chosen)]

    def columns(field: Field) -> Field:
        return field.in_space(lambda rows: rows[:, list(chosen)])

    outputs = columns(full.state(mu).outputs).in_time(full.system.terms.axis.expand).dense()
    if isinstance(objective, Tracking):
        outputs = np.vstack([np.zeros(len(chosen)), outputs])
        goal = columns(data.target(problem, objective)).dense() + offsets
        read = [(times[1:][~np.isnan(values)], values[~np.isnan(values)]) for values in goal.T]
    else:
        assert objective is not None
        read = [(objective.channels[i].times, objective.channels[i].values) for i in chosen]
    kinds, skipped = getattr(problem, "sensor_kinds", {}), getattr(problem, "skipped", {})
    found = []
    for index, output, (at, values) in zip(chosen, (outputs + offsets).T, read, strict=True):
        name, errors = names[index], values - np.interp(at, times, output)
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
    """A few thousand points: an even sample, and the extremes of each stretch, so spikes stay."""
    if len(values) <= 4 * _BINS:
        return times, values
    width = -(-len(values) // _BINS)
    bins = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
    firsts = width * np.arange(len(bins))
    inside = 0, width // 2, width - 1, bins.argmin(axis=1), bins.argmax(axis=1)
    kept = np.unique(np.minimum([firsts + place for place in inside], len(values) - 1))
    return times[kept], values[kept]
