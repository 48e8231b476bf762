"""What a problem says of its named quantities, beyond the ranges of the parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from trrbml.problem.expressions import Expression


@dataclass(frozen=True)
class Constant:
    """A number that is known, perhaps only up to a standard deviation."""

    value: float
    sigma: float | None = None


@dataclass(frozen=True)
class Quantities:
    """The constants, the quantities that follow from the parameters, and the units of all."""

    constants: Mapping[str, Constant] = field(default_factory=dict)
    derived: Mapping[str, Expression] = field(default_factory=dict)
    """Formulas in the parameters alone, as constants and other such quantities are written out."""
    units: Mapping[str, str] = field(default_factory=dict)
    """The label of each parameter, history, constant or derived quantity that has one."""
    definitions: Mapping[str, Expression] = field(default_factory=dict)
    """The constants and derived quantities as they were stated, each after those that it uses."""

    @property
    def sigmas(self) -> dict[str, float]:
        """The standard deviation of each constant that is uncertain."""
        return {name: each.sigma for name, each in self.constants.items() if each.sigma}

    def shifted(self, parameters: Mapping[str, Any], shifts: Mapping[str, Any]) -> dict[str, Any]:
        """Return the constants and derived quantities after adding ``shifts`` to some constants.

        The values may be arrays.
        """
        values = dict(parameters)
        for name, formula in (self.definitions or self.derived).items():
            values[name] = formula.value(values) + shifts.get(name, 0.0)
        return {name: value for name, value in values.items() if name not in parameters}

    def derived_at(self, parameters: Mapping[str, float]) -> dict[str, float]:
        """Return the derived quantities. One that is undefined there is not finite."""
        return {name: float(formula.value(parameters)) for name, formula in self.derived.items()}
