"""Small real experiments, against the script that an expert would write for their closed forms.

Each script reads the logs, fits the logarithms by SciPy's ``least_squares`` from the file's start,
and takes standard errors from the last Jacobian.
"""

import measure
import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.special import exp1

import trrbml


def fitted(residuals, start):
    found = least_squares(residuals, start)
    variance = 2 * found.cost / (len(found.fun) - len(start))
    return found.x, np.sqrt(variance * np.diag(np.linalg.inv(found.jac.T @ found.jac)))


def theis(folder):
    logs = [np.loadtxt(folder / f"piezometer_h{radius}.txt") for radius in (30, 90)]
    (minutes, heads), radii = np.vstack(logs).T, np.repeat([30, 90], list(map(len, logs)))

    def residuals(x):
        k, storage = np.exp(x)
        drawdown = exp1(radii**2 * storage / (4 * k * 60 * minutes)) / (4 * np.pi * k * 7)
        return 788 / 86400 * drawdown + heads

    return np.exp(fitted(residuals, np.log([3e-4, 3e-5]))[0])


def cauer_ladder(folder):
    times, volts = np.loadtxt(folder / "MOSFET_tim.txt", skiprows=2).T
    times, degrees = times[times >= 5e-4], 23.4 + (0.55843 - volts[times >= 5e-4]) / 2.3237e-3
    links = np.eye(4) - np.eye(4, k=1)

    def residuals(x):
        scaled = links * np.exp(-x[4:8] / 2)
        rates, modes = np.linalg.eigh(scaled.T * np.exp(-x[:4]) @ scaled)
        resistances = modes[0] ** 2 * np.exp(-x[4]) / rates
        return x[8] + resistances @ np.exp(-np.outer(rates, times)) - degrees

    x, _ = fitted(residuals, np.append(np.log([1, 2, 2, 0.5, 2e-3, 2e-2, 0.2, 10]), 15))
    return np.append(np.exp(x[:8]), x[8])


@pytest.mark.parametrize(
    ("name", "script"), [("pumping-test", theis), ("transistor", cauer_ladder)]
)
def test_against_a_closed_form(name, script, samples, record):
    folder, rounds = samples / "experiments", []
    for _ in range(9):
        found = []
        load = measure.seconds(lambda f: f.append(trrbml.load(folder / f"{name}.toml")), found)
        fit = measure.seconds(lambda f: f.append(trrbml.minimize(f[0])), found)
        errors = measure.seconds(getattr, found[1], "stderr")
        rounds.append((load, fit, errors, measure.seconds(script, folder)))
    assert found[1].x == pytest.approx(script(folder), rel=0.005)
    load, fit, errors, theirs = np.median(rounds, axis=0)
    detail = f"load {load:.3f} s, fit {fit:.3f} s, errors {errors:.3f} s; SciPy {theirs:.4f} s"
    record(f"{name}.toml", (load + fit + errors) / theirs, "x SciPy's time", detail, at_most=5)
    record(f"  {name}: errors", errors / fit, "x the fit", at_most=1)
