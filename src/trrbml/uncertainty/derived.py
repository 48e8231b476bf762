"""Carries the errors of the parameters and the constants to the derived quantities."""

import math

import numpy as np

from trrbml.problem.parts import shifted_quantities
from trrbml.problem.problem import Problem
from trrbml.uncertainty.budget import Sources, combined
from trrbml.uncertainty.rank import Identifiability

_STEPS = np.array([1e-3, -1e-3])
"""A derived quantity's slope by a constant is taken over these shares of its sigma."""


class Derived:
    """The slopes of a problem's derived quantities at one point."""

    def __init__(self, problem: Problem, mu: np.ndarray) -> None:
        self._box = box = problem.box
        values, formulas = box.by_name(mu), problem.quantities.derived
        self.direct: dict[str, dict[str, float]] = {name: {} for name in formulas}
        """How far one sigma of each constant moves each quantity, at fixed parameters."""
        for constant, sigma in problem.quantities.sigmas.items() if formulas else ():
            moved = shifted_quantities(problem, values, {constant: sigma * _STEPS})
            for name, slopes in self.direct.items():
                up, down = np.broadcast_to(moved[name], 2).tolist()
                slopes[constant] = (up - down) / np.ptp(_STEPS)
        self.gradients: dict[str, np.ndarray] = {}
        """The exact gradient by the parameters, of each quantity that has one."""
        for name, formula in formulas.items():
            gradient, slopes = np.zeros(box.size), formula.gradient(values)
            gradient[[box.places[each] for each in slopes]] = list(slopes.values())
            if np.isfinite([formula.value(values), *gradient, *self.direct[name].values()]).all():
                self.gradients[name] = gradient

    def errors(self, rank: Identifiability, root: np.ndarray, sources: Sources) -> dict[str, float]:
        """Propagate the errors by the gradients. ``root`` includes any penalty."""
        errors = dict.fromkeys(self.gradients, math.inf)
        for name, gradient in self.gradients.items():
            if rank.identifies(gradient):
                rows = (each @ (gradient @ each) for each in (rank.root, root))
                alone, held = (combined(sources.shares(row, self.direct[name])) for row in rows)
                # As for a parameter, a penalty must not hide that the data say nothing.
                width = np.abs(gradient) @ (self._box.upper - self._box.lower)
                errors[name] = alone if alone > width else held
        return errors
