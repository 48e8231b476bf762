"""Heated tanks whose posteriors are known by quadrature of a closed form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import trrbml

TIMES = np.linspace(0.025, 1, 40)
LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])


def tank(readings, ranges, sigma, power=1, capacity=1, conductance=1, times=TIMES, **sections):
    """A node that starts at zero, is heated, and loses heat to surroundings at zero."""
    own = {
        "version": 2,
        "data": {"time": times, "T": readings},
        "time": {"start": 0, "tolerance": 1e-6},
        "parameters": {name: {"min": low, "max": high} for name, (low, high) in ranges.items()},
        "nodes": {"tank": {"capacity": capacity, "power": power}, "air": {"temperature": 0}},
        "links": {"film": {"between": ["tank", "air"], "conductance": conductance}},
        "initial": {"temperature": 0},
        "sensors": {"T": {"node": "tank", "column": "T", "sigma": sigma}},
    }
    return trrbml.heat_problem(**own | sections)


def rise(power=1.0, capacity=1.0, conductance=1.0, times=TIMES):
    return -power / conductance * np.expm1(-conductance / capacity * times)


def noise(sigma, seed=0, count=40):
    return sigma * np.random.default_rng(seed).standard_normal(count)


class Case(NamedTuple):
    """A tank with two unknowns. ``curve`` takes them in the order of ``ranges``."""

    ranges: dict
    stated: dict
    curve: Callable
    truth: tuple
    sigma: float

    @property
    def readings(self):
        return self.curve(*self.truth) + noise(self.sigma)

    def problem(self, **sections):
        return tank(self.readings, self.ranges, self.sigma, **self.stated, **sections)

    def deviance(self, *values):
        return np.square((self.curve(*values) - self.readings) / self.sigma).sum(axis=-1)


CASES = {
    "bent": Case(
        {"C": (0.01, 100), "G": (0.01, 100)},
        {"capacity": "C", "conductance": "G"},
        lambda c, g: rise(1, c, g),
        (1, 0.8),
        0.12,
    ),
    "bounded": Case(
        {"P": (0, 3), "G": (0, 2)},
        {"power": "P", "conductance": "G"},
        lambda p, g: rise(p, 1, g),
        (1, 0.01),
        0.05,
    ),
    "pressed on a bound": Case(
        {"P": (0.5, 3), "G": (1.3, 4)},
        {"power": "P", "conductance": "G"},
        lambda p, g: rise(p, 1, g),
        (1, 1),
        0.004,
    ),
    "hyperbola": Case(
        {"a": (0, 4), "b": (0, 4)}, {"power": "a * b"}, lambda a, b: rise(a * b), (1, 1), 0.03
    ),
    "ratio": Case(
        {"a": (0.1, 10), "b": (0.1, 10)},
        {"power": "a / b"},
        lambda a, b: rise(a / b),
        (2, 1),
        0.05,
    ),
    "plateau": Case(
        {"P": (0.1, 10), "C": (1e-5, 1)},
        {"power": "P", "capacity": "C"},
        lambda p, c: rise(p, c),
        (1, 0.015),
        0.08,
    ),
    "nonlinear": Case(
        {"P": (0, 4), "g": (0, 9)},
        {"power": "P - g * T**2", "conductance": 0},
        lambda p, g: np.sqrt(p / g) * np.tanh(np.sqrt(p * g) * TIMES),
        (1, 1),
        0.1,
    ),
}


def marginals(ranges, deviance, count=1200):
    """Return each parameter's grid with its cumulative probability, by the midpoint rule."""
    edges = [
        (np.geomspace if high >= 7 * low > 0 else np.linspace)(low, high, count + 1)
        for low, high in ranges.values()
    ]
    for _ in range(2):  # The second pass covers only what the first has found to matter.
        first, second = ((each[1:] + each[:-1]) / 2 for each in edges)
        values = np.array([deviance(each, second[:, None]) for each in first])
        masses = [np.exp((values.min() - values) / 2).sum(axis=axis) for axis in (1, 0)]
        found = {
            name: (own, np.append(0, np.cumsum(mass)) / mass.sum())
            for name, own, mass in zip(ranges, edges, masses, strict=True)
        }
        for index, mass in enumerate(masses):
            used = np.flatnonzero(mass > 1e-9 * mass.max())
            places = np.linspace(max(used[0] - 1, 0), min(used[-1] + 2, count), count + 1)
            edges[index] = np.interp(places, np.arange(count + 1), edges[index])
    return found


def worst_probability(posterior, exact):
    """Return how far the draws' quantiles are from the exact ones, in probability."""
    return max(
        np.abs(np.interp(np.quantile(posterior.draws[name], LEVELS), *each) - LEVELS).max()
        for name, each in exact.items()
    )
