"""Read the values, coefficients and signals of a problem, and record what they use."""

import math
import re
from collections import defaultdict
from collections.abc import Collection

import numpy as np

from trrbml.errors import InputError, prefix_errors
from trrbml.fem.statement import TIME, Driver, Fitted, Signal, Tabulated
from trrbml.files.problems import schema
from trrbml.files.problems.logbook import logged
from trrbml.files.problems.names import Names
from trrbml.problem.coefficients import Product, listed_values
from trrbml.problem.expressions import Expression
from trrbml.problem.expressions.intervals import negative_point
from trrbml.problem.expressions.separation import ONE, separated

_LIKE_A_HEADER = re.compile(r"[^\W\d][^*+]*")
"""A signal of this form that cannot be read may have been meant as the name of a column."""


class Values:
    """Each method takes the ``place`` of a key, for its errors, and what is ``given`` there."""

    def __init__(self, sections: schema.Sections, names: Names) -> None:
        self._names, self._logs, self._ranges = names, sections.data, sections.parameters
        self._histories = {name for name, given in self._ranges.items() if given.knots is not None}
        self._time = None if TIME in self._ranges or TIME in names.constants else TIME
        self.drivers: dict[Driver, str] = {}
        """This maps each function of time to the first key that uses it."""
        self.uses: dict[str, list[str]] = {name: [] for name in self._ranges}
        """This maps each parameter to the places that use it."""
        self.warnings: list[str] = []

    def value(self, place: str, given: float | str, hints: Collection[str] = ()) -> Product:
        return _product(place, self._steady(place, given, hints))

    def coefficient(self, place: str, given: float | str) -> Product:
        """Read a value that must not be negative anywhere within the parameters' ranges."""
        value = _product(place, expression := self._steady(place, given))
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

    def signal(
        self, place: str, given: float | str | schema.Logged | schema.Points | None
    ) -> Signal | None:
        if given is None:
            return None
        terms: list[tuple[Product, Driver | None]]
        if isinstance(given, schema.Logged):
            column = logged(place, given.column, given.data, self._logs)
            terms = [(self.value(f"{place} scale", given.scale), column)]
            if given.sigma is not None:
                self.warnings.append(f"{place} sigma: the fit does not allow for an input's noise")
        elif isinstance(given, schema.Points):
            terms = self._tabulated(place, given)
        else:
            terms = self._separated(place, given)
        for _, driver in terms:
            if driver is not None:
                self.drivers.setdefault(driver, place)
        return Signal(tuple(terms))

    def check_all_used(self) -> None:
        for name in (name for name, places in self.uses.items() if not places):
            raise InputError(
                f"[parameters] {name}: is declared, but no region or boundary uses it, and no "
                f'node, link or sensor; write "{name}" in place of a number, or remove it'
            )

    def _separated(self, place: str, given: float | str) -> list[tuple[Product, Driver | None]]:
        try:
            expression = self._expression(place, given)
        except InputError as error:
            if not _LIKE_A_HEADER.fullmatch(str(given)):
                raise
            raise InputError(f'{error} (a logged column is {{ column = "{given}" }})') from None
        with prefix_errors(place):
            terms = separated(expression, self._time, self._histories)
        return [(_product(place, factor), self._driver(shape)) for factor, shape in terms]

    def _driver(self, shape: Expression) -> Driver | None:
        if shape == ONE:
            return None
        return Fitted(shape.names[0]) if shape.names[0] in self._histories else shape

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
        for name in expression.names:
            if name == self._time or name in self._histories:
                what = "the time t" if name == self._time else f"the history {name!r}"
                raise InputError(
                    f"{place}: must be constant in time, but uses {what}; only temperatures, "
                    "fluxes, sources and powers may vary"
                )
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
            raise InputError(
                "'T' is not among the [parameters] or [constants], and nothing may depend on the "
                "temperature, as the model is linear"
            )
        return Expression.of(name) if name == TIME else None


def _product(place: str, expression: Expression) -> Product:
    product = Product.of(expression)
    if not abs(product.factor) <= schema.LARGEST:
        raise InputError(
            f"{place}: has the factor {product.factor:g}, but numbers must be at most "
            f"{schema.LARGEST:g} in size"
        )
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
