"""Meshes of the unit interval, square and cube in every cell type, and short ways to run them."""

from itertools import permutations, product

import meshio
import numpy as np

import trrbml
from trrbml.files.problems import heat_problem

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
CUBE = [(*corner, z) for z in (0, 1) for corner in SQUARE]
RING = ["01", "12", "23", "30"]
EDGES = [*RING, "45", "56", "67", "74", "04", "15", "26", "37"]
FACES = ["0374", "1265", "0154", "3267", "0123", "4567"]
PATHS = [np.cumsum([[0, 0, 0], *axes], axis=0) for axes in permutations(np.eye(3, dtype=int))]
TRIANGLES = [SQUARE[:3], [SQUARE[0], SQUARE[3], SQUARE[2]]]
PRISMS = [[(*corner, z) for z in (0, 1) for corner in triangle] for triangle in TRIANGLES]
PYRAMIDS = [[*(CUBE[int(corner)] for corner in face), (0.5, 0.5, 0.5)] for face in FACES]
# The corners of the cells that fill a box, half of the simplices inside out; and the corners
# between which each further node lies, in VTK's order.
KINDS = {
    "line": ([[(0,), (1,)]], []),
    "line3": ([[(0,), (1,)]], ["01"]),
    "triangle": (TRIANGLES, []),
    "triangle6": (TRIANGLES, ["01", "12", "20"]),
    "quad": ([SQUARE], []),
    "quad8": ([SQUARE], RING),
    "quad9": ([SQUARE], [*RING, "0123"]),
    "tetra": (PATHS, []),
    "tetra10": (PATHS, ["01", "12", "20", "03", "13", "23"]),
    "hexahedron": ([CUBE], []),
    "hexahedron20": ([CUBE], EDGES),
    "hexahedron27": ([CUBE], [*EDGES, *FACES, "01234567"]),
    "wedge": (PRISMS, []),
    "pyramid": (PYRAMIDS, []),
}
MIXED = ["triangle+quad", "triangle6+quad8", "hexahedron+pyramid"]
ALL = [*KINDS, *MIXED]
UNIT = {"conductivity": 1.0, "capacity": 1.0}


def dimension(kind):
    return len(KINDS[kind.split("+")[0]][0][0][0])


def degree(kind):
    return 2 if KINDS[kind.split("+")[0]][1] else 1


def sides(kind):
    return [axis + end for axis in "xyz"[: dimension(kind)] for end in "01"]


def box(kind, n, move=lambda points: points):
    """Boundaries x0, x1, y0, ...; regions "all", and "near" and "far" on either side of x = 1/2."""
    kinds, size = kind.split("+"), dimension(kind)
    lattice = (2 * n + 1,) * size
    origins = np.array(list(product(range(n), repeat=size)))
    points = np.array(list(np.ndindex(lattice))) / (2 * n)
    blocks = []
    for index, name in enumerate(kinds):
        pieces, between = KINDS[name]
        nodes = [
            [*corners, *(corners[list(map(int, group))].mean(axis=0) for group in between)]
            for corners in 2 * np.array(pieces)
        ]
        chosen = origins[origins.sum(axis=1) % len(kinds) == index]
        places = (2 * chosen[:, None, None] + np.array(nodes, int)).reshape(-1, len(nodes[0]), size)
        blocks.append((name, np.ravel_multi_index(tuple(np.moveaxis(places, 2, 0)), lattice)))
    near = [points[cells, 0].mean(axis=1) < 0.5 for _, cells in blocks]
    return meshio.Mesh(
        move(points),
        blocks,
        point_sets={
            side: np.flatnonzero(points[:, "xyz".index(side[0])] == int(side[1]))
            for side in sides(kind)
        },
        cell_sets={
            "all": [np.arange(len(mask)) for mask in near],
            "near": [np.flatnonzero(mask) for mask in near],
            "far": [np.flatnonzero(~mask) for mask in near],
        },
    )


def warped(points):
    """Bends the inside of the unit box, and leaves its sides where they are."""
    bump = np.sin(np.pi * points).prod(axis=1, keepdims=True)
    return points + bump * np.array([0.08, -0.06, 0.05])[: points.shape[1]]


def slab(cells, thickness=1.0, **more):
    return {"layers": [{"name": "all", "thickness": thickness, "cells": cells}], **more}


def steady(**sections):
    return heat_problem(time={"step": 1, "end": 1}, initial={"temperature": "steady"}, **sections)


def readings(problem, mu=(), solver="auto"):
    """Each sensor's values at the steps 0 to K."""
    outputs = trrbml.FullOrderModel(problem, solver).outputs(mu)
    return dict(zip(problem.sensor_kinds, outputs.T, strict=True))


def times(problem):
    return problem.objective.start + problem.dt * np.arange(problem.steps + 1)
