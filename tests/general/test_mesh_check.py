"""The check of a user's mesh, by a solve with all its cells halved."""

import numpy as np
import pytest
from fem import bodies
from numpy.testing import assert_allclose
from scipy.integrate import quad

import trrbml
from trrbml.fem import refinement
from trrbml.fem.measures import boundary_measures, region_measures
from trrbml.fem.subdivision import subdivided

KINDS = [kind for kind in bodies.ALL if "pyramid" not in kind]
TIMES = np.arange(11.0)
MEAN, _ = quad(lambda x: np.log(1 + 4 * x * (1 - x)), 0, 1)


def heated(mesh, noise=1e-4):
    """The conductivity is k exp(T), and the source is 8. With k = 1, exp(T) is 1 + 4 x (1 - x)."""
    readings = MEAN + noise * np.random.default_rng(0).normal(size=len(TIMES))
    return trrbml.heat_problem(
        mesh=mesh,
        data={"time": TIMES, "mean": readings},
        parameters={"k": {"min": 0.3, "max": 3}},
        regions={"all": {"conductivity": "k * exp(T)", "capacity": 1, "source": 8}},
        boundaries={"x0": {"temperature": 0}, "x1": {"temperature": 0}},
        initial={"temperature": "steady"},
        sensors={"mean": {"mean": "all", "column": "mean"}},
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_halves_fill_their_cells_and_share_their_nodes(kind):
    mesh = heated(bodies.box(kind, 2, bodies.warped)).mesh
    finer = subdivided(mesh)
    for name, cells in mesh.cells.items():
        assert len(finer.cells[name]) == 2**mesh.dimension * len(cells)
    assert region_measures(finer) == pytest.approx(region_measures(mesh), rel=1e-12)
    assert boundary_measures(finer) == pytest.approx(boundary_measures(mesh), rel=1e-12)
    assert len(np.unique(finer.points.round(9), axis=0)) == len(finer.points)


@pytest.mark.parametrize("kind", KINDS)
def test_the_estimate_is_near_the_true_error(kind):
    problem = heated(bodies.box(kind, 4 // bodies.degree(kind)))
    error = MEAN - trrbml.FullOrderModel(problem).outputs([1])[-1, 0]
    estimate = problem._refinement().errors(np.ones(1))["mesh"]
    assert not estimate.automatic
    assert_allclose(estimate.changes[0], error, rtol=0.05 if bodies.degree(kind) == 1 else 0.3)


@pytest.mark.parametrize(("noise", "warns"), [(1e-4, True), (0.05, False)])
def test_a_fit_warns_if_the_mesh_moves_it_by_more_than_its_error(noise, warns):
    found = trrbml.minimize(heated(bodies.box("triangle", 16), noise))
    assert (abs(found.x[0] - 1) > 3 * found.stderr["k"]) == warns
    assert any("mesh" in warning and "'k'" in warning for warning in found.warnings) == warns


@pytest.mark.parametrize(
    ("kind", "why"), [("pyramid", "pyramids cannot be subdivided"), ("quad", "over 50 nodes")]
)
def test_a_mesh_that_cannot_be_checked_draws_a_warning(kind, why, monkeypatch):
    monkeypatch.setitem(refinement._MOST_NODES, 2, 50)
    found = trrbml.minimize(heated(bodies.box(kind, 4)))
    assert any(why in warning for warning in found.warnings)
