"""Splits a signal into constant factors times functions of time, the form that reduces."""

import math
from collections.abc import Collection
from functools import partial
from typing import NamedTuple

from trrbml.problem.expressions.expression import Expression

_MOST_TERMS = 200
ONE = Expression.of(1.0)

Term = tuple[Expression, Expression]
"""A factor in the parameters, and one in time: `ONE`, a formula in time, or a history's name."""


class _Split(NamedTuple):
    whole: Expression
    terms: list[Term] | None


def separated(
    expression: Expression, time: str | None, histories: Collection[str]
) -> list[Term] | None:
    """Write an expression as a sum of terms, if it is one. ``time`` names that variable."""

    def leaf(token: float | str) -> _Split:
        whole = Expression.of(token)
        return _Split(
            whole, [(ONE, whole) if token == time or token in histories else (whole, ONE)]
        )

    def apply(name: str, *arguments: _Split) -> _Split:
        whole = Expression.applied(name, *(argument.whole for argument in arguments))
        if not any(each == time or each in histories for each in whole.names):
            return _Split(whole, [(whole, ONE)])
        if whole.names == (time,):
            return _Split(whole, [(ONE, whole)])
        parts = [argument.terms for argument in arguments if argument.terms is not None]
        if len(parts) < len(arguments):
            return _Split(whole, None)
        terms = (
            _raised(parts[0], arguments[1].whole) if name == "**" else _distributed(name, *parts)
        )
        if terms is None or len(terms) > _MOST_TERMS:
            return _Split(whole, None)
        is_tangled = any(set(b.names) & set(histories) and b.program[1:] for _, b in terms)
        return _Split(whole, None if is_tangled else terms)

    return expression.fold(leaf, apply).terms


def _distributed(name: str, *arguments: list[Term]) -> list[Term] | None:
    first, second = arguments[0], arguments[-1]
    negated = partial(Expression.applied, "negative")
    match name:
        case "+":
            return first + second
        case "-":
            return first + [(negated(a), b) for a, b in second]
        case "negative":
            return [(negated(a), b) for a, b in first]
        case "*" | "/" if name == "*" or len(second) == 1:
            return [(_joined(name, a, c), _joined(name, b, d)) for a, b in first for c, d in second]
    return None


def _raised(base: list[Term], exponent: Expression) -> list[Term] | None:
    """Multiply out a whole power, unless that makes too many terms."""
    if (power := exponent.number) is None or not power.is_integer():
        return None
    if len(base) == 1:
        a, b = (Expression.applied("**", factor, exponent) for factor in base[0])
        return [(a, b)]
    if not 1 <= power <= math.log(_MOST_TERMS, len(base)):
        return None
    terms = base
    for _ in range(int(power) - 1):
        terms = _distributed("*", terms, base) or []
    return terms


def _joined(name: str, first: Expression, second: Expression) -> Expression:
    if second == ONE:
        return first
    return second if first == ONE and name == "*" else Expression.applied(name, first, second)
