"""A rod that unknown histories heat, and its twin in plain NumPy."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from twin import chain

import trrbml
from trrbml.problem.coefficients import Product
from trrbml.problem.experiment import Steady
from trrbml.problem.objective import Channel, Readings
from trrbml.problem.parameters import History, Knot

SHAPES = {
    "triangle": lambda t: np.interp(t, [0.1, 0.4, 0.7], [0, 1, 0]),
    "sine": lambda t: 0.5 + 0.5 * np.sin(9 * t),
    "pulse": lambda t: 1.0 * (np.abs(t - 0.4) < 0.2),
}


@dataclass
class Rod:
    """The flux "q" enters at x = 0. The end x = 1 is cooled, or tied to the history "far".

    With ``conductivity`` that is the unknown "k", whose true value is 0.7. With ``extras`` the
    first sensor also reads a rate and the flux itself, and the last one lags.
    """

    knots: int = 21
    steps: int = 120
    size: int = 41
    places: tuple = (0.1, 0.5)
    shape: str = "triangle"
    noise: float = 0.0
    sigma: float | None = None
    seed: int = 0
    limits: tuple = (-10.0, 10.0)
    smoothed: bool = False
    uneven: bool = False
    conductivity: bool = False
    steady: bool = False
    extras: bool = False
    film: float = 0.0
    loss: str = "squares"

    def __post_init__(self):
        n, self.times = self.size, np.linspace(0, 1, self.steps + 1)
        self.knot_times = np.linspace(0, 1, self.knots) ** (1 + 0.7 * self.uneven)
        lengths, self.unit = np.full(n - 1, 1 / (n - 1)), np.eye(n)
        self.mass = chain(lengths, np.array([[2, 1], [1, 2]]) / 6)
        self.conduction = chain(1 / lengths, [[1, -1], [-1, 1]])
        self.cooling = np.diag((self.film or 2.0) * self.unit[-1])
        self.observe = self.unit[np.rint(np.multiply(self.places, n - 1)).astype(int)]
        self.first = np.eye(len(self.places))[0] * self.extras
        self.histories = {"q": self.knot_times} | ({"far": [0, 0.3, 1]} if self.film else {})
        self.truth = np.r_[
            [0.7] * self.conductivity,
            SHAPES[self.shape](self.knot_times),
            [0.2, -0.1, 0.3] * bool(self.film),
        ]
        errors = np.random.default_rng(self.seed).normal(size=(self.steps + 1, len(self.places)))
        self.readings = self.outputs(self.truth) + self.noise * errors

    def hats(self, name):
        knots = self.histories[name]
        return np.array([np.interp(self.times, knots, row) for row in np.eye(len(knots))])

    def outputs(self, mu):
        k, values = (mu[0], mu[1:]) if self.conductivity else (0.7, mu)
        flux = values[: self.knots] @ self.hats("q")
        loads = np.outer(flux, self.unit[0])
        if self.film:
            loads = loads + np.outer(values[self.knots :] @ self.hats("far"), self.cooling[-1])
        inertia, stiffness = self.mass * self.steps, k * self.conduction + self.cooling
        states = [np.linalg.solve(stiffness, loads[0] * self.steady)]
        inverse = np.linalg.inv(inertia + stiffness)
        for load in loads[1:]:
            states.append(inverse @ (inertia @ states[-1] + load))
        seen = np.array(states) @ self.observe.T
        rates = np.diff(seen, axis=0, prepend=seen[:1]) * self.steps
        seen = seen + self.first * (0.02 * rates + 0.1 * k * flux[:, None])
        memory = 0.05 * self.steps * self.extras
        for step in range(1, len(seen)):
            seen[step, -1] = (seen[step, -1] + memory * seen[step - 1, -1]) / (1 + memory)
        return seen

    def jacobian(self, mu):
        """By complex steps, with the axes time, sensor and parameter."""
        steps = np.eye(len(mu))
        return np.stack([self.outputs(mu + 1e-30j * step).imag / 1e-30 for step in steps], axis=2)

    def problem(self):
        k = Product(1.0, ("k",)) if self.conductivity else Product(0.7)
        parameters, sources, direct = [trrbml.Parameter("k", 0.05, 20)] * self.conductivity, [], []
        for name, vector in zip(self.histories, (self.unit[0], self.cooling[-1]), strict=False):
            history = History(name, tuple(self.histories[name]), self.smoothed)
            for index, hat in enumerate(self.hats(name)):
                start = np.clip(0, *self.limits)
                parameters.append(Knot(history.knot(index), *self.limits, start, history=history))
                knot = Product(1.0, (history.knot(index),))
                sources.append((knot, vector, hat))
                if name == "q" and self.extras:
                    direct.append((knot * k * Product(0.1), self.first, hat))
        lags = [None] * (len(self.places) - 1) + [Product(0.05) if self.extras else None]
        channels = [
            Channel(f"T{i + 1}", self.times, values, self.sigma, lag=lag)
            for i, (values, lag) in enumerate(zip(self.readings.T, lags, strict=True))
        ]
        state, rate = self.observe, 0.02 * self.first[:, None] * self.observe
        terms = [(1.0, sp.csr_array(state))], [(1.0, sp.csr_array(rate))] * self.extras
        return trrbml.Problem(
            parameters,
            self.mass,
            [(k, self.conduction), (1.0, self.cooling)],
            [(knot, vector, hat[1:]) for knot, vector, hat in sources],
            dt=1 / self.steps,
            steps=self.steps,
            initial=Steady(np.array([hat[0] for *_, hat in sources])) if self.steady else None,
            objective=Readings(channels, *terms, direct, loss=self.loss),
        )
