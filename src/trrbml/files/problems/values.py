"""Read the values, coefficients and signals of a problem, and record what they use."""

import math
import re
from collections import defaultdict
from collections.abc import Collection

import numpy as np

from trrbml.errors import InputError, prefix_errors
from trrbml.fem.statement import TIME, Driver, Logged, Signal, Tabulated
from trrbml.files.problems import schema
from trrbml.files.problems.logbook import logged
from trrbml.files.problems.names import Names
from trrbml.files.problems.variables import Variables
from trrbml.problem.coefficients import Product, Weight, Weights, listed_values
from trrbml.problem.expressions import Expression
from trrbml.problem.expressions.intervals import negative_point
from trrbml.problem.laws import TEMPERATURE, TableLaw, is_symbol
from trrbml.problem.parameters import Box

_LIKE_A_HEADER = re.compile(r"[^\W\d][^*+]*")
"""A signal of this form that cannot be read may have been meant as the name of a column."""


class Values:
    """Each method takes the ``place`` of a key, for its errors, and what is ``given`` there."""

    def __init__(self, sections: schema.Sections, names: Names) -> None:
        self._names, self._logs, self._ranges = names, sections.data, sections.parameters
        self._histories = {name for name, given in self._ranges.items() if given.knots is not None}
        declared = {*self._ranges, *names.constants}
        self._time = None if TIME in declared else TIME
        self.variables = Variables(self._time, self._histories)
        self.drivers = self.variables.drivers
        self.beyond_linear: str | None = None
        """A clause on the first key that the paper's equations cannot hold."""
        self.varying: dict[Product, str] = {}
        """The coefficients that vary in time alone, with their places."""
        self.uses: dict[str, list[str]] = {name: [] for name in self._ranges}
        """This maps each parameter to the places that use it."""
        self.input_sigmas: dict[Logged, float] = {}
        self._formulas: list[tuple[str, Weight]] = []

    def value(self, place: str, given: float | str, hints: Collection[str] = ()) -> Product:
        return self._product(place, self._steady(place, given, hints))

    def leave_linear(self, clause: str) -> None:
        self.beyond_linear = self.beyond_linear or clause

    def coefficient(self, place: str, given: schema.Given, law: bool = True) -> Product:
        """Read a value, a signal or perhaps a ``law``, which must not be negative."""
        expression = self._general(place, given, law, signed=False)
        if not any(map(is_symbol, expression.names)):
            return self._positive(place, given, expression)
        value = self._product(place, expression)
        if not isinstance(given, schema.Law) and TEMPERATURE not in expression.names:
            self.varying.setdefault(value, place)
        return (
            value
            if value.factor >= 0
            else value.varying * Product(formulas=(Expression.of(value.factor),))
        )

    def capacity(self, place: str, given: schema.Given) -> Product:
        """Read a coefficient that has an integral over the temperature, the enthalpy."""
        value = self.coefficient(place, given)
        for names in (formula.names for formula in value.formulas):
            if TEMPERATURE in names and sum(map(is_symbol, names)) > 1:
                raise InputError(
                    f"{place}: may depend on both T and time only as a law times a signal, as it "
                    "has no enthalpy otherwise"
                )
        return value

    def flow(self, place: str, given: schema.Given) -> Product:
        """Read a value or a signal of either sign."""
        return self._product(place, self._general(place, given, law=False, signed=True))

    def positive(self, place: str, given: float | str) -> Product:
        """Read a value that must not be negative anywhere within the parameters' ranges."""
        return self._positive(place, given, self._steady(place, given))

    def _positive(self, place: str, given: schema.Given, expression: Expression) -> Product:
        value = self._product(place, expression)
        ranges = {
            name: (self._ranges[name].min, self._ranges[name].max) for name in expression.names
        }
        if not ranges and value.factor < 0:
            raise InputError(f"{place}: must not be negative, got {value.factor:g}")
        if isinstance(given, str) and given in ranges and (lowest := ranges[given][0]) < 0:
            raise InputError(
                f"{place}: must not be negative, but the parameter {given!r} has min = {lowest:g}"
            )
        if ranges and (point := negative_point(expression, ranges)) is not None:
            found = float(expression.value(point))
            raise InputError(
                f"{place}: must not be negative, but within the ranges of the [parameters] "
                f"{given!r} is {'undefined' if math.isnan(found) else f'{found:g}'} at "
                f"{listed_values(point)}; narrow the ranges"
            )
        # A term's number goes into its matrix, which has to stay semidefinite.
        return value if value.factor >= 0 else Product(formulas=(expression,))

    def signal(self, place: str, given: schema.Given | None, law: bool = False) -> Signal | None:
        """Read a signal, which may depend on the temperature if a ``law`` is allowed."""
        if given is None:
            return None
        terms: list[tuple[Product, Driver | None]]
        if isinstance(given, schema.Logged):
            column = logged(place, given.column, given.data, self._logs)
            terms = [(self.value(f"{place} scale", given.scale), column)]
            if given.sigma and self.input_sigmas.setdefault(column, given.sigma) != given.sigma:
                raise InputError(
                    f"{place} sigma: is {given.sigma:g}, but another key gives the column "
                    f"{given.column!r} the sigma {self.input_sigmas[column]:g}; a column has one "
                    "noise, in its own units"
                )
        elif isinstance(given, schema.Points):
            terms = self._tabulated(place, given)
        elif isinstance(given, schema.Law):
            terms = [(self._product(place, self._general(place, given, law, signed=True)), None)]
        else:
            terms = self._separated(place, given, law)
        for _, driver in terms:
            if driver is not None:
                self.drivers.setdefault(driver, place)
        return Signal(tuple(terms))

    def check_start(self, box: Box) -> None:
        """Refuse a value that is undefined at the start, or has no derivative there."""
        weights = Weights(self._formulas, box)
        _ = weights.values(box.start), weights.gradients(box.start)

    def check_all_used(self) -> None:
        for name in (name for name, places in self.uses.items() if not places):
            raise InputError(
                f"[parameters] {name}: is declared, but no region or boundary uses it, and no "
                f'node, link or sensor; write "{name}" in place of a number, or remove it'
            )

    def _separated(
        self, place: str, given: float | str, law: bool
    ) -> list[tuple[Product, Driver | None]]:
        try:
            expression = self._expression(place, given)
        except InputError as error:
            if not _LIKE_A_HEADER.fullmatch(str(given)):
                raise
            raise InputError(f'{error} (a logged column is {{ column = "{given}" }})') from None
        self._note_temperature(place, TEMPERATURE in expression.names, law)
        with prefix_errors(place):
            if (terms := self.variables.terms(expression)) is None:
                self.leave_linear(f"{place} is no sum of values times fixed functions of time")
                terms = [(self.variables.written(place, expression), None)]
        return [(self._product(place, factor), driver) for factor, driver in terms]

    def _general(self, place: str, given: schema.Given, law: bool, signed: bool) -> Expression:
        """Read anything as one expression, with symbols for functions of time and for a table."""
        if isinstance(given, schema.Law):
            self._note_temperature(place, True, law)
            return self.variables.named(place, self._table(place, given, signed))
        if isinstance(given, schema.Logged | schema.Points):
            signal, expression = self.signal(place, given), Expression.of(0.0)
            for scale, driver in signal.terms if signal else ():
                assert driver
                term = scale.expression() * self.variables.named(place, driver)
                expression = term if expression.number == 0 else expression + term
        else:
            expression = self._expression(place, given)
            self._note_temperature(place, TEMPERATURE in expression.names, law)
            if not self.variables.varies(expression):
                return expression
            with prefix_errors(place):
                expression = self.variables.written(place, expression)
        if expression.names:
            self.leave_linear(f"{place} varies in time")
        return expression

    def _note_temperature(self, place: str, is_used: bool, is_allowed: bool) -> None:
        if is_used and not is_allowed:
            raise InputError(f"{place}: may not depend on the temperature T")
        if is_used:
            self.leave_linear(f"{place} depends on the temperature")

    def _table(self, place: str, given: schema.Law, signed: bool) -> TableLaw:
        if not given.T or len(given.T) != len(given.values):
            raise InputError(
                f"{place}: has {len(given.T)} temperatures in `T` and {len(given.values)} "
                "`values`; give a value for each temperature, and at least one"
            )
        for index in np.flatnonzero(np.diff(given.T) <= 0)[:1]:
            raise InputError(
                f"{place} T: the temperatures must rise, but {given.T[index + 1]:g} follows "
                f"{given.T[index]:g}; for a step, give two that are close"
            )
        read = self.value if signed else self.positive
        rows = enumerate(zip(given.T, given.values, strict=True), start=1)
        entries = (read(f"{place} values, entry {i} (T = {at:g})", each) for i, (at, each) in rows)
        return TableLaw(tuple(given.T), tuple(entry.expression() for entry in entries))

    def _tabulated(self, place: str, given: schema.Points) -> list[tuple[Product, Driver | None]]:
        """Split a table into one of numbers for each way in which it depends on the parameters."""
        _check_times(place, given)
        columns: dict[Product, np.ndarray] = defaultdict(lambda: np.zeros(len(given.t)))
        for index, entry in enumerate(given.values):
            value = self.value(f"{place} values, entry {index + 1}", entry)
            columns[value.varying][index] = value.factor
        scale = self.value(f"{place} scale", given.scale)
        return [
            (scale * product, Tabulated(tuple(given.t), tuple(numbers.tolist())))
            for product, numbers in columns.items()
            if numbers.any()
        ]

    def _steady(self, place: str, given: float | str, hints: Collection[str] = ()) -> Expression:
        expression = self._expression(place, given, hints)
        self._note_temperature(place, TEMPERATURE in expression.names, False)
        for name in expression.names:
            if name == self._time or name in self._histories:
                what = "the time t" if name == self._time else f"the history {name!r}"
                raise InputError(f"{place}: must be constant in time, but uses {what}")
        return expression

    def _expression(
        self, place: str, given: float | str, hints: Collection[str] = ()
    ) -> Expression:
        if not isinstance(given, str):
            return Expression.of(given)
        with prefix_errors(place):
            expression = self._names.expression(given, self._variable, hints)
        for name in self.uses.keys() & expression.names:
            self.uses[name].append(place)
        return expression

    def _variable(self, name: str) -> Expression | None:
        if self._names.is_derived(name):
            raise InputError(f"{name!r} is [derived], and only reported; write its expression here")
        if name == "T":
            return Expression.of(TEMPERATURE)
        return Expression.of(name) if name == TIME else None

    def _product(self, place: str, expression: Expression) -> Product:
        product = Product.of(expression)
        if not abs(product.factor) <= schema.LARGEST:
            raise InputError(
                f"{place}: has the factor {product.factor:g}, but numbers must be at most "
                f"{schema.LARGEST:g} in size"
            )
        if product.formulas and not any(map(is_symbol, product.parameters)):
            self._formulas.append((place, product))
        return product


def _check_times(place: str, table: schema.Points) -> None:
    if not table.t or len(table.t) != len(table.values):
        raise InputError(
            f"{place}: has {len(table.t)} times in `t` and {len(table.values)} `values`; give a "
            "value for each time, and at least one"
        )
    gaps = np.diff(table.t)
    for index in np.flatnonzero(gaps < 0)[:1]:
        raise InputError(
            f"{place} t: the times must not fall, but {table.t[index + 1]:g} follows "
            f"{table.t[index]:g}"
        )
    for index in np.flatnonzero((gaps[1:] == 0) & (gaps[:-1] == 0))[:1]:
        raise InputError(
            f"{place} t: {table.t[index]:g} is there three times; twice is a jump, and a pulse "
            "needs a length"
        )
