"""Problem files of a chosen size, with noisy logs of planted values."""

from itertools import permutations

import meshio
import numpy as np

import trrbml

WALL = {"k": 0.7, "h": 12.0}
MONOBLOCK = {"k": 130.0, "h": 7e4}
CUBE = {"outer": 0.3, "inner": 0.08, "film": 0.6}

_WALL = """
mesh.layers = [{{ name = "brick", thickness = 0.3, cells = {cells} }}]
data = {{ file = "log.csv", time = "time" }}
parameters = {{ k = {{ min = 0.1, max = 5 }}, h = {{ min = 1, max = 50 }} }}
regions.brick = {{ conductivity = "k", capacity = 1e6 }}
boundaries.left.temperature = 20
boundaries.right.convection = {{ coefficient = "h", ambient = {{ column = "air" }} }}
initial.temperature = "steady"
"""
_MONOBLOCK = """
mesh = {{ file = '{folder}/mesh_cells.xdmf', boundary_file = '{folder}/mesh_facets.xdmf' }}
data = {{ file = "log.csv", time = "time" }}
parameters = {{ k = {{ min = 50, max = 250 }}, h = {{ min = 2e4, max = 2e5 }} }}
regions.6 = {{ conductivity = "k", capacity = 2.7e6 }}
regions.7 = {{ conductivity = 380, capacity = 3.5e6 }}
regions.8 = {{ conductivity = 320, capacity = 3.4e6 }}
boundaries.9.flux = {{ column = "load" }}
boundaries.10.convection = {{ coefficient = "h", ambient = 323 }}
initial.temperature = 323
"""
_CUBE = """
mesh.file = "cube.msh"
data = { file = "log.csv", time = "time" }
parameters.outer = { min = 0.02, max = 2 }
parameters.inner = { min = 0.02, max = 2 }
parameters.film = { min = 0.02, max = 2 }
regions.outer = { conductivity = "outer", capacity = 1 }
regions.inner = { conductivity = "inner", capacity = 1 }
regions.heater = { conductivity = "outer", capacity = 1, source = { column = "on", scale = 100 } }
boundaries.skin.convection = { coefficient = "film", ambient = 0 }
initial.temperature = 0
"""


def cube(folder, side):
    """The cube of ``cases``, with side**3 nodes in a Gmsh file, and 500 steps."""
    axis, numbers = np.linspace(0, 1, side), np.arange(side**3).reshape((side,) * 3)
    points = np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), axis=-1).reshape(-1, 3)
    strides = np.array([side**2, side, 1])

    def simplices(corners, steps):
        """Cut each box into the simplices that share its diagonal."""
        paths = [np.cumsum([0, *order]) for order in permutations(steps)]
        return (corners.reshape(-1, 1, 1) + paths).reshape(-1, len(steps) + 1)

    cells = simplices(numbers[:-1, :-1, :-1], strides)
    sides = [
        (numbers.take(end, i)[:-1, :-1], np.delete(strides, i)) for i in range(3) for end in (0, -1)
    ]
    facets, centres = np.vstack([simplices(*each) for each in sides]), points[cells].mean(axis=1)
    inner, heater = (
        np.linalg.norm(centres - at, axis=1) < r for at, r in ((0.55, 0.3), (0.2, 0.12))
    )
    tags = [1 + inner + 2 * heater, np.full(len(facets), 4)]
    mesh = meshio.Mesh(
        points,
        [("tetra", cells), ("triangle", facets)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"outer": [1, 3], "inner": [2, 3], "heater": [3, 3], "skin": [4, 2]},
    )
    mesh.write(folder / "cube.msh", file_format="gmsh22", binary=True)
    switches = np.random.default_rng(1).random(501) < 0.08
    inputs = {"time": 0.02 * np.arange(501), "on": 1.0 - np.cumsum(switches) % 2}
    places = [[0.2, 0.3, 0.2], [0.5, 0.5, 0.5], [0.9, 0.2, 0.4], [0.8, 0.85, 0.8]]
    return _written(folder, _CUBE, inputs, places, CUBE, noise=0.005)


def wall(folder, rows, cells, sensors, gusts=0.0):
    """A week of weather on a wall, logged with dates. The model takes a step for each row."""
    seconds = np.arange(rows) * (600_000 // rows)
    air = 5 + 6 * np.sin(2 * np.pi * seconds / 86400) + 3 * np.sin(seconds / 5e4)
    air += np.random.default_rng(1).normal(0, gusts, rows)
    inputs = {"time": np.datetime64("2024-03-01T00:00:00") + seconds, "air": air.round(4)}
    points = [[x] for x in np.linspace(0.3, 0.02, sensors).tolist()]
    return _written(folder, _WALL.format(cells=cells), inputs, points, WALL)


def monoblock(folder, samples, steps):
    """A pulse of heat on the 3D sample."""
    seconds = np.linspace(0, 6, steps + 1)
    inputs = {"time": seconds, "load": 5e6 * (seconds < 4)}
    points = [[-0.005, 0.012, 0.001], [-0.007, 0.0, 0.002]]
    text = _MONOBLOCK.format(folder=samples / "meshes" / "monoblock")
    return _written(folder, text, inputs, points, MONOBLOCK)


def _written(folder, text, inputs, points, planted, noise=0.02):
    file, names = folder / "job.toml", [f"T{index}" for index in range(len(points))]
    text += "".join(f"sensors.{n}.at = {x}\n" for n, x in zip(names, points, strict=True))
    file.write_text(text)
    _write_log(folder, inputs)
    exact = trrbml.FullOrderModel(trrbml.load(file)).outputs(planted)
    noise = np.random.default_rng(0).normal(0, noise, (2, *exact.shape))
    for row in range(1, len(exact)):  # A memory under white noise is the dearest to assess.
        noise[0, row] = 0.9 * noise[0, row - 1] + 0.44 * noise[0, row]
    readings = (exact + noise.sum(axis=0)).round(4)
    _write_log(folder, inputs | dict(zip(names, readings.T, strict=True)))
    file.write_text(text + "".join(f'sensors.{name}.column = "{name}"\n' for name in names))
    return file


def _write_log(folder, columns):
    rows = zip(*(column.astype(str).tolist() for column in columns.values()), strict=True)
    (folder / "log.csv").write_text("".join(",".join(row) + "\n" for row in [columns, *rows]))
