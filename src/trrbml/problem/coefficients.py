"""The scalar functions of the parameters that weigh the terms of a problem."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from trrbml.errors import InputError, NoGradientError
from trrbml.problem import checks
from trrbml.problem.parameters import Box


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
    """A number times any number of parameters."""

    factor: float = 1.0
    names: tuple[str, ...] = ()

    def __mul__(self, other: "Product") -> "Product":
        return Product(self.factor * other.factor, tuple(sorted(self.names + other.names)))


Weight = Coefficient | Product


def weight(label: str, given: Any, box: Box) -> Weight:
    """Check a number, a parameter's name or a coefficient."""
    if isinstance(given, str):
        given = Product(1.0, (given,))
    if isinstance(given, Product):
        for name in given.names:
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
        # Each row lists a product's parameters, filled up with the index of a trailing one.
        degree = max((len(product.names) for product in products), default=0)
        self._indices = np.full((len(products), degree), box.size)
        for row, product in zip(self._indices, products, strict=True):
            row[: len(product.names)] = [box.names.index(name) for name in product.names]

    def __iter__(self) -> Iterator[Weight]:
        return (entry for _, entry in self.labelled)

    def __len__(self) -> int:
        return len(self.labelled)

    def values(self, mu: np.ndarray) -> np.ndarray:
        values = self._factors * np.append(mu, 1.0)[self._indices].prod(axis=1)
        for index, label, entry in self._functions:
            assert isinstance(entry, Coefficient)
            values[index] = checks.number(_at(label, "value", mu), entry.value(mu.copy()))
        return values

    def gradients(self, mu: np.ndarray) -> np.ndarray:
        """Return the gradients, with a row for each term."""
        gradients = np.zeros((len(self), self._size + 1))
        factors, rows = np.append(mu, 1.0)[self._indices], np.arange(len(self))
        for position, columns in enumerate(self._indices.T):
            others = np.delete(factors, position, axis=1).prod(axis=1)
            gradients[rows, columns] += self._factors * others
        for index, label, entry in self._functions:
            assert isinstance(entry, Coefficient)
            given = np.asarray(entry.gradient(mu.copy()))
            name = _at(label, "gradient", mu)
            if given.dtype.kind == "f" and not np.isfinite(given).all():
                raise NoGradientError(f"{name}: must be finite, but holds NaN or infinity")
            gradients[index, :-1] = checks.vector(name, given, self._size, "parameter")
        return gradients[:, :-1]


def _at(label: str, part: str, mu: np.ndarray) -> str:
    return f"{label}, the coefficient's {part} at {mu.tolist()}"
