"""Write the examples' meshes and simulated logs: python examples/generate.py [FOLDER]

Each log is its problem's own model at the planted values and half the time step, plus noise.
"""

import sys
import tomllib
from pathlib import Path

import meshio
import numpy as np

import trrbml
from trrbml.problem.problem import refined

HERE = Path(__file__).parent
PLANTED = {
    "slab": {"k": 1.4, "rho_c": 2.0e6, "h": 9.0},
    "floor": {"k_screed": 1.2, "k_insulation": 0.04, "h": 10.0},
    "block": {"k": 15.0, "h": 2500.0, "strength": 2e7},
}


def write_grid(path, axes, regions, boundaries):
    """Boxes between ``axes``. A region is a test of their centres; a boundary is a height."""
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    dimension, number = len(axes), np.arange(points[..., 0].size).reshape(points.shape[:-1])
    points = points.reshape(-1, dimension)

    def boxes(nodes):
        ring = [(0, 0), (1, 0), (1, 1), (0, 1)]
        corners = [[(0,), (1,)], ring, [(*xy, z) for z in (0, 1) for xy in ring]][nodes.ndim - 1]
        shifted = [tuple(slice(1, None) if c else slice(-1) for c in corner) for corner in corners]
        return np.column_stack([nodes[part].ravel() for part in shifted])

    cells = boxes(number)
    groups = {name: cells[test(*points[cells].mean(axis=1).T)] for name, test in regions.items()}
    groups |= {name: boxes(number[..., level]) for name, level in boundaries.items()}
    kinds = {2: "line", 4: "quad", 8: "hexahedron"}
    tags = [np.full(len(nodes), tag) for tag, nodes in enumerate(groups.values(), 1)]
    meshio.Mesh(
        np.pad(points, [(0, 0), (0, 3 - dimension)]),
        [(kinds[nodes.shape[1]], nodes) for nodes in groups.values()],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={n: [tag, dimension - (n in boundaries)] for tag, n in enumerate(groups, 1)},
    ).write(path, "gmsh22", binary=False, float_fmt=".6g")


def write_log(folder, name, **columns):
    sections = tomllib.loads((HERE / name / f"{name}.toml").read_text(encoding="utf-8"))
    if "file" in sections["mesh"]:
        sections["mesh"]["file"] = folder / name / sections["mesh"]["file"]
    logged = [
        (s.pop("column"), s.pop("scale", 1), s["sigma"]) for s in sections["sensors"].values()
    ]
    problem = refined(trrbml.heat_problem(**sections | {"data": columns}))
    outputs = trrbml.FullOrderModel(problem).outputs(PLANTED[name])
    grid, noise = problem.dt * np.arange(problem.steps + 1), np.random.default_rng(1)
    for (column, scale, sigma), values in zip(logged, outputs.T, strict=True):
        columns[column] = noise.normal(np.interp(columns["time"], grid, values), sigma) / scale
    rows = [
        ",".join(f"{round(x, 2):g}" for x in row) for row in zip(*columns.values(), strict=True)
    ]
    lines = ["# Simulated data", ",".join(columns), *rows, ""]
    (folder / name / f"{name}.csv").write_text("\n".join(lines), encoding="utf-8")


def main(folder):
    for name in PLANTED:
        (folder / name).mkdir(parents=True, exist_ok=True)
    t = np.arange(0, 14_401, 60.0)
    room = np.round(21 + 0.4 * np.sin(t / 3000), 2)
    write_log(folder, "slab", time=t, power=12.0 * ((t > 600) & (t <= 7200)), T_room=room)

    layers = {"insulation": lambda x, y: y < 0.04, "screed": lambda x, y: y > 0.04}
    write_grid(
        folder / "floor" / "floor.msh",
        [np.linspace(0, 0.075, 16), np.linspace(0, 0.1, 21)],
        layers | {"cable": lambda x, y: (x < 0.01) & (abs(y - 0.055) < 0.005)},
        {"bottom": 0, "top": -1},
    )
    t = np.arange(0, 43_201, 300.0)
    room = np.round(20 + np.sin(t / 9000), 2)
    write_log(folder, "floor", time=t, power=15.0 * ((t > 1800) & (t <= 21_600)), T_room=room)

    def heater(x, y, z):
        return (x < 5) & (y < 5) & (z > 7.5)

    write_grid(
        folder / "block" / "block.msh",
        [np.linspace(0, 15, 7), np.linspace(0, 15, 7), np.linspace(0, 10, 9)],
        {"steel": lambda *centre: ~heater(*centre), "heater": heater},
        {"cooled": 0},
    )
    t = np.arange(0, 120.1, 1.0)
    write_log(folder, "block", time=t, duty=1.0 * ((t > 2) & (t <= 60)))


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else HERE)
