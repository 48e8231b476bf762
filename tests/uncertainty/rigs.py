"""Laboratory rigs with readings from closed forms, noisy inputs and uncertain constants."""

import numpy as np

import trrbml

WALL = {"k": 0.8, "c": 1.6e6}
_THICKNESS, _DAY = 0.2, 86_400.0
_OUTSIDE = ((5.0, _DAY), (1.5, _DAY / 2.7), (3.0, 3.3 * _DAY))
_INSIDE = ((1.0, _DAY / 1.1),)


def wall_log(seed, face_noise=0.05, flux_noise=0.3, rows=865, spacing=300.0):
    """A wall in its periodic state: both faces' temperatures, and the flux into the inner one."""
    times, random = spacing * np.arange(rows), np.random.default_rng(seed)
    inside, outside = np.full(rows, 20.0), np.full(rows, 5.0)
    flux = np.full(rows, WALL["k"] * 15 / _THICKNESS)
    for face, waves in ((inside, _INSIDE), (outside, _OUTSIDE)):
        for amplitude, period in waves:
            wave = amplitude * np.exp(2j * np.pi * times / period)
            root = np.sqrt(2j * np.pi / period * WALL["c"] / WALL["k"])
            depth = root * _THICKNESS
            face += wave.imag
            through = np.cosh(depth) if face is inside else -1
            flux += (wave * WALL["k"] * root * through / np.sinh(depth)).imag
    noise = random.standard_normal((3, rows))
    return {
        "time": times,
        "inside": inside + face_noise * noise[0],
        "outside": outside + face_noise * noise[1],
        "q": flux + flux_noise * noise[2],
    }


def wall(log, sigma=None, scheme="adaptive", cells=None, flux_sigma=None):
    return trrbml.heat_problem(
        mesh={"layers": [{"name": "wall", "thickness": _THICKNESS, "cells": cells}]},
        data=log,
        time={"scheme": scheme},
        parameters={"k": {"min": 0.1, "max": 5}, "c": {"min": 1e5, "max": 1e7}},
        regions={"wall": {"conductivity": "k", "capacity": "c"}},
        boundaries={
            "left": {"temperature": {"column": "inside", "sigma": sigma}},
            "right": {"temperature": {"column": "outside", "sigma": sigma}},
        },
        sensors={"q": {"flux": "left", "column": "q", "sigma": flux_sigma}},
        fit={"skip": _DAY},
    )


BLOCK = {"C": 400.0, "G": 2.0}


def block_response(times, power, capacity, conductance):
    """The exact warming of a lumped block under a power that is linear between its rows."""
    rise, rate = np.zeros(len(times)), conductance / capacity
    for i, step in enumerate(np.diff(times)):
        decay, slope = np.exp(-rate * step), (power[i + 1] - power[i]) / step
        settled = (power[i] - slope / rate) / conductance
        rise[i + 1] = settled + slope * step / conductance + (rise[i] - settled) * decay
    return rise


def block_log(seed, power_noise=1.0, noise=0.02, rows=401):
    """A block that a heater of 50 W warms twice. The power's log has noise of its own."""
    times, random = 3.0 * np.arange(rows), np.random.default_rng(seed)
    power = 50.0 * ((times % 600 > 10) & (times % 600 < 300))
    rise = block_response(times, power, BLOCK["C"], BLOCK["G"])
    return {
        "time": times,
        "P": power + power_noise * random.standard_normal(rows),
        "T": 20 + rise + noise * random.standard_normal(rows),
    }


def block(log, sigma=None, noise=None, scale=1.0, **sections):
    own = {
        "version": 2,
        "data": log,
        "parameters": {"C": {"min": 10, "max": 1e4}, "G": {"min": 0.1, "max": 100}},
        "nodes": {
            "block": {"capacity": "C", "power": {"column": "P", "sigma": sigma, "scale": scale}},
            "air": {"temperature": 20},
        },
        "links": {"film": {"between": ["block", "air"], "conductance": "G"}},
        "initial": {"temperature": 20},
        "sensors": {"T": {"node": "block", "column": "T", "sigma": noise}},
    }
    return trrbml.heat_problem(**own | sections)


SLAB = {"k": 1.2, "c": 2e6}
SLAB_CONSTANTS = {"L": (0.03, 3e-4), "x": (0.012, 3e-4), "q": (2000.0, 30.0)}


def slab_temperature(times, x, length, flux, k=SLAB["k"], c=SLAB["c"]):
    """A slab that is heated at x = 0 and insulated behind (Carslaw and Jaeger, section 3.8)."""
    n, fourier = np.arange(1, 200)[:, None], k / c * times / length**2
    modes = np.exp(-((n * np.pi) ** 2) * fourier) * np.cos(n * np.pi * x / length) / n**2
    shape = fourier + 1 / 3 - x / length + (x / length) ** 2 / 2 - 2 / np.pi**2 * modes.sum(axis=0)
    return 20 + flux * length / k * shape


def slab_log(seed, drawn=False, noise=0.03):
    """Two sensors in that slab. If ``drawn``, the true constants are drawn from their sigmas."""
    times, random = 15.0 * np.arange(1, 121), np.random.default_rng(seed)
    length, x, flux = (v + drawn * s * random.standard_normal() for v, s in SLAB_CONSTANTS.values())
    log = {"time": times}
    for name, at in (("inner", x), ("back", length)):
        log[name] = slab_temperature(times, at, length, flux) + noise * random.standard_normal(120)
    return log


def stated(constants):
    """Turn each pair of a value and a sigma into the entry of a problem file."""
    return {
        name: dict(zip(("value", "sigma"), each, strict=True)) if isinstance(each, tuple) else each
        for name, each in constants.items()
    }


def slab(log, constants=SLAB_CONSTANTS, cells=None, **sections):
    own = {
        "version": 2,
        "constants": stated(constants),
        "mesh": {"layers": [{"name": "slab", "thickness": "L", "cells": cells}]},
        "data": log,
        "time": {"start": 0},
        "parameters": {"k": {"min": 0.1, "max": 10}, "c": {"min": 1e5, "max": 1e7}},
        "derived": {"a": "k / c", "R": "L / k"},
        "regions": {"slab": {"conductivity": "k", "capacity": "c"}},
        "boundaries": {"left": {"flux": "q"}},
        "initial": {"temperature": 20},
        "sensors": {
            "inner": {"at": ["x"], "column": "inner"},
            "back": {"at": ["L"], "column": "back"},
        },
    }
    return trrbml.heat_problem(**own | sections)
