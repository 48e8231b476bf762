"""The estimate of a mesh's error, against closed forms and much finer meshes."""

from functools import cache

import meshio
import numpy as np
import pytest
from fem.bodies import ALL, UNIT, box, degree, dimension, slab, warped
from fem.closed_forms import heated_slab, stated

import trrbml
from trrbml.fem import bubbles, recovery
from trrbml.fem import mesh_error as estimator
from trrbml.models.hierarchy import simulate

TIMES = np.linspace(0, 0.5, 26)
DATA = {"t": TIMES, "wave": np.sin(9 * TIMES), "zero": 0 * TIMES}
EULER, ADAPTIVE = {"scheme": "euler", "step": 0.005}, {"scheme": "adaptive"}
SETTLED = 3
"""Readings before this one are left out, as no mesh here resolves the first instants."""


def problem(sensors, time=EULER, initial=0, **sections):
    return trrbml.heat_problem(
        data=DATA,
        time=time,
        parameters={"k": {"min": 0.5, "max": 2, "start": 1}},
        initial={"temperature": initial},
        sensors={f"s{i}": sensor | {"column": "zero"} for i, sensor in enumerate(sensors)},
        **sections,
    )


def outputs(body):
    values = simulate(body, body.box.start).values
    read = body.experiment.observations.series()
    return np.array([series.sampling @ values[:, series.output] for series in read])[:, SETTLED:]


def estimate(body):
    changes = estimator.mesh_error(body, body.box.start)
    return np.array(list(changes.values()))[:, SETTLED:]


def assert_estimates(body, exact, within):
    """Each sensor's estimate differs from its true error by less than this share of that."""
    error = exact - outputs(body)
    misses = np.linalg.norm(estimate(body) - error, axis=1) / np.linalg.norm(error, axis=1)
    assert misses.max() < within, misses


@pytest.fixture
def iterated(monkeypatch):
    """Treats every mesh as a large one, and leaves no direct solve to fall back on."""
    monkeypatch.setattr(estimator, "_FEW_BUBBLES", dict.fromkeys((1, 2, 3), 0))
    monkeypatch.delattr(estimator, "_solved_directly")


@pytest.fixture(params=["direct", "iterated"])
def either_way(request):
    if request.param == "iterated":
        request.getfixturevalue("iterated")


def driven(mesh, size, time=EULER, initial="steady", height=1.0):
    """Two materials under every kind of condition. Nothing varies with z."""
    cooled = {"convection": {"coefficient": 1, "ambient": 0}}
    return problem(
        [
            {"at": [0.31, 0.43 * height, 0.57][:size]},
            {"mean": "near"},
            {"mean": "x1"},
            {"flux": "x0"},
            {"flux": "x1"},
        ],
        time,
        initial,
        mesh=mesh,
        regions={
            "near": {"conductivity": "k", "capacity": 2, "source": 3},
            "far": {"conductivity": 2, "capacity": 3, "loss": {"coefficient": 2, "ambient": 1}},
        },
        boundaries={
            "x0": {"temperature": {"column": "wave"}},
            "x1": {"convection": {"coefficient": 4, "ambient": 1}, "flux": {"column": "wave"}},
        }
        | ({"y1": cooled} if size > 1 else {}),
    )


def bent(points):
    """Distorts the cells, and leaves the face between the materials where it is."""
    return points + (warped(points) - points) * np.cos(np.pi * points[:, :1])


@cache
def driven_exactly(size, adaptive=False):
    mesh = box("line3", 100) if size == 1 else box("quad9", 24)
    return outputs(driven(mesh, size, *((ADAPTIVE, 0) if adaptive else ())))


@cache
def driven_coarsely(kind):
    return driven(box(kind, 6 if dimension(kind) < 3 else 4, bent), dimension(kind))


@pytest.mark.parametrize("kind", ALL)
def test_every_type_of_cell(kind, either_way):
    exact = driven_exactly(min(dimension(kind), 2))
    assert_estimates(driven_coarsely(kind), exact, 0.2 if degree(kind) == 1 else 0.6)


@pytest.mark.parametrize("kind", [kind for kind in ALL if degree(kind) == 1])
@pytest.mark.parametrize("start", [(), (ADAPTIVE, 0)], ids=["steady", "uniform"])
def test_recovered_gradients_serve_a_large_mesh(kind, start, monkeypatch):
    monkeypatch.setattr(recovery, "_LARGE", dict.fromkeys((1, 2, 3), 0))
    monkeypatch.delattr(estimator, "_by_bubbles")
    body = driven(box(kind, 16 if dimension(kind) < 3 else 8), dimension(kind), *start)
    error = driven_exactly(min(dimension(kind), 2), bool(start)) - outputs(body)
    misses = np.linalg.norm(estimate(body) - error, axis=1) / np.linalg.norm(error, axis=1)
    # The error at a point is known less well, and in a pyramid only in its order of magnitude.
    assert misses[1:].max() < 0.5 and misses[0] < (1.5 if "pyramid" in kind else 0.6), misses


@pytest.mark.parametrize("kind", ["line", "triangle"])
def test_adaptive_steps_from_a_uniform_start(kind, either_way):
    size = dimension(kind)
    body = driven(box(kind, 6, bent), size, ADAPTIVE, 0)
    assert_estimates(body, driven_exactly(min(size, 2), adaptive=True), 0.2)


@pytest.mark.parametrize("kind", ["triangle", "quad", "tetra", "hexahedron"])
def test_thin_cells(kind, iterated):
    """Bubbles that are relaxed one at a time find next to nothing of this error."""
    size, flat = dimension(kind), lambda points: points * [1, 0.02, 1][: points.shape[1]]
    exact = outputs(driven(box("quad9", 20, flat), 2, height=0.02))
    assert_estimates(driven(box(kind, 8, flat), size, height=0.02), exact, 0.2)


@pytest.mark.parametrize(
    ("symmetry", "power"), [("planar", 1), ("cylindrical", 2), ("spherical", 3)]
)
def test_a_uniform_source_has_a_parabola(symmetry, power, either_way):
    body = problem(
        [{"at": [0.3]}, {"mean": "all"}],
        initial="steady",
        mesh=slab(4, symmetry=symmetry),
        regions={"all": {"conductivity": "k", "capacity": 1, "source": 2 * power}},
        boundaries={"right": {"temperature": 0}},
    )
    assert_estimates(body, np.array([[1 - 0.3**2], [2 / (power + 2)]]), 0.05)


def test_a_cylinder_of_given_cells(either_way):
    def cylinder(cells):
        return problem(
            [
                {"at": [0.3, 0.6]},
                {"mean": "left"},
                {"mean": "all"},
                {"flux": "right"},
                {"flux": "top"},
            ],
            mesh=slab(cells, symmetry="cylindrical", y={"length": 1, "cells": cells}),
            regions={"all": {"conductivity": "k", "capacity": 4, "source": {"column": "wave"}}},
            boundaries={"right": {"temperature": 0}, "top": {"temperature": 0}},
        )

    exact = (4 * outputs(cylinder(80)) - outputs(cylinder(40))) / 3
    assert_estimates(cylinder(8), exact, 0.3)


def test_a_singular_corner_shows_most_of_its_error(either_way):
    """A held patch ends in the middle of a side. Halving the cells only halves this error."""

    def patched(cells):
        mesh = box("triangle", cells)
        mesh.point_sets["patch"] = np.flatnonzero((mesh.points <= [0, 0.5]).all(axis=1))
        return problem(
            [{"at": [0.7, 0.6]}, {"flux": "patch"}],
            mesh=mesh,
            regions={"all": UNIT | {"conductivity": "k"}},
            boundaries={"patch": {"temperature": 1}},
        )

    assert_estimates(patched(8), 2 * outputs(patched(64)) - outputs(patched(32)), 0.4)


@pytest.mark.parametrize("level", [0, 1])
def test_a_linear_profile_has_no_error(level, either_way):
    body = problem(
        [{"at": [0.3, 0.6]}, {"flux": "x0"}],
        initial="steady",
        mesh=box("triangle", 4, warped),
        regions={"all": UNIT | {"conductivity": "k"}},
        boundaries={"x0": {"temperature": 0}, "x1": {"temperature": level}},
    )
    assert np.abs(estimate(body)).max() < 1e-12


def fitted_slab(cells, folder):
    """Fit the closed form of a heated slab, with noise, on a strip of triangles from a file."""
    truth, sections = heated_slab()
    x, y = np.meshgrid(np.linspace(0, 0.04, cells + 1), [0, 0.04 / cells], indexing="ij")
    a, b, c, d = (2 * np.arange(cells) + corner for corner in (0, 2, 3, 1))
    triangles = [("triangle", np.r_[np.c_[a, b, c], np.c_[a, c, d]])]
    mesh = meshio.Mesh(np.c_[x.ravel(), y.ravel()], triangles, point_sets={"left": np.arange(2)})
    mesh.write(file := folder / "strip.inp")
    noise = np.random.default_rng(0).normal(0, 0.01, (2, len(sections["data"]["t"])))
    data = sections["data"]
    result = trrbml.minimize(
        stated(
            heated_slab,
            mesh=file,
            data=data | {"front": data["front"] + noise[0], "inside": data["inside"] + noise[1]},
            regions={"all": sections["regions"]["slab"]},
            sensors={n: s | {"at": [*s["at"], 0]} for n, s in sections["sensors"].items()},
        )
    )
    return truth, result, [text for text in result.warnings if "mesh" in text]


def test_a_coarse_mesh_file_draws_a_warning(tmp_path):
    truth, result, (warning,) = fitted_slab(5, tmp_path)
    assert "The mesh (10 cells in 2D, 12 nodes) is too coarse" in warning
    for name, effect in result.grid["mesh"]["effect"].items():
        assert effect == pytest.approx(truth[name] - result.parameters[name], rel=0.3)


def test_a_fine_mesh_file_draws_none(tmp_path):
    _, result, warnings = fitted_slab(120, tmp_path)
    assert warnings == []
    for name, effect in result.grid["mesh"]["effect"].items():
        assert 0 < abs(effect) < result.stderr[name]


def test_a_skipped_check_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(bubbles, "available_memory", lambda: 0)
    _, result, warnings = fitted_slab(5, tmp_path)
    assert warnings == ["The check of the mesh was skipped, as there is not enough memory."]
    assert result.grid["mesh"]["effect"] is None


def test_mixed_orders_have_no_estimate():
    with pytest.raises(trrbml.InputError, match="both first and second order"):
        estimate(driven(box("line+line3", 4), 1))


def test_an_iteration_that_fails_gives_way_or_says_so(monkeypatch):
    body = driven(box("triangle", 6, bent), 2)
    monkeypatch.setattr(estimator, "_FEW_BUBBLES", {2: 0})
    monkeypatch.setattr(estimator, "_REDUCTION", 0)
    assert_estimates(body, driven_exactly(2), 0.2)
    monkeypatch.setattr(estimator, "_MOST_BUBBLES", {2: 10})
    with pytest.raises(trrbml.InputError, match="does not converge"):
        estimate(body)
    with pytest.raises(trrbml.InputError, match="too many thin cells"):
        estimate(driven(box("triangle", 6, lambda points: points * [1, 0.02]), 2, height=0.02))


def linked(mesh, size, conductance, time=EULER):
    """Every feature that the bubbles must know of, but for the conditions of ``driven``."""
    return problem(
        [
            {"at": [0.31, 0.43, 0.57][:size], "gain": -3, "lag": 0.05},
            {"mean": "far"},
            {"node": "bath"},
            {"flux": "x0"},
            {"flux": "x1", "gain": "2 * k"},
        ],
        time,
        mesh=mesh,
        regions={
            "near": {"conductivity": ["k", 0.3, 2][:size], "capacity": 2, "initial": 1},
            "far": {"conductivity": 2, "capacity": 3, "power": "10 * sin(9 * t)"},
        },
        boundaries={"y1": {"convection": {"coefficient": 1, "ambient": 0}}} if size > 1 else {},
        nodes={"bath": {"capacity": 1, "initial": 3}, "heater": {"capacity": 0.5, "power": 4}},
        links={
            "gap": {"between": ["near", "far"], "conductance": conductance},
            "wet": {"between": ["bath", "x0"], "conductance": np.inf},
            "film": {"between": ["heater", "x1"], "conductance": 6},
        },
    )


@cache
def linked_exactly(size, conductance):
    return outputs(linked(box("line3", 100) if size == 1 else box("quad9", 24), size, conductance))


@pytest.mark.parametrize("conductance", [3, 1e5, np.inf])
@pytest.mark.parametrize("kind", ["line", "triangle", "triangle6", "quad", "tetra"])
def test_contacts_links_axes_and_initial_jumps(kind, conductance, either_way):
    size = dimension(kind)
    body = linked(box(kind, 6, bent), size, conductance)
    exact = linked_exactly(min(size, 2), conductance)
    assert_estimates(body, exact, 0.2 if degree(kind) == 1 else 0.5)
