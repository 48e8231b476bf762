"""Splits a signal into constant factors times functions of time, the form that reduces."""

import math
from collections.abc import Collection
from functools import partial
from typing import NamedTuple

from trrbml.errors import InputError
from trrbml.problem.expressions.expression import Expression

_MOST_TERMS = 200
ONE = Expression.of(1.0)

Term = tuple[Expression, Expression]
"""A factor in the parameters, and one in time: `ONE`, a formula in time, or a history's name."""


class _Split(NamedTuple):
    whole: Expression
    terms: list[Term]


def separated(expression: Expression, time: str | None, histories: Collection[str]) -> list[Term]:
    """Write an expression as a sum of terms, where ``time`` is the name of that variable."""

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
        if name == "**":
            terms = _raised(arguments[0].terms, arguments[1].whole)
        else:
            terms = _distributed(name, *(argument.terms for argument in arguments))
        unknown = [each for each in whole.names if each in histories]
        if terms is None or any(set(b.names) & set(unknown) and b.program[1:] for _, b in terms):
            raise InputError(_refusal(whole, time, unknown))
        if len(terms) > _MOST_TERMS:
            raise InputError(f"is too large: multiplied out, it has over {_MOST_TERMS} terms")
        return _Split(whole, terms)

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


def _refusal(part: Expression, time: str | None, histories: list[str]) -> str:
    if histories:
        return (
            f"the history {histories[0]!r} may be multiplied by values and added to other "
            "signals, and nothing else"
        )
    name = next(each for each in part.names if each != time)
    return (
        f"the parameter {name!r} changes the shape in time; a signal must be a sum of values "
        'times functions of t alone, such as "q * exp(-t / 60) + 20"'
    )
