"""The scalar functions of the parameters that weigh the terms of a problem."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from textwrap import shorten
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from trrbml.errors import InputError, NoGradientError, NotDefiniteError
from trrbml.problem import checks
from trrbml.problem.expressions import Expression
from trrbml.problem.parameters import Box

_SHOWN = 80
"""A message quotes at most this many characters of a formula."""


@dataclass(frozen=True)
class Coefficient:
    """A smooth function of the parameters, which weighs a term or serves as the penalty.

    `taylor_test` checks the gradient, and no fit with a plainly wrong one is certified.

    Parameters
    ----------
    value : callable
        Takes the vector mu, in the order of the parameters, and returns a number.
    gradient : callable
        Takes mu and returns the derivative of `value` by each parameter.

    Raises
    ------
    InputError
        If either argument is not callable.

    Examples
    --------
    The conductance of a resistance that is the second of two parameters:

    >>> import trrbml
    >>> conductance = trrbml.Coefficient(lambda mu: 1 / mu[1], lambda mu: [0, -1 / mu[1] ** 2])
    >>> conductance.value([3.0, 4.0])
    0.25
    """

    value: Callable[[np.ndarray], float]
    gradient: Callable[[np.ndarray], ArrayLike]

    def __post_init__(self) -> None:
        for key in ("value", "gradient"):
            if not callable(getattr(self, key)):
                raise InputError(f"Coefficient: {key} must be a function of the parameters")


@dataclass(frozen=True)
class Product:
    """A number times any number of parameters, and of formulas in the parameters."""

    factor: float = 1.0
    names: tuple[str, ...] = ()
    formulas: tuple[Expression, ...] = ()

    @classmethod
    def of(cls, expression: Expression) -> "Product":
        """Take the numbers and the plain parameters out of an expression's outermost product."""
        Pair = tuple[Expression, Product]

        def leaf(token: float | str) -> Pair:
            return Expression.of(token), cls(1.0, (token,)) if isinstance(token, str) else cls(
                token
            )

        def apply(name: str, *arguments: Pair) -> Pair:
            whole = Expression.applied(name, *(part for part, _ in arguments))
            (_, first), (last, second) = arguments[0], arguments[-1]
            if name == "*":
                return whole, first * second
            if name == "negative":
                return whole, first * cls(-1.0)
            if name == "/" and last.number:
                return whole, replace(first, factor=first.factor / last.number)
            return whole, cls(formulas=(whole,))

        return expression.fold(leaf, apply)[1]

    def __mul__(self, other: "Product") -> "Product":
        return Product(
            self.factor * other.factor,
            tuple(sorted(self.names + other.names)),
            tuple(sorted(self.formulas + other.formulas, key=repr)),
        )

    @property
    def varying(self) -> "Product":
        """The same without its number."""
        return Product(1.0, self.names, self.formulas)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters that it depends on."""
        return self.names + tuple(name for formula in self.formulas for name in formula.names)

    def expression(self) -> Expression:
        factors = *map(Expression.of, self.names), *self.formulas
        return math.prod(factors, start=Expression.of(self.factor))  # type: ignore[call-overload, no-any-return]

    def at(self, values: Mapping[str, float]) -> float:
        """Evaluate at parameters that are given by name."""
        factors = [values[name] for name in self.names] + [f.value(values) for f in self.formulas]
        return float(self.factor * math.prod(factors))


Weight = Coefficient | Product


def weight(label: str, given: Any, box: Box) -> Weight:
    """Check a number, a parameter's name or a coefficient."""
    if isinstance(given, str):
        given = Product(1.0, (given,))
    if isinstance(given, Product):
        for name in given.parameters:
            box.index(label, name)
    if isinstance(given, Weight):
        return given
    if callable(given):
        raise InputError(
            f"{label}: a function needs its gradient: use Coefficient(value, gradient)"
        )
    return Product(checks.number(f"{label}, coefficient", given))


class Weights:
    """The coefficients of a list of terms, evaluated together."""

    def __init__(self, labelled: Sequence[tuple[str, Weight]], box: Box) -> None:
        self.labelled = tuple(labelled)
        self._size = box.size
        self._functions = [
            (i, *term) for i, term in enumerate(labelled) if isinstance(term[1], Coefficient)
        ]
        products = [Product(0.0) if isinstance(w, Coefficient) else w for w in self]
        self._factors = np.array([product.factor for product in products])
        self._formulas = {f: label for label, w in labelled for f in getattr(w, "formulas", ())}
        # Each row lists a product's factors, by their place among the parameters, the formulas and
        # a trailing one.
        self._places: dict[str | Expression, int] = {**box.places} | {
            f: box.size + i for i, f in enumerate(self._formulas)
        }
        degree = max((len(p.names + p.formulas) for p in products), default=0)
        self._indices = np.full((len(products), degree), len(self._places))
        for row, product in zip(self._indices, products, strict=True):
            places = [self._places[factor] for factor in product.names + product.formulas]
            row[: len(places)] = places

    def __iter__(self) -> Iterator[Weight]:
        return (entry for _, entry in self.labelled)

    def __len__(self) -> int:
        return len(self.labelled)

    def values(self, mu: np.ndarray) -> np.ndarray:
        values = self._factors * self._all_factors(mu)[self._indices].prod(axis=1)
        for index, label, entry in self._functions:
            assert isinstance(entry, Coefficient)
            values[index] = checks.number(_at(label, "value", mu), entry.value(mu.copy()))
        return values

    def gradients(self, mu: np.ndarray) -> np.ndarray:
        """Return the gradients, with a row for each term."""
        gradients = np.zeros((len(self), len(self._places) + 1))
        factors, rows = self._all_factors(mu)[self._indices], np.arange(len(self))
        for position, columns in enumerate(self._indices.T):
            others = np.delete(factors, position, axis=1).prod(axis=1)
            gradients[rows, columns] += self._factors * others
        for formula, label in self._formulas.items():
            for name, slope in formula.gradient(self._variables(formula, mu)).items():
                if not math.isfinite(slope):
                    raise NoGradientError(f"{label}: {self._lacking('derivative', formula, mu)}")
                gradients[:, self._places[name]] += slope * gradients[:, self._places[formula]]
        for index, label, entry in self._functions:
            assert isinstance(entry, Coefficient)
            given = np.asarray(entry.gradient(mu.copy()))
            name = _at(label, "gradient", mu)
            if given.dtype.kind == "f" and not np.isfinite(given).all():
                raise NoGradientError(f"{name}: must be finite, but holds NaN or infinity")
            gradients[index, : self._size] = checks.vector(name, given, self._size, "parameter")
        return gradients[:, : self._size]

    def _all_factors(self, mu: np.ndarray) -> np.ndarray:
        values = []
        for formula, label in self._formulas.items():
            values.append(formula.value(self._variables(formula, mu)))
            if not math.isfinite(values[-1]):
                raise NotDefiniteError(f"{label}: {self._lacking('value', formula, mu)}")
        return np.append(mu, [*values, 1.0])

    def _variables(self, formula: Expression, mu: np.ndarray) -> dict[str, float]:
        return {name: mu[self._places[name]] for name in formula.names}

    def _lacking(self, what: str, formula: Expression, mu: np.ndarray) -> str:
        return (
            f"the expression {shorten(formula.text(), _SHOWN)!r} has no finite {what} at "
            f"{listed_values(self._variables(formula, mu))}; narrow the range, or give another "
            "`start`"
        )


def listed_values(values: Mapping[str, float]) -> str:
    """Word the values of some parameters, for a message."""
    return ", ".join(f"{name} = {value:g}" for name, value in values.items())


def _at(label: str, part: str, mu: np.ndarray) -> str:
    return f"{label}, the coefficient's {part} at {mu.tolist()}"
