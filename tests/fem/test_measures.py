from itertools import product

import numpy as np
import pytest

from trrbml.fem.measures import boundary_measures, region_measures
from trrbml.fem.mesh import Mesh

TRIANGLE = [[0, 0], [1, 0], [0, 1]]
QUAD = [[0, 0], [1, 0], [1, 1], [0, 1]]
TETRA = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
CUBE = [[*xy, z] for z, xy in product([0, 1], QUAD)]
CUBE_EDGES = "01 12 23 30 45 56 67 74 04 15 26 37"

# Corners, and the corners that each further node lies between.
CELLS = {
    "line": ([[0], [1]], ""),
    "line3": ([[0], [1]], "01"),
    "triangle": (TRIANGLE, ""),
    "triangle6": (TRIANGLE, "01 12 20"),
    "quad": (QUAD, ""),
    "quad8": (QUAD, "01 12 23 30"),
    "quad9": (QUAD, "01 12 23 30 02"),
    "tetra": (TETRA, ""),
    "tetra10": (TETRA, "01 12 20 03 13 23"),
    "hexahedron": (CUBE, ""),
    "hexahedron20": (CUBE, CUBE_EDGES),
    "hexahedron27": (CUBE, CUBE_EDGES + " 07 16 05 27 02 46 06"),
    "wedge": ([[*xy, z] for z, xy in product([0, 1], TRIANGLE)], ""),
    "pyramid": ([*CUBE[:4], [0.3, 0.6, 1]], ""),
}


def reference(kind):
    corners, pairs = np.array(CELLS[kind][0], float), CELLS[kind][1].split()
    return np.vstack([corners, *((corners[int(a)] + corners[int(b)]) / 2 for a, b in pairs)])


def size(kind, points, copies=1):
    cells = {kind: np.tile(np.arange(len(points)), (copies, 1))}
    return region_measures(Mesh(points, cells, {"r": {kind: np.arange(copies)}}, {}))["r"]


def facet_size(kind, points):
    facets = {kind: np.arange(len(points))[None]}
    return boundary_measures(Mesh(points, {}, {}, {"b": facets}))["b"]


def unit_size(kind):
    return {"tri": 1 / 2, "tet": 1 / 6, "wed": 1 / 2, "pyr": 1 / 3}.get(kind[:3], 1)


@pytest.mark.parametrize("kind", CELLS)
@pytest.mark.parametrize("mirror", [1, -1])
def test_affine_cells_far_from_the_origin(kind, mirror):
    points = reference(kind)
    matrix = np.random.default_rng(0).normal(size=(points.shape[1],) * 2)
    matrix[0] *= mirror
    expected = abs(np.linalg.det(matrix)) * unit_size(kind)
    assert size(kind, points @ matrix + 1e5) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("kind", [kind for kind, (_, more) in CELLS.items() if more][1:])
def test_curved_cells(kind):
    points = reference(kind)
    points[:, 1] *= 1 + points[:, 0]
    mean_x = {"tri": 1 / 3, "tet": 1 / 4}.get(kind[:3], 1 / 2)
    assert size(kind, points) == pytest.approx(unit_size(kind) * (1 + mean_x))


def test_tetra10_with_a_cubic_jacobian():
    points = reference("tetra10")
    # The mean of the Jacobian (1+2x)(1+2y)(1+2z) is 1 + 6/4 + 12/20 + 8/120.
    assert size("tetra10", points + points**2) == pytest.approx((2.5 + 0.6 + 8 / 120) / 6)


@pytest.mark.parametrize("kind", ["line3", "quad8", "quad9"])
def test_parabolic_facets(kind):
    points = reference(kind)
    arc = (np.sqrt(2) + np.arcsinh(1)) / 2
    assert facet_size(kind, np.c_[points, points[:, 0] ** 2 / 2]) == pytest.approx(arc, rel=1e-6)


def test_tilted_facets():
    points = reference("triangle6")
    assert facet_size("triangle6", np.c_[points, points[:, 0]]) == pytest.approx(np.sqrt(0.5))


def test_a_point_counts_one():
    mesh = Mesh(np.zeros((2, 1)), {}, {}, {"ends": {"vertex": np.array([[0], [1]])}})
    assert boundary_measures(mesh) == {"ends": 2.0}


def test_more_cells_than_are_measured_at_once():
    assert size("quad", reference("quad"), copies=20_001) == pytest.approx(20_001)
