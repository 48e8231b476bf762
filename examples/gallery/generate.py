"""Write the gallery's simulated logs and its pictures: python examples/gallery/generate.py

Each log is its problem's own model at the planted values, on finer grids, plus noise.
"""

import tomllib
from pathlib import Path

import numpy as np

import trrbml

HERE = Path(__file__).parent
PLANTED = {
    "laser-flash": {"a": 4.2e-6, "Q": 1.2e4, "h": 300.0, "baseline": 0.12},
    "wall": {"k": 0.62, "rho_c": 1.4e6},
    "borehole": {"k": 2.4, "Rb": 0.11, "C": 2e4, "T0": 11.3},
    "battery": {"k_r": 0.9, "k_z": 28.0, "rho_c": 2.5e6, "h": 60.0},
    "transistor": {"R1": 0.35, "R2": 0.9, "R3": 1.4, "C1": 4e-3, "C2": 0.06, "C3": 2.5},
    "surface-flux": {},
    "quench": {"h_liquid": 350.0, "h_onset": 700.0, "h_peak": 4200.0, "h_film": 250.0},
    "streambed": {"seepage": 0.35, "k": 1.7},
}
FLUX = "3e5 * exp(-((t - 18) / 6) ** 2) + 1.5e5 * exp(-((t - 38) / 4) ** 2)"
"""The flux that its entry recovers."""


def simulated(name, logs, noise, at=None, **changes):
    """Return each sensor's noisy readings at the times ``at``, or at those of the first log."""
    sections = tomllib.loads((HERE / f"{name}.toml").read_text(encoding="utf-8")) | changes
    for sensor in sections["sensors"].values():
        for key in ("column", "data", "sigma"):
            sensor.pop(key, None)
    at = next(iter(logs.values()))["t"] if at is None else at
    sections["data"] = [{"name": key, "file": log, "time": "t"} for key, log in logs.items()]
    step = np.diff(at).min()
    sections["time"] = {"start": 0, "step": step, "tolerance": 1e-4 if name == "battery" else 1e-5}
    outputs = trrbml.FullOrderModel(trrbml.heat_problem(**sections)).outputs(PLANTED[name])
    return np.random.default_rng(1).normal(outputs[np.rint(at / step).astype(int)].T, noise)


def write(path, **columns):
    texts = [[f"{x:.6g}" for x in c] if c.dtype.kind == "f" else c for c in columns.values()]
    lines = ["# Simulated data", ",".join(columns), *map(",".join, zip(*texts, strict=True)), ""]
    path.write_text("\n".join(lines), encoding="utf-8")


def write_wall(folder):
    def dates(seconds):
        return (np.datetime64("2025-01-13T18:00") + (seconds // 60).astype(int)).astype(str)

    inner, outer, day = np.arange(0, 345_601, 1200.0), np.arange(0, 345_601, 3600.0), 86_400
    warm = np.round(18.5 + np.sin(2 * np.pi * inner / day) + 0.4 * np.sin(inner / 9e3), 2)
    cold = np.round(3 - 4 * np.sin(2 * np.pi * outer / day) - 3 * np.sin(outer / 9e4), 1)
    logs = {"indoors": {"t": inner, "surface": warm}, "outdoors": {"t": outer, "surface": cold}}
    sigma = np.where(inner % day < day / 2, 0.5, 1.5)  # The room is quieter at night.
    (flux,) = simulated("wall", logs, sigma).round(2)
    write(folder / "wall-indoors.csv", date=dates(inner), surface=warm, flux=flux, flux_sigma=sigma)
    write(folder / "wall-outdoors.csv", date=dates(outer), surface=cold)


def write_logs(folder):
    t = np.arange(0, 801, 4.0) / 1e3
    (volts,) = simulated("laser-flash", {"log": {"t": t}}, 0.008).round(4)
    write(folder / "laser-flash.csv", ms=1e3 * t, volts=volts)

    write_wall(folder)

    t = np.arange(0, 60.1, 0.25) * 3600
    watts = np.round(6000 + 150 * np.sin(t / 13_750)) * ((t > 3600) & (t <= 172_800))
    (fluid,) = simulated("borehole", {"log": {"t": t, "watts": watts}}, 0.04).round(2)
    write(folder / "borehole.csv", hours=t / 3600, watts=watts, fluid=fluid)

    t = np.arange(0, 1801, 15.0)
    core, side, foot = simulated("battery", {"log": {"t": t}}, 0.04).round(2)
    write(folder / "battery.csv", seconds=t, core=core, side=side, foot=foot)

    t = np.unique(np.geomspace(1, 2e5, 240).round()) / 1e4
    (volts,) = simulated("transistor", {"log": {"t": t}}, 2e-4).round(5)
    write(folder / "transistor.csv", seconds=t, volts=volts)

    t, known = np.arange(0, 60.1, 0.25), {"parameters": {}, "boundaries": {"left": {"flux": FLUX}}}
    (inside,) = simulated("surface-flux", {"log": {"t": t}}, 0.3, **known).round(2)
    write(folder / "surface-flux.csv", seconds=t, T=inside)

    t = np.arange(0, 60.1, 0.2)
    (centre,) = simulated("quench", {"log": {"t": t}}, 0.5).round(1)
    write(folder / "quench.csv", seconds=t, centre=centre)

    t = np.arange(0, 96.1, 0.5) * 3600
    stream = np.round(15 + (2.5 + np.sin(t / 7e4)) * np.sin(2 * np.pi * t / 86_400), 2)
    beds = simulated("streambed", {"log": {"t": t, "stream": stream}}, 0.03).round(2)
    names = dict(zip(("shallow", "middle", "deep"), beds, strict=True))
    write(folder / "streambed.csv", hours=t / 3600, stream=stream, **names)


def draw(name, path):
    from matplotlib.figure import Figure

    result = trrbml.minimize(trrbml.load(HERE / f"{name}.toml"))
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[4 if name == "battery" else 1, 1])
    trrbml.plot.sensors(result, ax=left)
    if name == "surface-flux":
        trrbml.plot.history(result, ax=right)
    elif name == "battery":
        trrbml.plot.field(result, time=900, ax=right)
    else:
        trrbml.plot.residuals(result, ax=right)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    write_logs(HERE)
    for name in PLANTED:
        draw(name, HERE.parents[1] / "docs" / "images" / f"gallery-{name}.png")
