"""Experiments with closed forms, stated without any `cells` or `step`."""

import numpy as np
from scipy.special import exp1

import trrbml

MODES = np.arange(1, 2001)[:, None]


def wide(truth):
    return {name: {"min": value / 30, "max": value * 10} for name, value in truth.items()}


def heated_slab():
    """A constant flux enters one face, and the other is insulated."""
    truth, depth, flux, t = {"k": 1.4, "c": 2e6}, 0.04, 1000.0, np.linspace(0, 1800, 181)
    fourier = truth["k"] / truth["c"] * t / depth**2

    def rise(x):
        waves = np.cos(MODES * np.pi * x) * np.exp(-((MODES * np.pi) ** 2) * fourier) / MODES**2
        shape = fourier + 1 / 3 - x + x**2 / 2 - 2 / np.pi**2 * waves.sum(axis=0)
        return flux * depth / truth["k"] * shape * (t > 0)

    return truth, {
        "mesh": {"layers": [{"name": "slab", "thickness": depth}]},
        "data": {"t": t, "front": 20 + rise(0), "inside": 20 + rise(0.3)},
        "regions": {"slab": {"conductivity": "k", "capacity": "c"}},
        "boundaries": {"left": {"flux": flux}},
        "initial": {"temperature": 20},
        "sensors": {
            "front": {"at": [0], "column": "front"},
            "inside": {"at": [0.3 * depth], "column": "inside"},
        },
    }


def line_source():
    """A thin wire heats a large bath, and is read over nine decades of time."""
    truth, radius, power, t = {"k": 0.6, "c": 4e6}, 1e-8, 1.0, np.geomspace(1e-4, 1e5, 91)
    rise = power / (4 * np.pi * truth["k"]) * exp1(1e-5**2 * truth["c"] / (4 * truth["k"] * t))
    return truth, {
        "mesh": {
            "layers": [{"name": "bath", "thickness": 2.0}],
            "start": radius,
            "symmetry": "cylindrical",
        },
        "data": {"t": t, "rise": rise},
        "time": {"start": 0},
        "regions": {"bath": {"conductivity": "k", "capacity": "c"}},
        "boundaries": {"left": {"flux": power / (2 * np.pi * radius)}},
        "initial": {"temperature": 0},
        "sensors": {"probe": {"at": [1e-5], "column": "rise"}},
    }


def laser_flash():
    """A triangular pulse of a millisecond hits a disc, whose rear face is read."""
    truth, depth, half, energy = {"k": 20.0, "c": 3.5e6}, 2e-3, 5e-4, 1e4
    t = np.r_[0, half, 2 * half, np.arange(4, 1001, 4) * 1e-3]
    rates = (MODES * np.pi / depth) ** 2 * truth["k"] / truth["c"]
    late = np.maximum(t - 2 * half, 0)
    pulse = (np.expm1(-rates * half) / (rates * half)) ** 2 * np.exp(-rates * late)
    rise = energy / (truth["c"] * depth) * (1 + 2 * ((-1.0) ** MODES * pulse).sum(axis=0))
    return truth, {
        "mesh": {"layers": [{"name": "disc", "thickness": depth}]},
        "data": {"t": t, "laser": energy / half * (t == half), "rear": rise * (late > 0)},
        "regions": {"disc": {"conductivity": "k", "capacity": "c"}},
        "boundaries": {"left": {"flux": {"column": "laser"}}},
        "initial": {"temperature": 0},
        "sensors": {"rear": {"at": [depth], "column": "rear"}},
    }


def periodic_wall():
    """The outside of a wall follows the day, and both faces have a flux sensor."""
    truth, depth, t = {"k": 0.7, "c": 1.2e6}, 0.2, np.arange(0, 6 * 86400 + 1, 600.0)
    cycle = 10 * np.exp(2j * np.pi * t / 86400)
    wave = np.sqrt(2j * np.pi / 86400 * truth["c"] / truth["k"])
    through = truth["k"] * wave * cycle / np.sinh(wave * depth)
    fluxes = {"outer": (through * np.cosh(wave * depth)).imag, "inner": -through.imag}
    return truth, {
        "mesh": {"layers": [{"name": "wall", "thickness": depth}]},
        "data": {"t": t, "outside": 20 + cycle.imag} | fluxes,
        "regions": {"wall": {"conductivity": "k", "capacity": "c"}},
        "boundaries": {
            "left": {"temperature": {"column": "outside"}},
            "right": {"temperature": 20},
        },
        "initial": {"temperature": "steady"},
        "sensors": {
            "outer": {"flux": "left", "column": "outer"},
            "inner": {"flux": "right", "column": "inner"},
        },
        "fit": {"skip": 2 * 86400},
    }


CASES = [heated_slab, line_source, laser_flash, periodic_wall]


def stated(case, **changes):
    truth, sections = case()
    return trrbml.heat_problem(**{"version": 2, "parameters": wide(truth)} | sections | changes)
