"""Write the examples' meshes and simulated logs: python examples/generate.py [FOLDER]

Each log is its problem's own model at the planted values, plus noise.
"""

import sys
import tomllib
from pathlib import Path

import meshio
import numpy as np

import trrbml
from trrbml.fem.layers import Block, Span

HERE = Path(__file__).parent
PLANTED = {
    "slab": {"k": 1.4, "rho_c": 2.0e6, "h": 9.0},
    "floor": {"k_screed": 1.2, "k_insulation": 0.04, "h": 10.0},
    "block": {"k": 15.0, "h": 2500.0, "strength": 2e7},
}


def write_grid(path, spans, regions, boundaries):
    """Write second-order boxes. A region is a test of their centres, and a boundary a side."""
    block = Block(tuple((Span(length, cells),) for length, cells in spans))
    mesh = block.mesh(block.even_edges(), order=2)
    ((kind, cells),), points, dimension = mesh.cells.items(), mesh.points, mesh.dimension
    groups = {n: (kind, cells[test(*points[cells].mean(axis=1).T)]) for n, test in regions.items()}
    groups |= {name: next(iter(mesh.boundaries[side].items())) for name, side in boundaries.items()}
    tags = [np.full(len(nodes), tag) for tag, (_, nodes) in enumerate(groups.values(), 1)]
    meshio.Mesh(
        np.pad(points, [(0, 0), (0, 3 - dimension)]),
        list(groups.values()),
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
    problem = trrbml.heat_problem(**sections | {"data": columns, "time": {"tolerance": 1e-5}})
    outputs = trrbml.FullOrderModel(problem).outputs(PLANTED[name])
    noise = np.random.default_rng(1)
    for (column, scale, sigma), values in zip(logged, outputs.T, strict=True):
        columns[column] = noise.normal(values, sigma) / scale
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
        [(0.075, 15), (0.1, 20)],
        layers | {"cable": lambda x, y: (x < 0.01) & (abs(y - 0.055) < 0.005)},
        {"bottom": "bottom", "top": "top"},
    )
    t = np.arange(0, 43_201, 300.0)
    room = np.round(20 + np.sin(t / 9000), 2)
    write_log(folder, "floor", time=t, power=15.0 * ((t > 1800) & (t <= 21_600)), T_room=room)

    def heater(x, y, z):
        return (x < 5) & (y < 5) & (z > 7.5)

    write_grid(
        folder / "block" / "block.msh",
        [(15, 6), (15, 6), (10, 4)],
        {"steel": lambda *centre: ~heater(*centre), "heater": heater},
        {"cooled": "front"},
    )
    t = np.arange(0, 120.1, 1.0)
    write_log(folder, "block", time=t, duty=1.0 * ((t > 2) & (t <= 60)))


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else HERE)
