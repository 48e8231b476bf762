"""Small problems for the tests of pictures and exports."""

from itertools import product
from pathlib import Path

import meshio
import numpy as np
import scipy.sparse as sp

import trrbml

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
HOSTILE = [
    "<script>alert(1)</script>",
    '"><img src=x onerror=alert(2)>',
    "_hidden $\\nope{ $",
    "{{ 7 * 7 }} &amp; 温度",
]

# Nodes in meshio's order, one digit for each coordinate, in halves of a cell.
_LINE, _TRIANGLE, _QUAD = "0 2 1", "00 20 02 10 11 01", "00 20 22 02 10 21 12 01 11"
_TETRA = "000 200 020 002 100 110 010 001 101 011"
_CUBE = (
    "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 221 021 "
    "011 211 101 121 110 112 111"
)
NODES = {
    kind: np.array([list(map(int, node)) for node in nodes.split()[:count]])
    for kind, nodes, count in [
        ("line", _LINE, 2),
        ("line3", _LINE, 3),
        ("triangle", _TRIANGLE, 3),
        ("triangle6", _TRIANGLE, 6),
        ("quad", _QUAD, 4),
        ("quad8", _QUAD, 8),
        ("quad9", _QUAD, 9),
        ("tetra", _TETRA, 4),
        ("tetra10", _TETRA, 10),
        ("hexahedron", _CUBE, 8),
        ("hexahedron20", _CUBE, 20),
        ("hexahedron27", _CUBE, 27),
        ("wedge", "000 200 020 002 202 022", 6),
        ("pyramid", "000 200 220 020 002", 5),
    ]
}


def body(kind):
    """The unit square or cube in two cells along each axis, or else one unit cell."""
    nodes = NODES[kind]
    single = kind.startswith(("tri", "tet", "wedge", "pyramid"))
    shifts = product([0] if single else [0, 2], repeat=nodes.shape[1])
    places = np.vstack([nodes + shift for shift in shifts])
    points, numbers = np.unique(places, axis=0, return_inverse=True)
    return meshio.Mesh(points / points.max(), [(kind, numbers.reshape(-1, len(nodes)))])


def warming(mesh):
    """An insulated body whose temperature is 300 + q t everywhere, from t = 100 on."""
    return trrbml.heat_problem(
        mesh=mesh,
        time={"start": 100.0, "step": 1.0, "end": 110.0},
        parameters={"q": {"min": 0.0, "max": 5.0}},
        regions={"all": {"conductivity": 1.0, "capacity": 1.0, "source": "q"}},
        initial={"temperature": 300.0},
        sensors={"mean": {"mean": "all"}},
    )


def rod(names=("near", "far"), parameters=("k", "c"), rows=60, layer="rod", skip=0.0):
    """A heated rod with a thermometer for each name and a flux sensor, and its noisy readings."""
    times = np.linspace(0, 600, rows)
    sections = {
        "mesh": {"layers": [{"name": layer, "thickness": 0.05, "cells": 10}]},
        "time": {"step": 10.0},
        "parameters": {
            parameters[0]: {"min": 1.0, "max": 50.0},
            parameters[1]: {"min": 2e5, "max": 5e6},
        },
        "regions": {layer: {"conductivity": parameters[0], "capacity": parameters[1]}},
        "boundaries": {"left": {"flux": 2000.0}, "right": {"temperature": 20.0}},
        "initial": {"temperature": 20.0},
    }
    sensors = {name: {"at": [0.04 * i / len(names)]} for i, name in enumerate(names)}
    sensors["loss"] = {"flux": "right"}
    forward = trrbml.heat_problem(data={"time": times}, sensors=sensors, **sections)
    exact, random = trrbml.FullOrderModel(forward).outputs([10.0, 2e6]), np.random.default_rng(0)
    data = {"time": times}
    for index, sensor in enumerate(sensors.values()):
        sensor.update(column=f"c{index}", sigma=5.0 if "flux" in sensor else 0.05)
        noise = random.normal(0, sensor["sigma"], rows)
        data[f"c{index}"] = np.interp(times, 10.0 * np.arange(61), exact[:, index]) + noise
    return trrbml.heat_problem(data=data, sensors=sensors, fit={"skip": skip}, **sections)


def from_matrices(size=3):
    """Every unknown is tracked, from a warm start and with a gap in the first."""
    model = {
        "parameters": [trrbml.Parameter("k", 0.1, 10.0)],
        "mass": sp.identity(size),
        "stiffness": [("k", sp.diags(np.linspace(1, 2, size)))],
        "dt": 0.1,
        "steps": 20,
        "initial": np.full(size, 5.0),
    }
    target = trrbml.FullOrderModel(trrbml.Problem(**model)).solve([2.0])[1:]
    target += np.random.default_rng(0).normal(0, 0.01, target.shape)
    target[5:8, 0] = np.nan
    return trrbml.Problem(**model, objective=trrbml.Tracking(target))
