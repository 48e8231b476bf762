"""An expression as a flat program, with its value and its exact gradient."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from trrbml.errors import InputError

MOST_TOKENS = 2_000
"""An expression has at most so many numbers, names and operations, with all that it refers to."""

_Item = TypeVar("_Item")


class Operation(NamedTuple):
    """A step of a program, which replaces its last ``arity`` results by one."""

    name: str
    arity: int


Token = float | str | Operation
"""A number, the name of a variable, or an operation."""

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "negative": np.negative,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
}

_SLOPES: dict[str, Callable[..., tuple[Any, ...]]] = {
    "+": lambda y, a, b: (1.0, 1.0),
    "-": lambda y, a, b: (1.0, -1.0),
    "*": lambda y, a, b: (b, a),
    "/": lambda y, a, b: (1 / b, -y / b),
    "**": lambda y, a, b: (np.where(b, b * a ** (b - 1), 0), np.where(y, y * np.log(a), 0)),
    "negative": lambda y, a: (-1.0,),
    "exp": lambda y, a: (y,),
    "log": lambda y, a: (1 / a,),
    "sqrt": lambda y, a: (0.5 / y,),
    "sin": lambda y, a: (np.cos(a),),
    "cos": lambda y, a: (-np.sin(a),),
    "tanh": lambda y, a: (np.cosh(a) ** -2,),
    "abs": lambda y, a: (np.copysign(1.0, a),),
    "min": lambda y, a, b: (1.0 * (a <= b), 1.0 * (a > b)),
    "max": lambda y, a, b: (1.0 * (a >= b), 1.0 * (a < b)),
}
"""The derivatives of each operation by its arguments, given its value y and those arguments."""


@dataclass(frozen=True)
class Expression:
    """A formula in postfix order. As the program is flat, nothing that walks it is recursive."""

    program: tuple[Token, ...]

    @classmethod
    def of(cls, token: float | str) -> "Expression":
        """Return a number or a variable."""
        return cls((token if isinstance(token, str) else float(token),))

    @classmethod
    def applied(cls, name: str, *arguments: "Expression") -> "Expression":
        """Return an operation on some expressions. One on numbers alone is carried out."""
        numbers = [argument.number for argument in arguments]
        if None not in numbers:
            with np.errstate(all="ignore"):
                return cls.of(FUNCTIONS[name](*numbers))
        if sum(len(argument.program) for argument in arguments) >= MOST_TOKENS:
            raise InputError(f"is too large: it has over {MOST_TOKENS:,} terms when written out")
        tokens = (token for argument in arguments for token in argument.program)
        return cls((*tokens, Operation(name, len(arguments))))

    def __add__(self, other: "Expression | float") -> "Expression":
        return self._with("+", other, 0.0)

    def __sub__(self, other: "Expression | float") -> "Expression":
        return self._with("-", other, 0.0)

    def __mul__(self, other: "Expression | float") -> "Expression":
        if self.number == 1 and isinstance(other, Expression):
            return other
        return self._with("*", other, 1.0)

    __rmul__ = __mul__

    def __truediv__(self, other: "Expression | float") -> "Expression":
        return self._with("/", other, 1.0)

    def __pow__(self, other: "Expression | float") -> "Expression":
        return self._with("**", other, 1.0)

    def __neg__(self) -> "Expression":
        return self.applied("negative", self)

    def _with(self, name: str, other: "Expression | float", neutral: float) -> "Expression":
        other = other if isinstance(other, Expression) else self.of(other)
        return self if other.number == neutral else self.applied(name, self, other)

    def substituted(self, others: Mapping[str, "Expression"]) -> "Expression":
        """Put other expressions in the place of some variables."""
        return self.fold(lambda token: others.get(str(token)) or self.of(token), self.applied)

    @property
    def number(self) -> float | None:
        """The value, if there are no variables."""
        last = self.program[-1]
        return last if isinstance(last, float) else None

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The variables, in the order of their first use."""
        return tuple(dict.fromkeys(token for token in self.program if isinstance(token, str)))

    def text(self) -> str:
        """Write it out for a message, with brackets around each operation within another."""

        def leaf(token: float | str) -> tuple[str, bool]:
            text = token if isinstance(token, str) else f"{token:g}"
            return text, text.startswith("-")

        def apply(name: str, *arguments: tuple[str, bool]) -> tuple[str, bool]:
            if name.isalpha() and name != "negative":
                return f"{name}({', '.join(text for text, _ in arguments)})", False
            texts = [f"({text})" if is_open else text for text, is_open in arguments]
            return (f"-{texts[0]}" if name == "negative" else f" {name} ".join(texts)), True

        return self.fold(leaf, apply)[0]

    def fold(self, leaf: Callable[[float | str], _Item], apply: Callable[..., _Item]) -> _Item:
        """Run the program with ``leaf(token)`` and ``apply(operation's name, *arguments)``."""
        stack: list[_Item] = []
        for token in self.program:
            if isinstance(token, Operation):
                stack[-token.arity :] = [apply(token.name, *stack[-token.arity :])]
            else:
                stack.append(leaf(token))
        return stack[0]

    def value(self, variables: Mapping[str, Any]) -> Any:
        """Evaluate at numbers or at arrays. Where it is undefined, the value is not finite."""
        with np.errstate(all="ignore"):
            return self.fold(
                lambda token: variables[token] if isinstance(token, str) else token,
                lambda name, *arguments: FUNCTIONS[name](*arguments),
            )

    def gradient(self, variables: Mapping[str, float]) -> dict[str, float]:
        """Return the derivative by each of ``names``, by the chain rule."""
        Dual = tuple[np.float64, dict[str, float]]

        def leaf(token: float | str) -> Dual:
            if isinstance(token, str):
                return np.float64(variables[token]), {token: 1.0}
            return np.float64(token), {}

        def apply(name: str, *arguments: Dual) -> Dual:
            values = [value for value, _ in arguments]
            result, slopes = FUNCTIONS[name](*values), dict[str, float]()
            for outer, (_, inner) in zip(_SLOPES[name](result, *values), arguments, strict=True):
                for variable, slope in inner.items():
                    # The branch of a min or max that is not taken may have no derivative.
                    taken = outer or name not in ("min", "max")
                    slopes[variable] = slopes.get(variable, 0.0) + (outer * slope if taken else 0.0)
            return result, slopes

        with np.errstate(all="ignore"):
            return self.fold(leaf, apply)[1]

    def derivatives(
        self, variables: Mapping[str, Any], by: Collection[str]
    ) -> tuple[Any, dict[str, Any]]:
        """Return the value at arrays, and its derivatives by some of ``names``.

        In the chain rule, zero times anything is zero here. So sqrt(t / tau) has a slope at t = 0.
        """
        Dual = tuple[Any, dict[str, Any]]

        def leaf(token: float | str) -> Dual:
            if isinstance(token, str):
                return _floats(variables[token]), {token: 1.0} if token in by else {}
            return np.float64(token), {}

        def apply(name: str, *arguments: Dual) -> Dual:
            values = [value for value, _ in arguments]
            result, slopes = FUNCTIONS[name](*values), dict[str, Any]()
            outers = _SLOPES[name](result, *values) if any(inner for _, inner in arguments) else ()
            for outer, (_, inner) in zip(outers, arguments, strict=False):
                for variable, slope in inner.items():
                    if np.isnan(part := outer * slope).any():
                        part = np.where((outer == 0) | (slope == 0), 0.0, part)
                    slopes[variable] = slopes[variable] + part if variable in slopes else part
            return result, slopes

        with np.errstate(all="ignore"):
            return self.fold(leaf, apply)

    def rounding(self, variables: Mapping[str, Any], rounded: str) -> Any:
        """Estimate the value's rounding error, with that of the variable ``rounded``."""

        def leaf(token: float | str) -> tuple[Any, Any]:
            value = _floats(variables[token] if isinstance(token, str) else token)
            return value, np.abs(value) if token == rounded else None

        def apply(name: str, *arguments: tuple[Any, Any]) -> tuple[Any, Any]:
            values = [value for value, _ in arguments]
            result = FUNCTIONS[name](*values)
            pairs = zip(_SLOPES[name](result, *values), arguments, strict=True)
            errors = [np.abs(outer) * error for outer, (_, error) in pairs if error is not None]
            return result, sum(errors, np.abs(result)) if errors else None

        with np.errstate(all="ignore"):
            return np.finfo(float).eps * self.fold(leaf, apply)[1]


def _floats(value: Any) -> Any:
    """Convert a number or an array. Older releases' ``np.float64`` unpacks an array of one."""
    return np.asarray(value, float)[()]
