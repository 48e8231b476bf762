"""Joins several experiments into one problem, and checks that they agree on what they share."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from os import PathLike
from typing import TypeVar

import numpy as np

from trrbml.errors import InputError
from trrbml.problem import checks
from trrbml.problem.expressions import Expression
from trrbml.problem.parameters import Box, Knot, Parameter
from trrbml.problem.parts import JointProblem, Part, parts
from trrbml.problem.problem import Problem
from trrbml.problem.quantities import Constant, Quantities

_SAME = 1e-12
"""Two numbers are the same if they differ by this share, as "1 / 3" and its digits may."""
_PROBES, _SAME_FORMULA = 5, 1e-9
"""Two formulas are the same if at so many points in the ranges they agree to this share."""

_Item = TypeVar("_Item")
Named = dict[str, Problem]


class _ConflictError(Exception):
    """Two experiments disagree. The arguments are the property, and how each one states it."""


def joint(problems: Iterable[Problem]) -> Problem:
    """Make one problem from several experiments, to fit them together.

    Parameters and constants of one name are shared, and all others belong to their own experiment.
    A shared parameter takes the first start that is stated for it.
    Each experiment keeps its mesh, time grid, reduced basis, noise and penalty, and its
    coefficients still get its own parameters in its own order.

    The objective is the sum of the experiments' objectives. If experiments without a ``sigma``
    prove to have very different noise, a fit weighs each by its own: see `Result.weights`.

    Parameters
    ----------
    problems : iterable of Problem
        The experiments, from `load`, `heat_problem`, `Problem` or `joint`. Each is named after its
        file, or else "experiment 1" and so on.

    Returns
    -------
    Problem
        The joint problem, whose parameters are in the order in which they first appear. A single
        problem is returned as it is.

    Raises
    ------
    InputError
        If the list is empty, an experiment has no parameters or no readings, or two experiments
        disagree on the range, knots, unit, value or formula of one name.

    Examples
    --------
    Two bodies cool at one rate k, and the second is also heated with an unknown power q:

    >>> import numpy as np, trrbml
    >>> k, q = trrbml.Parameter("k", 0.1, 10), trrbml.Parameter("q", 0, 10)
    >>> body = {"mass": [[1]], "stiffness": [("k", [[1]])], "dt": 0.5, "steps": 3}
    >>> cooling = trrbml.Problem([k], **body, initial=[8], objective=trrbml.Tracking([4, 2, 1]))
    >>> heating = trrbml.Problem(
    ...     [q, k], **body, sources=[("q", [1], np.ones(3))], objective=trrbml.Tracking([2, 3, 3.5])
    ... )
    >>> result = trrbml.minimize(trrbml.joint([cooling, heating]))
    >>> {name: round(value, 3) for name, value in result.parameters.items()}
    {'k': 2.0, 'q': 8.0}
    """
    members = list(_flattened(checks.items("problems", problems, "Problem")))
    if not members:
        raise InputError("problems: the list is empty")
    if len(members) == 1:
        return members[0]
    named = dict(zip(_names(members), members, strict=True))
    for name, problem in named.items():
        _check_takes_part(name, problem)
    _merged(named, "name", _kinds, lambda a, b: _equal("meanings", a, b))
    box = Box(list(_merged(named, "parameter", _parameters, _parameter).values()))
    quantities = Quantities(
        _merged(named, "constant", lambda p: p.quantities.constants.items(), _constant),
        _merged(
            named,
            "derived quantity",
            lambda p: p.quantities.derived.items(),
            lambda a, b: _formula(box, a, b),
        ),
        _merged(named, "quantity", lambda p: p.quantities.units.items(), _unit),
    )
    joined = [
        Part(p, np.array([box.places[n] for n in p.box.names]), box.size, name, f"experiment{i}.")
        for i, (name, p) in enumerate(named.items(), 1)
    ]
    return JointProblem(box, quantities, joined)


def _flattened(problems: list[Problem]) -> Iterator[Problem]:
    for index, problem in enumerate(problems):
        if not isinstance(problem, Problem):
            advice = "; read a file with `load` first" * isinstance(problem, str | PathLike)
            raise InputError(
                f"problems[{index}]: expected a Problem, got a {type(problem).__name__}{advice}"
            )
        yield from (part.problem for part in parts(problem))


def _names(problems: list[Problem]) -> list[str]:
    """Name each experiment after its file. If two names are the same, all get their number."""
    names = [getattr(p, "title", "") or f"experiment {i}" for i, p in enumerate(problems, 1)]
    if max(Counter(names).values()) == 1:
        return names
    return [f"{name} ({number})" for number, name in enumerate(names, 1)]


def _check_takes_part(name: str, problem: Problem) -> None:
    if problem.objective is None or not problem.experiment.observations.tables:
        raise InputError(f"{name}: there are no readings to fit; leave this experiment out")
    if not problem.box.size:
        raise InputError(f"{name}: there are no parameters to fit; leave this experiment out")


def _merged(
    named: Named,
    kind: str,
    entries: Callable[[Problem], Iterable[tuple[str, _Item]]],
    merge: Callable[[_Item, _Item], _Item],
) -> dict[str, _Item]:
    """Collect the entries of all experiments, and ``merge`` those of one name."""
    merged: dict[str, _Item] = {}
    seen: dict[str, list[tuple[str, _Item]]] = {}
    for experiment, problem in named.items():
        for name, item in entries(problem):
            for earlier, other in seen.setdefault(name, []):
                try:
                    merge(other, item)
                except _ConflictError as conflict:
                    what, first, second = conflict.args
                    shown = item.history.name if isinstance(item, Knot) else name
                    raise InputError(
                        f"{kind} {shown!r}: the experiments share it, but give it different "
                        f"{what}: {first} in {earlier}, and {second} in {experiment}; make them "
                        "the same, or rename one"
                    ) from None
            seen[name].append((experiment, item))
            merged[name] = merge(merged[name], item) if name in merged else item
    return merged


def _kinds(problem: Problem) -> Iterator[tuple[str, str]]:
    box, quantities = problem.box, problem.quantities
    yield from ((history.name, "a history") for history in box.histories)
    yield from (
        (p.name, "a knot" if isinstance(p, Knot) else "a parameter") for p in box.parameters
    )
    yield from ((name, "a constant") for name in quantities.constants)
    yield from ((name, "a derived quantity") for name in quantities.derived)


def _parameters(problem: Problem) -> Iterator[tuple[str, Parameter]]:
    return ((parameter.name, parameter) for parameter in problem.parameters)


def _parameter(first: Parameter, second: Parameter) -> Parameter:
    if isinstance(first, Knot) and isinstance(second, Knot):
        _check_knots(first, second)
    if not (_close(first.lower, second.lower) and _close(first.upper, second.upper)):
        raise _ConflictError(
            "ranges", *(f"{p.lower:.12g} to {p.upper:.12g}" for p in (first, second))
        )
    start = second.start if first.start is None else first.start
    return replace(first, start=None if start is None else np.clip(start, first.lower, first.upper))


def _check_knots(first: Knot, second: Knot) -> None:
    a, b = first.history, second.history
    if len(a.times) != len(b.times):
        raise _ConflictError("knots", len(a.times), len(b.times))
    for one, other in zip(a.times, b.times, strict=True):
        if not _close(one, other):
            raise _ConflictError("knots", f"one at {one:.12g} s", f"one at {other:.12g} s")
    _equal("smoothing", *('"auto"' if history.smoothed else "0" for history in (a, b)))


def _constant(first: Constant, second: Constant) -> Constant:
    _stated_once("values", first.value, second.value)
    return replace(first, sigma=_stated_once("sigmas", first.sigma, second.sigma))


def _formula(box: Box, first: Expression, second: Expression) -> Expression:
    """Compare by values, so that the order of the terms does not matter."""
    for point in np.random.default_rng(0).random((_PROBES, box.size)):
        values = box.by_name(box.from_unit(point))
        one, other = float(first.value(values)), float(second.value(values))
        if not np.isclose(one, other, rtol=_SAME_FORMULA, atol=0, equal_nan=True):
            names = dict.fromkeys(first.names + second.names)
            place = ", ".join(f"{name} = {values[name]:.6g}" for name in names)
            where = f"at {place} it is " if place else ""
            raise _ConflictError("formulas", f"{where}{one:.9g}", f"{other:.9g}")
    return first


def _unit(first: str, second: str) -> str:
    _equal("units", repr(first), repr(second))
    return first


def _equal(what: str, first: str, second: str) -> str:
    if first != second:
        raise _ConflictError(what, first, second)
    return first


def _stated_once(what: str, first: float | None, second: float | None) -> float | None:
    """Return a number that either experiment may leave to the other."""
    if first is None or second is None:
        return second if first is None else first
    if not _close(first, second):
        raise _ConflictError(what, f"{first:.12g}", f"{second:.12g}")
    return first


def _close(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=_SAME)
