"""Random small problems, each with a plain NumPy twin that shares no code with the package."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

import trrbml
from trrbml.problem.coefficients import Product
from trrbml.problem.experiment import Steady
from trrbml.problem.objective import Channel, Readings

NAMES = ["k", "k2", "c", "q"]
LOWER, UPPER = np.array([0.1, 0.5, 0.5, 0.0]), np.array([10.0, 2.0, 5.0, 5.0])
TRUTH = np.array([0.7, 1.4, 2.0, 3.0])

KINDS = {
    "plain": {},
    "insulated": {"insulated": True},
    "warm": {"warm": True, "sensors": 4},
    "far": {"forcing": 50.0, "noise": 30.0},
    "noisy": {"noise": 0.02, "weighted": True, "sources": 3},
    "rows missing": {"gaps": "rows", "weighted": True, "noise": 0.01},
    "gaps": {"gaps": "cells", "sensors": 5, "noise": 0.01},
    "gaps in a product": {"gaps": "cells", "weighted": True, "noise": 0.01},
    "indefinite term": {"indefinite": True, "sensors": 3},
    "huber": {"loss": "huber", "sensors": 4, "noise": 0.05},
    "readings": {"readings": True, "warm": True, "noise": 0.01},
    "steady": {"readings": True, "steady": True, "noise": 0.01},
    "soft steady": {"readings": True, "steady": True, "loss": "soft-l1", "noise": 0.05},
}


def theta(coefficient, mu):
    if isinstance(coefficient, str):
        return mu[NAMES.index(coefficient)]
    if isinstance(coefficient, Product):
        return coefficient.factor * np.prod([theta(name, mu) for name in coefficient.names])
    return coefficient.value(mu) if isinstance(coefficient, trrbml.Coefficient) else coefficient


def combine(terms, mu):
    return sum(theta(coefficient, mu) * matrix for coefficient, matrix in terms)


def chain(weights, local):
    """Assemble a 2 x 2 matrix over a row of elements."""
    matrix = np.zeros((len(weights) + 1,) * 2)
    for i, weight in enumerate(weights):
        matrix[i : i + 2, i : i + 2] += weight * np.array(local)
    return matrix


@dataclass
class Twin:
    """A rod of two materials. All arithmetic also works on complex parameters."""

    seed: int = 0
    size: int = 80
    steps: int = 150
    sources: int = 2
    sensors: int | None = None
    forcing: float = 1.0
    noise: float = 0.0
    contrast: float = 1.0
    gaps: str | None = None
    loss: str = "squares"
    insulated: bool = False
    warm: bool = False
    steady: bool = False
    weighted: bool = False
    indefinite: bool = False
    readings: bool = False
    penalty: float = 0.0
    held: float = 0.0
    dt: float = field(init=False)

    def __post_init__(self):
        rng, n = np.random.default_rng(self.seed), self.size
        self.dt = 1 / self.steps
        lengths, left = rng.uniform(0.5, 1.5, n - 1) / n, np.arange(n - 1) < n // 2
        gradient, mass = [[1, -1], [-1, 1]], np.array([[2, 1], [1, 2]]) / 6
        squared = trrbml.Coefficient(lambda mu: mu[1] ** 2, lambda mu: [0, 2 * mu[1], 0, 0])
        self.mass = [(1.0, chain(lengths * left, mass)), ("c", chain(lengths * ~left, mass))]
        self.mass[0][1][0, 0] += 1 / n
        self.stiffness = [
            ("k", chain(left / lengths, gradient)),
            (squared, chain(~left * self.contrast / lengths, gradient)),
        ]
        if not self.insulated:
            self.stiffness.append((1.0, np.diag(3.0 * (np.arange(n) == 0))))
        if self.indefinite:
            self.stiffness.append(("q", chain(0.01 * np.sin(np.arange(n - 1)) * n, gradient)))
        k = np.arange(self.steps + 1)
        profiles = [1.0 * (np.sin(9 * k * self.dt) > -0.3), 1 + np.cos(20 * (k * self.dt) ** 2)]
        profiles += [rng.standard_normal(len(k)) for _ in range(self.sources)]
        self.loads = [
            (["q", 2.0, Product(0.5, ("k", "q"))][i % 3], rng.random(n) ** 4 / n, self.forcing * b)
            for i, b in enumerate(profiles[: self.sources])
        ]
        if self.held:
            self.stiffness.append((self.held, np.diag(np.eye(n)[-1])))
            self.loads.append((self.held, np.eye(n)[-1], np.sin(7 * k * self.dt)))
        self.start = 20 + np.cos(np.linspace(0, 5, n)) if self.warm else np.zeros(n)
        count = self.sensors or (3 if self.readings else n)
        self.observe = np.eye(n)[np.linspace(0, n - 1, count).astype(int)]
        self.product = np.eye(count)
        if self.weighted:
            self.product = chain(rng.uniform(1, 2, count - 1), mass) + 0.1 * np.eye(count)
        self._measure(rng)

    def _measure(self, rng):
        if self.readings:
            pick = np.diag([1.0, 0, 0])
            self.state_terms = [(1.0, self.observe), ("k", pick @ self.observe[::-1])]
            self.rate_terms = [("c", 0.1 * pick @ self.observe)]
            ramp = np.linspace(1, 2, self.steps + 1) ** 2
            self.direct = [(Product(1.0, ("k2", "q")), np.array([0, 0.1, 0]), ramp)]
            self.times = [np.r_[0, np.sort(rng.random(n)), 1] for n in (40, 7, 200)]
            self.sigmas = [0.5, 1.0, 2.0]
            self.target = [y + self.noise * rng.standard_normal(len(y)) for y in self.read(TRUTH)]
            return
        self.target = self.states(TRUTH)[1:] @ self.observe.T
        self.target += self.noise * rng.standard_normal(self.target.shape)
        if self.gaps:
            shape = self.target.shape if self.gaps == "cells" else self.steps
            self.target[rng.random(shape) < 0.3] = np.nan

    def states(self, mu):
        mass, stiffness = combine(self.mass, mu) / self.dt, combine(self.stiffness, mu)
        loads = np.zeros((self.steps + 1, self.size))
        loads = loads + sum(theta(c, mu) * np.outer(b, f) for c, f, b in self.loads)
        states = [np.linalg.solve(stiffness, loads[0]) if self.steady else self.start]
        inverse = np.linalg.inv(mass + stiffness)
        for load in loads[1:]:
            states.append(states[-1] + inverse @ (load - stiffness @ states[-1]))
        return np.array(states)

    def outputs(self, mu):
        states = self.states(mu)
        rates = np.diff(states, axis=0, prepend=states[:1]) / self.dt
        outputs = states @ combine(self.state_terms, mu).T + rates @ combine(self.rate_terms, mu).T
        return outputs + sum(theta(c, mu) * np.outer(b, d) for c, d, b in self.direct)

    def read(self, mu):
        grid, outputs = np.linspace(0, 1, self.steps + 1), self.outputs(mu)
        return [np.interp(t, grid, y) for t, y in zip(self.times, outputs.T, strict=True)]

    def value(self, mu):
        penalty = self.penalty * np.sum((mu - TRUTH) ** 2)
        if self.readings:
            parts = zip(self.read(mu), self.target, self.sigmas, strict=True)
            return penalty + sum(self._losses((y - g) / sigma).sum() for y, g, sigma in parts)
        residual = self.states(mu)[1:] @ self.observe.T - np.nan_to_num(self.target)
        residual[np.isnan(self.target)] = 0
        if self.loss == "squares":
            return penalty + self.dt * np.sum(residual * (residual @ self.product))
        return penalty + self.dt * self._losses(residual).sum()

    def _losses(self, r, scale=0.03):
        if self.loss == "huber":
            return np.where(abs(r) <= scale, r * r, 2 * scale * r * np.sign(r.real) - scale**2)
        return r * r if self.loss == "squares" else 2 * scale * (np.sqrt(scale**2 + r * r) - scale)

    def gradient(self, mu):
        """By complex steps, which are exact to rounding."""
        return np.array([self.value(mu + 1e-30j * step).imag / 1e-30 for step in np.eye(4)])

    def arguments(self):
        robust = {} if self.loss == "squares" else {"loss": self.loss, "loss_scale": 0.03}
        if self.readings:
            parts = zip("abc", self.times, self.target, self.sigmas, strict=True)
            terms = (
                [(c, sp.csr_matrix(m)) for c, m in group]
                for group in (self.state_terms, self.rate_terms)
            )
            objective = Readings([Channel(*part) for part in parts], *terms, self.direct, **robust)
        else:
            observe = self.observe if self.sensors else None
            product = self.product if self.weighted else None
            objective = trrbml.Tracking(self.target, observe, product, **robust)
        return {
            "parameters": list(map(trrbml.Parameter, NAMES, LOWER, UPPER)),
            "mass": [(c, sp.csr_matrix(m)) for c, m in self.mass],
            "stiffness": [(c, sp.csc_array(m)) for c, m in self.stiffness],
            "sources": [(c, f, b[1:]) for c, f, b in self.loads],
            "dt": self.dt,
            "steps": self.steps,
            "initial": Steady(np.array([b[0] for *_, b in self.loads]))
            if self.steady
            else self.start,
            "objective": objective,
            "penalty": trrbml.Tikhonov(self.penalty, TRUTH),
        }

    def problem(self, **changes):
        return trrbml.Problem(**self.arguments() | changes)


def points(seed, count):
    return np.random.default_rng(seed).uniform(LOWER + 0.05, UPPER, (count, 4))


def stationarity(gradient, mu):
    """The largest first-order gain within the box."""
    return np.max(np.abs(gradient) * np.where(gradient > 0, mu - LOWER, UPPER - mu))
