"""Small experiments on a bar, each with a dense simulation that shares no code with trrbml."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import least_squares

from trrbml import Coefficient, Parameter, Problem
from trrbml.problem.expressions import Expression, parse
from trrbml.problem.objective import Channel, Readings
from trrbml.problem.quantities import Quantities

TRUTH = {"k": 0.7, "q": 2.0, "p": 1.2, "c": 1.0}
PARAMETERS = {
    "k": Parameter("k", 0.05, 5.0),
    "q": Parameter("q", 0.5, 3.0),
    "p": Parameter("p", 0.5, 3.0),
    "c": Parameter("c", 0.2, 5.0),
}


class Stated(Problem):
    """A problem with the quantities that a file would give it."""

    def __init__(self, *arguments, derived=(), constants=(), units=(), title="", **keywords):
        formulas = {
            name: parse(text, Expression.of, (), "") for name, text in dict(derived).items()
        }
        self.quantities, self.title = Quantities(dict(constants), formulas, dict(units)), title
        super().__init__(*arguments, **keywords)


class Bar:
    """Heated with the ``power`` at one end. Values that are not among ``names`` are known."""

    def __init__(self, names, power="q", size=8, steps=60, gain=1.0, noise=0.0, seed=0, **truth):
        self.names, self.power, self.gain = names, power, gain
        self.truth, self.dt, self.noise = TRUTH | truth, 3.0 / steps, noise
        diagonal = np.r_[1, np.full(size - 1, 2.0)]
        self.stiffness = size * (np.diag(diagonal) - np.eye(size, k=1) - np.eye(size, k=-1))
        self.mass, self.heater = np.eye(size) / size, np.eye(size)[0]
        self.times = self.dt * np.arange(1, steps + 1)
        self.profile = 1 - np.cos(3 * self.times)
        self.observe = gain * np.eye(size)[[0, size // 2]]
        self.sigmas = np.broadcast_to(np.reshape(noise, (-1, 1)), (steps, 2))
        errors = self.sigmas * np.random.default_rng(seed).standard_normal((steps, 2))
        self.readings = self.outputs(self.truth) + errors

    def outputs(self, values):
        values = self.truth | {name: values[name] for name in self.names}
        mass, state, rows = values["c"] * self.mass / self.dt, 0 * self.heater, []
        inverse = np.linalg.inv(mass + values["k"] * self.stiffness)
        for b in self.profile:
            state = inverse @ (mass @ state + values[self.power] * b * self.heater)
            rows.append(self.observe @ state)
        return np.array(rows)

    def residuals(self, values):
        return (self.outputs(values) - self.readings).ravel()

    def problem(self, stated=False, **changes):
        """With ``stated``, the sensors have their true sigma."""
        sigma = float(np.median(self.noise)) if stated else None
        scales = sigma / self.noise if stated and np.ndim(self.noise) else None
        channels = [
            Channel(name, self.times, values, sigma, scales=scales)
            for name, values in zip(("end", "middle"), self.readings.T, strict=True)
        ]
        arguments = {
            "parameters": [PARAMETERS[name] for name in self.names],
            "mass": [(self._coefficient("c"), self.mass)],
            "stiffness": [(self._coefficient("k"), self.stiffness)],
            "sources": [(self._coefficient(self.power), self.heater, self.profile)],
            "dt": self.dt,
            "steps": len(self.times),
            "objective": Readings(channels, [(1.0, sp.csr_array(self.observe))]),
        }
        return Stated(**arguments | changes)

    def _coefficient(self, name):
        """A function of the vector mu, which is wrong in any other order."""
        if name not in self.names:
            return self.truth[name]
        index, count = self.names.index(name), len(self.names)
        return Coefficient(lambda mu: mu[index], lambda mu: np.eye(count)[index])


def least_squares_fit(bars, names, weights=None):
    """Return SciPy's parameters, its objective, and the inverse of the normal matrix."""
    roots = np.sqrt(weights) if weights else [1 / bar.sigmas.ravel() for bar in bars]

    def residuals(x):
        values = dict(zip(names, x, strict=True))
        return np.concatenate([r * b.residuals(values) for r, b in zip(roots, bars, strict=True)])

    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    fit = least_squares(residuals, [TRUTH[name] for name in names], "3-point", **tight)
    return fit.x, 2 * fit.cost, np.linalg.inv(fit.jac.T @ fit.jac)
