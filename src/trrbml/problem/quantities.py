"""What a problem says of its named quantities, beyond the ranges of the parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field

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

    def derived_at(self, parameters: Mapping[str, float]) -> dict[str, float]:
        """Return the derived quantities. One that is undefined there is not finite."""
        return {name: float(formula.value(parameters)) for name, formula in self.derived.items()}
