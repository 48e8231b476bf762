"""Problem files of a chosen size, with noisy logs of planted values."""

import numpy as np

import trrbml

WALL = {"k": 0.7, "h": 12.0}
MONOBLOCK = {"k": 130.0, "h": 7e4}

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


def _written(folder, text, inputs, points, planted):
    file, names = folder / "job.toml", [f"T{index}" for index in range(len(points))]
    text += "".join(f"sensors.{n}.at = {x}\n" for n, x in zip(names, points, strict=True))
    file.write_text(text)
    _write_log(folder, inputs)
    exact = trrbml.FullOrderModel(trrbml.load(file)).outputs(planted)
    noise = np.random.default_rng(0).normal(0, 0.02, (2, *exact.shape))
    for row in range(1, len(exact)):  # A memory under white noise is the dearest to assess.
        noise[0, row] = 0.9 * noise[0, row - 1] + 0.44 * noise[0, row]
    readings = (exact + noise.sum(axis=0)).round(3)
    _write_log(folder, inputs | dict(zip(names, readings.T, strict=True)))
    file.write_text(text + "".join(f'sensors.{name}.column = "{name}"\n' for name in names))
    return file


def _write_log(folder, columns):
    rows = zip(*(column.astype(str).tolist() for column in columns.values()), strict=True)
    (folder / "log.csv").write_text("".join(",".join(row) + "\n" for row in [columns, *rows]))
