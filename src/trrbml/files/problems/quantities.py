"""Build the parameters and the histories that a fit seeks, and the quantities that it reports."""

from collections.abc import Mapping

import numpy as np

from trrbml.errors import InputError, prefix_errors
from trrbml.files.problems import schema
from trrbml.files.problems.inputs import Run
from trrbml.files.problems.names import Names
from trrbml.problem.parameters import History, Knot, Parameter
from trrbml.problem.quantities import Quantities

_MOST_KNOTS = 500


def checked_range(name: str, given: schema.Range) -> Parameter:
    """Return a parameter, or for a history one that stands for any of its knots."""
    if given.smoothing is not None and given.knots is None:
        raise InputError(f"[parameters] {name} smoothing: is for a history, which has `knots`")
    if given.smoothing not in (None, "auto", 0):
        raise InputError(
            f'[parameters] {name} smoothing: expected "auto" or 0, got {given.smoothing:g}'
        )
    with prefix_errors(f"[parameters] {name}"):
        return Parameter(name, given.min, given.max, given.start)


def fitted_parameters(sections: schema.Sections, run: Run, warnings: list[str]) -> list[Parameter]:
    """Return all parameters, with one for each knot of a history."""
    parameters = list[Parameter]()
    for name, given in sections.parameters.items():
        parameter = checked_range(name, given)
        if given.knots is None:
            parameters.append(parameter)
            continue
        with prefix_errors(f"[parameters] {name} knots"):
            history = History(name, _knots(given.knots, run), smoothed=given.smoothing != 0)
        warnings += _beyond_the_run(history, run)
        parameters += [
            Knot(history.knot(index), given.min, given.max, given.start, history=history)
            for index in range(len(history.times))
        ]
    return parameters


def quantities(sections: schema.Sections, names: Names) -> Quantities:
    derived = names.derived(sections.derived)
    for name, expression in derived.items():
        for used in (each for each in expression.names if sections.parameters[each].knots):
            raise InputError(f"[derived] {name}: uses the history {used!r}, which has no one value")
    entries: Mapping[str, schema.Constant | schema.Range | schema.Derived] = {
        **sections.constants,
        **sections.parameters,
        **sections.derived,
    }
    units = {name: entry.unit for name, entry in entries.items() if entry.unit}
    return Quantities(names.constants, derived, units, names.definitions(sections.derived))


def _knots(given: int | list[float], run: Run) -> tuple[float, ...]:
    count, start = given if isinstance(given, int) else len(given), run.grid.start
    if not 2 <= count <= _MOST_KNOTS:
        raise InputError(f"a history has from 2 to {_MOST_KNOTS} knots, and this one has {count:,}")
    times = np.linspace(start, run.end, count) if isinstance(given, int) else np.array(given)
    for index in np.flatnonzero(np.diff(times) <= run.tolerance)[:1]:
        raise InputError(f"the times must rise, but {times[index + 1]:g} follows {times[index]:g}")
    if times[-1] <= start or times[0] >= run.end:
        raise InputError(
            f"all lie outside the run, which is from {start:.10g} to {run.end:.10g} s; they are "
            "seconds on that clock"
        )
    return tuple(times.tolist())


def _beyond_the_run(history: History, run: Run) -> list[str]:
    """Warn of knots without effect. A longer experiment may share the history, and need them."""
    times, start = np.array(history.times), run.grid.start
    idle = np.r_[times[:-1][times[1:] <= start], times[1:][times[:-1] >= run.end]]
    if not len(idle):
        return []
    which = f"the knot at {idle[0]:.10g} s has"
    if len(idle) > 1:
        which = f"{len(idle)} knots, the first at {idle[0]:.10g} s, have"
    return [
        f"[parameters] {history.name} knots: {which} no effect on the run, which is from "
        f"{start:.10g} to {run.end:.10g} s"
    ]
