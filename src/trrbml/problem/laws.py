"""The ways in which a term of the general model may depend on the temperature."""

from dataclasses import dataclass

from trrbml.problem.expressions import Expression

_MARK = "\0"
"""This begins the name of a variable that is no parameter. No user's name can."""

TEMPERATURE = f"{_MARK}T"
"""The variable of a law, in the user's unit."""


def symbol(label: object) -> str:
    """Return the name of a variable that stands for a function of time, or for a table."""
    return f"{_MARK}{label}"


def is_symbol(name: str) -> bool:
    return name.startswith(_MARK)


@dataclass(frozen=True)
class FormulaLaw:
    """An expression in the temperature, the parameters and any functions of time."""

    expression: Expression

    @property
    def inputs(self) -> tuple[Expression, ...]:
        """What it depends on beside the temperature."""
        return tuple(Expression.of(name) for name in self.expression.names if name != TEMPERATURE)


@dataclass(frozen=True)
class TableLaw:
    """A function that is linear between rising temperatures, and constant beyond."""

    temperatures: tuple[float, ...]
    inputs: tuple[Expression, ...]
    """The value at each temperature."""

    def expression(self) -> Expression:
        """Write the table as a formula."""
        found, points = self.inputs[0], map(Expression.of, self.temperatures)
        low = next(points)
        for high, before, after in zip(points, self.inputs, self.inputs[1:], strict=False):
            inside = Expression.applied("max", Expression.of(TEMPERATURE), low)
            found += (
                (after - before) / (high - low) * (Expression.applied("min", inside, high) - low)
            )
            low = high
        return found


@dataclass(frozen=True)
class RampLaw:
    """The share of a latent heat that is taken up: from zero to one between two temperatures."""

    inputs: tuple[Expression, Expression]


Law = FormulaLaw | TableLaw | RampLaw
