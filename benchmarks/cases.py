"""The benchmarks' problems. Each call states one afresh."""

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.helpers import dot, grad

import trrbml

ACCURACY = 1e-5


def starts(problem: trrbml.Problem, count: int = 5) -> np.ndarray:
    box = problem.box
    return np.random.default_rng(0).uniform(box.lower, box.upper, (count, box.size))


def heated(mesh: skfem.Mesh, element: skfem.Element, steps: int) -> tuple[dict, np.ndarray]:
    """Two materials, a cooled surface, a heater that switches at random, four point sensors.

    Returns a problem's arguments, with the readings as a plain array, and the truth.
    """
    basis, truth = skfem.Basis(mesh, element), np.array([0.3, 0.08, 0.6])
    inside = np.linalg.norm(np.asarray(basis.global_coordinates()) - 0.55, axis=0) < 0.3
    mass = skfem.BilinearForm(lambda u, v, w: u * v)
    conduction = skfem.BilinearForm(lambda u, v, w: w.part * dot(grad(u), grad(v)))
    heater = skfem.LinearForm(lambda v, w: 100 * np.exp(-60 * ((w.x - 0.25) ** 2).sum(axis=0)) * v)
    switches = np.random.default_rng(1).random(steps) < 40 / steps
    model = {
        "parameters": [trrbml.Parameter(name, 0.02, 2) for name in ("outer", "inner", "film")],
        "mass": mass.assemble(basis),
        "stiffness": [
            ("outer", conduction.assemble(basis, part=1.0 * ~inside)),
            ("inner", conduction.assemble(basis, part=1.0 * inside)),
            ("film", mass.assemble(basis.boundary())),
        ],
        "sources": [(1.0, heater.assemble(basis), 1.0 - np.cumsum(switches) % 2)],
        "dt": 10 / steps,
        "steps": steps,
    }
    places = np.array([[0.2, 0.3, 0.2], [0.5, 0.5, 0.5], [0.9, 0.2, 0.4], [0.8, 0.85, 0.8]])
    observe = sp.csr_array(basis.probes(places.T[: mesh.dim()]))
    probe = trrbml.Problem(**model, objective=trrbml.Tracking(np.zeros((steps, 4)), observe))
    readings = trrbml.FullOrderModel(probe).outputs(truth)[1:]
    return model | {"objective": trrbml.Tracking(readings, observe)}, truth


def plate(steps: int = 10_000) -> tuple[dict, np.ndarray]:
    """10,000 nodes."""
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 100)] * 2)
    return heated(mesh, skfem.ElementTriP1(), steps)


def cube() -> tuple[dict, np.ndarray]:
    """29,791 nodes, and 500 steps so that the baseline ends in minutes."""
    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 31)] * 3)
    return heated(mesh, skfem.ElementTetP1(), 500)
