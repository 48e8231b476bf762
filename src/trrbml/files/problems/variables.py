"""Writes coefficients that depend on time or temperature with symbols, for the general model."""

from collections.abc import Collection
from typing import NamedTuple

from trrbml.fem.statement import Driver, Fitted, Shaped
from trrbml.problem.expressions import Expression
from trrbml.problem.expressions.separation import ONE, separated
from trrbml.problem.laws import TEMPERATURE, TableLaw, symbol


class _Part(NamedTuple):
    stated: Expression
    written: Expression | None
    """The same with symbols, once it holds the temperature or a history."""


class Variables:
    """The functions of time and the tables that a model names."""

    def __init__(self, time: str | None, histories: Collection[str]) -> None:
        self._time, self._histories = time, histories
        self._symbols: dict[Driver | TableLaw, str] = {}
        self.drivers: dict[Driver, str] = {}
        """This maps each function of time to the first key that uses it."""

    @property
    def meanings(self) -> dict[str, Driver | TableLaw]:
        return {name: meaning for meaning, name in self._symbols.items()}

    def varies(self, expression: Expression) -> bool:
        return any(name == self._time or name in self._histories for name in expression.names)

    def named(self, place: str, meaning: Driver | TableLaw) -> Expression:
        if not isinstance(meaning, TableLaw):
            self.drivers.setdefault(meaning, place)
        return Expression.of(self._symbols.setdefault(meaning, symbol(len(self._symbols))))

    def terms(self, expression: Expression) -> list[tuple[Expression, Driver | None]] | None:
        """Write an expression as a sum of factors times functions of time, if it is one."""
        terms = separated(expression, self._time, self._histories)
        return None if terms is None else [(factor, self._driver(shape)) for factor, shape in terms]

    def written(self, place: str, expression: Expression) -> Expression:
        """Replace the histories, and the largest parts that depend on time, by symbols."""

        def leaf(token: float | str) -> _Part:
            whole = Expression.of(token)
            if isinstance(token, str) and token in self._histories:
                return _Part(whole, self.named(place, Fitted(token)))
            return _Part(whole, whole if token == TEMPERATURE else None)

        def finished(part: _Part) -> Expression:
            return part.written or self._in_time(place, part.stated)

        def apply(name: str, *parts: _Part) -> _Part:
            whole = Expression.applied(name, *(part.stated for part in parts))
            is_mixed = any(part.written for part in parts)
            return _Part(
                whole, Expression.applied(name, *map(finished, parts)) if is_mixed else None
            )

        return finished(expression.fold(leaf, apply))

    def _in_time(self, place: str, expression: Expression) -> Expression:
        if not self.varies(expression):
            return expression
        if (terms := self.terms(expression)) is None:
            return self.named(place, Shaped(expression))
        first, *others = (
            factor * self.named(place, driver) if driver else factor for factor, driver in terms
        )
        return sum(others, first)

    def _driver(self, shape: Expression) -> Driver | None:
        if shape == ONE:
            return None
        return Fitted(shape.names[0]) if shape.names[0] in self._histories else shape
