"""Fits random layered bodies, and holds each result to SciPy on a dense twin.

`make sweep` runs this file on some hundred bodies, and the tests run a few.
"""

import argparse
import sys
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import least_squares

import trrbml

STEPS = 120
MOST_REDUCED_EVALUATIONS = 400
MOST_GAIN = 0.1
"""SciPy may lower the misfit by this much, in units of one reading's variance."""
HUBER = 1.345


class Body:
    """One to three layers between two fluids, with a heater and a few noisy thermometers."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        count = rng.integers(1, 4)
        self.thickness, self.cells = rng.uniform(0.01, 0.06, count), rng.integers(6, 16, count)
        self.truth = {f"k{i}": 10 ** rng.uniform(-1.5, 1.7) for i in range(count)}
        self.truth |= {f"c{i}": 10 ** rng.uniform(5.5, 6.7) for i in range(count)}
        self.truth |= {side: 10 ** rng.uniform(0.3, 2.5) for side in ("hl", "hr")}
        k, c = (np.array([self.truth[f"{p}{i}"] for i in range(count)]) for p in "kc")
        resistance = np.sum(self.thickness / k) / 3 + 1 / (self.truth["hl"] + self.truth["hr"])
        self.dt = float(resistance * (c @ self.thickness) * rng.uniform(1, 8) / STEPS)
        phase = np.linspace(0, 1, STEPS + 1)
        self.inputs = {
            "left": 20 + 15 * (1 - np.cos(rng.uniform(4, 15) * phase)),
            "right": 15 + 3 * np.sin(rng.uniform(4, 25) * phase),
            "power": 1.0 * (np.sin(rng.uniform(5, 20) * phase) > 0.2),
        }
        self.truth["q"] = float(rng.choice([0, 1, 1]) * 10 * (self.truth["hl"] + 1 / resistance))
        self.places = np.sort(rng.uniform(0, self.thickness.sum(), rng.integers(2, 5)))
        self.sigma = 10 ** rng.uniform(-2, -0.7)
        self.loss = str(rng.choice(["squares", "squares", "huber", "soft-l1"]))
        self.readings = self.outputs(self.truth)
        self.readings += self.sigma * rng.standard_normal(self.readings.shape)
        if self.loss != "squares":
            self.readings += 50 * self.sigma * (rng.random(self.readings.shape) < 0.03)
        unknown = [name for name in self.truth if rng.random() < 0.8] or ["k0"]
        self.kind = str(rng.choice(["plain", "wide", "no start", "bounds", "corner"]))
        self.ranges = {name: self._range(name) for name in unknown}

    def _range(self, name):
        rng, value = self.rng, self.truth[name] or 100.0
        low, high = value / 10 ** rng.uniform(0.2, 2), value * 10 ** rng.uniform(0.2, 2)
        low = 0.0 if name == "q" else low
        if self.kind in ("wide", "no start"):
            high = value * 10 ** rng.uniform(1, 30)
            low = float(rng.choice([0.0, 0.0, -high if name == "q" else value**2 / high]))
            start = {"start": value * 10 ** rng.uniform(-1, 1)} if self.kind == "wide" else {}
            return {"min": low, "max": high} | start
        if self.kind == "bounds" and rng.random() < 0.3:  # The truth lies outside.
            low, high = (1.2 * value, 2 * high) if rng.random() < 0.5 else (low / 2, value / 1.2)
        start = {"start": float(rng.choice([low, high]))} if self.kind == "corner" else {}
        return {"min": low, "max": high} | start

    def outputs(self, values):
        """Linear elements and implicit Euler, in dense matrices."""
        lengths = np.repeat(self.thickness / self.cells, self.cells)
        layers = range(len(self.cells))
        k, c = (np.repeat([values[f"{p}{i}"] for i in layers], self.cells) for p in "kc")
        size = len(lengths) + 1
        ends = np.eye(size)[:-1], np.eye(size)[1:]
        jump, mean = ends[1] - ends[0], ends[1] + ends[0]
        stiffness = jump.T * (k / lengths) @ jump
        mass = (mean.T * (c * lengths / 4) @ mean + jump.T * (c * lengths / 12) @ jump) / self.dt
        stiffness[0, 0] += values["hl"]
        stiffness[-1, -1] += values["hr"]
        inverse = np.linalg.inv(mass + stiffness)
        left = values["hl"] * (self.inputs["left"] - 20) + values["q"] * self.inputs["power"]
        right = values["hr"] * (self.inputs["right"] - 20)
        states = np.outer(left, inverse[0]) + np.outer(right, inverse[-1])
        states[0], carried = 0, inverse @ mass
        for step in range(2, STEPS + 1):
            states[step] += carried @ states[step - 1]
        nodes = np.r_[0, np.cumsum(lengths)]
        observe = np.array([np.interp(self.places, nodes, unit) for unit in np.eye(size)])
        return 20 + states @ observe

    def problem(self):
        def value(name):
            return name if name in self.ranges else self.truth[name]

        def side(name, coefficient):
            return {"convection": {"coefficient": value(coefficient), "ambient": {"column": name}}}

        layers = list(enumerate(zip(self.thickness, self.cells, strict=True)))
        columns = {f"s{i}": column for i, column in enumerate(self.readings.T)}
        return trrbml.heat_problem(
            mesh={
                "layers": [{"name": f"L{i}", "thickness": d, "cells": n} for i, (d, n) in layers]
            },
            data={"t": self.dt * np.arange(STEPS + 1)} | self.inputs | columns,
            parameters=self.ranges,
            regions={
                f"L{i}": {"conductivity": value(f"k{i}"), "capacity": value(f"c{i}")}
                for i, _ in layers
            },
            boundaries={
                "left": side("left", "hl") | {"flux": {"column": "power", "scale": value("q")}},
                "right": side("right", "hr"),
            },
            initial={"temperature": 20},
            sensors={
                name: {"at": [x], "column": name, "sigma": self.sigma}
                for name, x in zip(columns, self.places, strict=True)
            },
            fit={"loss": self.loss},
        )

    def scipy_fit(self, start, most_steps=60):
        """Return the twin's misfit at ``start``, and where SciPy gets from there."""
        low, high = (np.array([r[key] for r in self.ranges.values()]) for key in ("min", "max"))
        sizes = np.array([self.truth[name] or 100.0 for name in self.ranges])
        # The twin loses its digits at a contrast of 1e6, which is as good as infinite.
        high = np.minimum(high, np.maximum(1e5 * sizes, start))
        low = np.maximum(low, np.minimum(-1e5 * sizes, start))
        knees = np.where(low < 0, sizes, 1e-3 * sizes)

        def residuals(x):
            values = self.truth | dict(zip(self.ranges, knees * np.sinh(x), strict=True))
            return (self.outputs(values) - self.readings).ravel() / self.sigma

        x, *bounds = (np.arcsinh(mu / knees) for mu in (start, low, high))
        loss = {"squares": "linear", "soft-l1": "soft_l1"}.get(self.loss, self.loss)
        fit = partial(least_squares, residuals, x, "3-point", bounds, loss=loss, f_scale=HUBER)
        return 2 * fit(max_nfev=1).cost, 2 * fit(max_nfev=most_steps, xtol=1e-10).cost


@dataclass
class Outcome:
    result: trrbml.Result
    gain: float
    """What SciPy gains from the result, in units of one reading's variance."""
    faults: list


def judge(body, method="auto"):
    result = trrbml.minimize(body.problem(), method=method)
    here, polished = body.scipy_fit(result.x)
    gain = (here - polished) / max(polished / body.readings.size, 1)
    checks = {
        "not certified": not result.certified,
        "false certificate": result.certified and gain > MOST_GAIN,
        "misfit differs from the twin's": abs(result.fun - here) > 1e-4 * here,
        "straggler": method == "auto" and result.evaluations["rb"] > MOST_REDUCED_EVALUATIONS,
    }
    return Outcome(result, gain, [fault for fault, found in checks.items() if found])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--bodies", type=int, default=400)
    parser.add_argument("--method", default="auto")
    arguments = parser.parse_args()
    failed, counts, gains, elsewhere = 0, [], [], 0
    for seed in range(arguments.first, arguments.first + arguments.bodies):
        body = Body(seed)
        outcome = judge(body, arguments.method)
        result = outcome.result
        counts.append([result.evaluations["fom"], result.evaluations["rb"]])
        gains.append(outcome.gain)
        inside = [np.clip(body.truth[n], r["min"], r["max"]) for n, r in body.ranges.items()]
        elsewhere += result.fun > 1.05 * body.scipy_fit(np.array(inside), 20)[1]
        if outcome.faults:
            failed += 1
            print(
                f"seed {seed} ({body.kind}, {body.loss}): {', '.join(outcome.faults)}; misfit "
                f"{result.fun:.6g}, gain {outcome.gain:.2g}, {result.evaluations}",
                flush=True,
            )
    for name, column in zip(("full", "reduced"), np.transpose(counts), strict=True):
        print(f"{name} evaluations: median {np.median(column):g}, most {column.max()}")
    print(f"SciPy gains at most {max(gains):.2g} from a result")
    print(f"{elsewhere} ended in a local minimum above the one near the truth")
    print(f"{arguments.bodies - failed} passed, {failed} failed")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
