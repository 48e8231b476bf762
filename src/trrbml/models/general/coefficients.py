"""The values of the general model's expressions at all nodes in time, and their derivatives."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from trrbml.errors import NoGradientError, NotDefiniteError
from trrbml.limits import check_memory
from trrbml.problem.coefficients import listed_values
from trrbml.problem.expressions import Expression
from trrbml.problem.general import Condition, Equations, GeneralExperiment, Term
from trrbml.problem.laws import TEMPERATURE, is_symbol
from trrbml.problem.parameters import Box

_ROUNDING = 1e-12
"""An expression may pass its limit by this share of its largest size."""
_TEMPERATURES = 129
"""A condition on a law is tried at so many temperatures."""
_MILLION = 1e6

Ranges = Mapping[str, tuple[float, float]]
"""The lowest and the highest temperature of the law at each place."""


class Catalogue:
    """Numbers all expressions that some equations use."""

    def __init__(self, equations: Equations) -> None:
        self.places: dict[Expression, str] = {}
        """Each expression, in order, with the place of a term that uses it."""
        for term in equations.terms:
            inputs = term.law.inputs if term.law else ()
            for each in (term.scale, term.ambient, *inputs, *(known for known, _ in term.known)):
                if each is not None:
                    self.places[each] = self.places.get(each) or term.place
        conditions = [each.expression for each in (*equations.requirements, *equations.notices)]
        for each in (*equations.gains, *equations.levels, *conditions):
            if TEMPERATURE not in each.names:
                self.places.setdefault(each, "")
        self.index = {expression: index for index, expression in enumerate(self.places)}
        fixed = {name for name, each in equations.functions.items() if not each.parameters}
        self.is_fitted = np.array([not fixed.issuperset(e.names) for e in self.places], bool)
        """Whether each depends on the parameters."""
        self.varies = np.array([any(map(is_symbol, e.names)) for e in self.places], bool)

    def indices(self, expressions: Iterable[Expression]) -> list[int]:
        return [self.index[expression] for expression in expressions]


class Derivatives(NamedTuple):
    """The derivatives of all expressions, as the kernel's ``Tangents`` take them."""

    steady: np.ndarray
    varying: np.ndarray
    rows: np.ndarray
    begins: np.ndarray


class Clock:
    """An experiment's functions of time, on the nodes of its grid."""

    def __init__(self, experiment: GeneralExperiment, box: Box, catalogue: Catalogue) -> None:
        self.box, self.catalogue, self._start = box, catalogue, experiment.start
        self.rule = experiment.scheme.collocation()
        check_memory("the time grid", 8.0 * self.rule.size * len(catalogue.places))
        self._samplers = {
            name: (
                [box.places[each] for each in function.parameters],
                function.on(experiment.scheme),
            )
            for name, function in experiment.equations.functions.items()
        }
        self._fixed = {
            name: self.rule.at_nodes(sampler(np.empty(0)).T)
            for name, (places, sampler) in self._samplers.items()
            if not places
        }

    def functions(self, mu: np.ndarray) -> dict[str, tuple[list[int], np.ndarray]]:
        """Return each function's parameters, and columns of its values and its derivatives."""
        return {
            name: (
                places,
                self.rule.at_nodes(sampler(mu[places]).T) if places else self._fixed[name],
            )
            for name, (places, sampler) in self._samplers.items()
        }

    def when(self, node: int) -> str:
        """Word a node's time, for a message."""
        return f"t = {self._start + self.rule.time(node):.6g} s"


class Coefficients:
    """All expressions at one point. ``values`` has a row for each node and a column for each."""

    def __init__(self, clock: Clock, mu: np.ndarray) -> None:
        self.clock, self._functions = clock, clock.functions(mu)
        self._stages = len(clock.rule.points)
        self._variables: dict[str, Any] = dict(zip(clock.box.names, mu, strict=True))
        self._variables |= {name: columns[:, 0] for name, (_, columns) in self._functions.items()}
        self.values = np.empty((clock.rule.size, len(clock.catalogue.places)))
        for column, expression in zip(self.values.T, clock.catalogue.places, strict=True):
            column[:] = expression.value(self._variables)
        for node, index in np.argwhere(~np.isfinite(self.values))[:1]:
            raise NotDefiniteError(self._lacking("value", index, node))

    def of(self, expressions: Iterable[Expression]) -> np.ndarray:
        return self.values[:, self.clock.catalogue.indices(expressions)]

    def stated_range(self, term: Term, nodes: int | None = None) -> tuple[float, float]:
        """Return the range of a term's changes at the start, and where held over so many nodes.

        With a steady start, the reference stands in.
        """
        if not term.known:
            return 0.0, 0.0
        expressions, vectors = zip(*term.known, strict=True)
        values, weights = self.of(expressions)[: nodes : self._stages], np.array(vectors)
        held = values @ np.unique(weights[:, term.unknowns < 0], axis=1)
        found = np.append(values[0] @ weights, held)
        return float(found.min()), float(found.max())

    def failures(
        self, conditions: Iterable[Condition], ranges: Ranges = MappingProxyType({})
    ) -> list[str]:
        """Word the conditions that fail. Only the ends of steps count, where inputs are exact."""
        found = []
        for expression, limit, words, places in conditions:
            if TEMPERATURE in expression.names:
                values = self._largest(expression, [ranges[p] for p in places if p in ranges])
            else:
                values = self.of([expression])[:: self._stages, 0]
            if (most := values.max()) > limit + _ROUNDING * np.abs(values).max():
                when = self.clock.when(self._stages * int(np.argmax(values > limit)))
                value = f"{most:.3g}" if most < _MILLION else "over a million"
                found.append(words.replace("{value}", value).replace("{when}", when))
        return found

    def _largest(self, expression: Expression, ranges: list[tuple[float, float]]) -> np.ndarray:
        """Return the largest value over ranges of temperature, at the end of each step."""
        if not ranges:  # All points of the law are held.
            return np.zeros(1)
        temperatures = np.linspace(np.min(ranges), np.max(ranges), _TEMPERATURES)
        variables = {
            name: value[:: self._stages, None] if is_symbol(name) else value
            for name, value in self._variables.items()
        }
        values = np.atleast_2d(expression.value(variables | {TEMPERATURE: temperatures}))
        return np.asarray(np.nan_to_num(values).max(axis=1, initial=0))

    def derivatives(self, lanes: int, extra: int) -> Derivatives:
        """Return the derivatives by the parameters and by ``extra`` more, in blocks of lanes."""
        catalogue, box, nodes = self.clock.catalogue, self.clock.box, len(self.values)
        width = lanes * math.ceil(max(box.size + extra, 1) / lanes)
        varies = catalogue.is_fitted & catalogue.varies
        check_memory("sensitivities", 8.0 * nodes * width * np.count_nonzero(varies))
        steady, varying = np.zeros((len(varies), width)), np.zeros((nodes, varies.sum(), width))
        rows = np.where(varies, np.cumsum(varies) - 1, -1)
        for index, expression in enumerate(catalogue.places):
            if not catalogue.is_fitted[index]:
                continue
            out = varying[:, rows[index]] if varies[index] else steady[index : index + 1]
            fitted = [n for n in expression.names if not is_symbol(n) or self._functions[n][0]]
            for name, slope in expression.derivatives(self._variables, fitted)[1].items():
                if is_symbol(name):
                    places, columns = self._functions[name]
                    out[:, places] += np.reshape(slope, (-1, 1)) * columns[:, 1:]
                else:
                    out[:, box.places[name]] += slope
            for node, _ in np.argwhere(~np.isfinite(out))[:1]:
                raise NoGradientError(self._lacking("derivative", index, node))
        acts = (
            varying.any(axis=1) | steady.any(axis=0) | (np.arange(width) == box.size) & bool(extra)
        )
        acts = acts.reshape(nodes, -1, lanes).any(axis=2)
        return Derivatives(
            steady, varying, rows, np.where(acts.any(axis=0), acts.argmax(axis=0), nodes)
        )

    def _lacking(self, what: str, index: int, node: int) -> str:
        expression, place = list(self.clock.catalogue.places.items())[index]
        where = [
            listed_values({n: self._variables[n] for n in expression.names if not is_symbol(n)})
        ]
        where += [self.clock.when(node)] * bool(self.clock.catalogue.varies[index])
        cause = f"an expression has no finite {what} at {', '.join(filter(None, where))}"
        return f"{place}: {cause}" if place else cause


def by_place(terms: Iterable[Term], ranges: Iterable[Iterable[float]]) -> Ranges:
    """Join the ranges of the terms that each law has become."""
    found: dict[str, tuple[float, float]] = {}
    for term, (low, high) in zip(terms, ranges, strict=True):
        if term.law is not None:
            lowest, highest = found.get(term.place, (low, high))
            found[term.place] = min(low, lowest), max(high, highest)
    return found


def notices(experiment: GeneralExperiment, box: Box, mu: np.ndarray) -> list[str]:
    """Return the warnings that need no solve, with laws at the initial and held temperatures.

    Parameters without a solution have none.
    """
    equations = experiment.equations
    with suppress(NotDefiniteError):
        if equations.notices:
            coefficients = Coefficients(Clock(experiment, box, Catalogue(equations)), mu)
            places = {place for notice in equations.notices for place in notice.places}
            terms = [term for term in equations.terms if term.place in places]
            ranges = equations.reference + np.array([*map(coefficients.stated_range, terms)])
            return coefficients.failures(equations.notices, by_place(terms, ranges))
    return []
