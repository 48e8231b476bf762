"""A heated rod with a few sensors, and noise to put on its readings."""

import numpy as np
import scipy.sparse as sp
from scipy.signal import lfilter

import trrbml
from trrbml import Parameter, Problem, Tracking
from trrbml.problem.objective import Channel, Readings

TRUTH = {"k": 0.5, "q": 2.0}


def noise(rng, shape, lag_one=0.0):
    """Stationary, of unit variance, and correlated along the first axis."""
    values = rng.standard_normal(shape)
    values[1:] *= np.sqrt(1 - lag_one**2)
    return lfilter([1.0], [1.0, -lag_one], values, axis=0)


class Rod:
    """Heated at one end and cooled at the other. ``changes`` replace the Problem's arguments."""

    def __init__(self, steps=400, size=12, nodes=(0, 4, 8), truth=TRUTH, end=4.0, **changes):
        diagonal = np.r_[1, np.full(size - 2, 2.0), 2]
        self.stiffness = size * sp.diags([-1.0, diagonal, -1.0], [-1, 0, 1], shape=(size, size))
        self.mass, self.heater = sp.identity(size) / size, np.eye(size)[0]
        self.times = end / steps * np.arange(1, steps + 1)
        self.profile = 1 - np.cos(3 * self.times)
        self.observe = sp.csr_matrix(np.eye(size)[list(nodes)])
        self.arguments = {
            "parameters": [Parameter("k", 0.05, 5.0, 0.5), Parameter("q", 0.0, 10.0, 2.0)],
            "mass": self.mass,
            "stiffness": [("k", self.stiffness)],
            "sources": [("q", self.heater, self.profile)],
            "dt": end / steps,
            "steps": steps,
        } | changes
        self.clean = self.outputs(truth)

    def outputs(self, mu):
        blank = np.zeros((len(self.times), self.observe.shape[0]))
        return trrbml.FullOrderModel(self.tracking(blank), "march").outputs(mu)[1:]

    def tracking(self, target, product=None, loss="squares", **changes):
        objective = Tracking(target, self.observe, product, loss=loss)
        return Problem(**self.arguments | changes, objective=objective)

    def readings(self, target, sigma=None, loss="squares"):
        """Sensors a, b and c, each read only where the target is not NaN."""
        channels = [
            Channel(name, self.times[~np.isnan(values)], values[~np.isnan(values)], sigma)
            for name, values in zip("abc", target.T, strict=False)
        ]
        objective = Readings(channels, [(1.0, self.observe)], loss=loss)
        return Problem(**self.arguments, objective=objective)


def fit(problem, x0=None):
    return trrbml.minimize(problem, x0, options=trrbml.Options(solver="march"))
