"""Random layered experiments with every linear feature, each with a twin in plain NumPy.

The twin shares no code and no formulation with the package. Each layer has nodes of its own, and
perfect contacts, ties and prescribed temperatures are constraints with Lagrange multipliers.
"""

import numpy as np
from scipy.linalg import lu_factor, lu_solve

END = 2.0
RANGE = {"min": 0.4, "max": 2.5}
WEIGHTS = {
    "planar": lambda r: 1 + 0 * r,
    "cylindrical": lambda r: 2 * np.pi * r,
    "spherical": lambda r: 4 * np.pi * r**2,
}
KNOTS = [0.0, 0.4, 1.3, END]


class Experiment:
    """Draws its sections, and beside each value a Python function that means the same."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.parameters, self.logs = {}, {"a": self._clock(9), "b": self._clock(14)}
        self.is_steady, self.symmetry = rng.random() < 0.3, str(rng.choice(list(WEIGHTS)))
        self.sections = {key: {} for key in ("regions", "boundaries", "nodes", "links", "sensors")}
        self.start = ("steady", lambda p: 0.0) if self.is_steady else self._value()
        self.layers = [self._layer(f"l{i}") for i in range(rng.integers(0, 4))]
        self.nodes = [self._node(f"n{i}", i) for i in range(rng.integers(not self.layers, 4))]
        self.ends = [self._end(side) for side in ("left", "right")] if self.layers else []
        self.contacts = [self._contact(i) for i in range(len(self.layers) - 1)]
        # The last node is held, and every other is linked to the next, so that all is determined.
        self.sink = self._signal()
        self.sections["nodes"][f"n{len(self.nodes)}"] = {"temperature": self.sink[0]}
        self.links = [self._link(f"n{i}", f"n{i + 1}") for i in range(len(self.nodes))]
        if self.layers:
            self.anchor = self._link("right", f"n{len(self.nodes)}")
        self.sensors = [self._sensor(f"s{i}") for i in range(4)]

    def stated(self, **time):
        mesh = {"layers": [layer["mesh"] for layer in self.layers], "start": 0.5}
        return self.sections | {
            "mesh": mesh | {"symmetry": self.symmetry} if self.layers else None,
            "constants": {"half": "1 / two", "two": 2},
            "parameters": self.parameters,
            "initial": {"temperature": self.start[0]},
            "data": [{"name": n, "file": log, "time": "t"} for n, log in self.logs.items()],
            "time": time,
        }

    def point(self):
        """Return random parameters by name, with an array for a history."""
        sizes = {name: len(KNOTS) if "knots" in p else None for name, p in self.parameters.items()}
        return {name: self.rng.uniform(0.5, 2, size) for name, size in sizes.items()}

    def outputs(self, p, steps):
        """Return the sensors' values at the steps 0 to K of implicit Euler."""
        dt, system = END / steps, _System(self, p)
        size, held = len(system.mass), system.constraints

        def factor(matrix):
            return lu_factor(np.block([[matrix, held.T], [held, np.zeros((len(held),) * 2)]]))

        state = system.initial
        if self.is_steady:
            state = lu_solve(factor(system.stiffness), np.r_[system.load(0), system.held(0)])[:size]
        stepping, rows = (
            factor(system.mass / dt + system.stiffness),
            [system.read(state, 0 * state, 0)],
        )
        lags = np.array([sensor["lag"](p) for sensor in self.sensors])
        for time in dt * np.arange(1, steps + 1):
            load = np.r_[system.load(time) + system.mass @ state / dt, system.held(time)]
            state, before = lu_solve(stepping, load)[:size], state
            seen = system.read(state, (state - before) / dt, time)
            rows.append((lags * rows[-1] + dt * seen) / (lags + dt))
        gains, offsets = ([sensor[key](p) for sensor in self.sensors] for key in ("gain", "offset"))
        return np.array(rows) * gains + offsets

    def misfit(self, outputs):
        times, total = np.linspace(0, END, len(outputs)), 0.0
        for column, sensor in zip(outputs.T, self.sensors, strict=True):
            at, values, sigma = sensor["readings"]
            total += np.nansum(((np.interp(at, times, column) - values) / sigma) ** 2)
        return total

    def _clock(self, rows):
        return {"t": np.r_[0, np.sort(self.rng.choice(39, rows - 2, replace=False) + 1) / 20, END]}

    def _column(self, values, log=None):
        log = log or str(self.rng.choice(list(self.logs)))
        table = self.logs[log]
        table[name := f"c{len(table)}"] = values(len(table["t"]))
        return {"column": name, "data": log}, table["t"], table[name]

    def _parameter(self):
        self.parameters[name := f"p{self.rng.integers(4)}"] = RANGE
        return name

    def _value(self):
        """Return a positive value as a file states it, and as a function of the parameters."""
        number, choice = round(self.rng.uniform(0.5, 2), 2), self.rng.integers(6)
        if choice < 2:
            return [number, f"two * {number} * half"][choice], lambda p: number
        a, b = self._parameter(), self._parameter() if choice > 3 else None
        return [
            (a, lambda p: p[a]),
            (f"{number} / {a}", lambda p: number / p[a]),
            (f"sqrt({a} + {b})", lambda p: (p[a] + p[b]) ** 0.5),
            (f"-{a} * (exp(-{b}) - two)", lambda p: p[a] * (2 - np.exp(-p[b]))),
        ][choice - 2]

    def _signal(self):
        (text, value), choice = self._value(), self.rng.integers(5)
        if choice == 0:
            return text, lambda p, t: value(p)
        if choice == 1:
            key, times, values = self._column(lambda rows: self.rng.uniform(0, 3, rows))
            return key | {"scale": text}, lambda p, t: value(p) * np.interp(t, times, values)
        if choice == 2:
            return (
                f"({text}) * sin(3 * t) + min(t, 1)",
                lambda p, t: value(p) * np.sin(3 * t) + min(t, 1),
            )
        if choice == 3:
            table = {"t": [0, 0, 0.5, 0.5, 1.5], "values": [1, text, text, 0, 2], "scale": "two"}
            return (
                table,
                lambda p, t: (
                    2 * (1 if t <= 0 else value(p) if t < 0.5 + 1e-9 else 2 * min(t - 0.5, 1))
                ),
            )
        self.parameters["q"] = RANGE | {"knots": KNOTS, "smoothing": 0}
        return f"q * ({text}) - half", lambda p, t: np.interp(t, KNOTS, p["q"]) * value(p) - 0.5

    def _state(self, section, name, always=(), **optional):
        """Draw some keys of an entry, and return the functions of all, with zero for the others."""
        entry, functions = self.sections[section].setdefault(name, {}), {}
        for key, draw in optional.items():
            functions[key] = lambda *arguments: 0.0
            if key in always or self.rng.random() < 0.4:
                entry[key], functions[key] = draw()
        return functions

    def _initial(self, section, name):
        if self.is_steady or self.rng.random() < 0.5:
            return self.start[1]
        self.sections[section][name]["initial"], function = self._value()
        return function

    def _layer(self, name):
        values = dict.fromkeys(always := ("conductivity", "capacity"), self._value)
        layer = self._state(
            "regions", name, always, **values, source=self._signal, power=self._signal
        )
        mesh = {
            "name": name,
            "thickness": self.rng.uniform(0.2, 0.5),
            "cells": self.rng.integers(2, 5),
        }
        return layer | {"mesh": mesh, "initial": self._initial("regions", name)}

    def _node(self, name, index):
        always = ["capacity"] * (index == 0)
        node = self._state("nodes", name, always, capacity=self._value, power=self._signal)
        return node | {"initial": self._initial("nodes", name)}

    def _link(self, first, second, perfect=False):
        text, function = (np.inf, None) if perfect else self._value()
        between = self.rng.permutation([first, second])
        self.sections["links"][f"k{len(self.sections['links'])}"] = {
            "between": between,
            "conductance": text,
        }
        return function

    def _contact(self, index):
        if self.rng.random() < 0.4:
            return None
        return self._link(f"l{index}", f"l{index + 1}", perfect=self.rng.random() < 0.2)

    def _end(self, side):
        if self.rng.random() < 0.25:
            return self._state("boundaries", side, ["temperature"], temperature=self._signal)
        end = self._state("boundaries", side, flux=self._signal, power=self._signal)
        end["film"], end["ambient"] = (lambda p: 0.0), (lambda p, t: 0.0)
        if self.rng.random() < 0.3:
            (film, end["film"]), (ambient, end["ambient"]) = self._value(), self._signal()
            self.sections["boundaries"][side]["convection"] = {
                "coefficient": film,
                "ambient": ambient,
            }
        if self.rng.random() < 0.7:
            end["node"] = self.rng.integers(len(self.nodes) + 1)
            end["link"] = self._link(side, f"n{end['node']}", perfect=self.rng.random() < 0.5)
        return end

    def _sensor(self, name):
        rng = self.rng
        sensor = self._state("sensors", name, gain=self._value, offset=self._value, lag=self._value)
        entry = self.sections["sensors"][name]
        sensor["gain"] = sensor["gain"] if "gain" in entry else lambda p: 1.0
        kind = rng.choice(["node", "at", "mean", "flux"] if self.layers else ["node"])
        index = rng.integers({"node": len(self.nodes) + 1, "flux": 2}.get(kind, len(self.layers)))
        share, edges = rng.uniform(0.02, 0.98), self.edges()
        entry[str(kind)] = {
            "node": lambda: f"n{index}",
            "at": lambda: [edges[index] + share * (edges[index + 1] - edges[index])],
            "mean": lambda: f"l{index}",
            "flux": lambda: ("left", "right")[index],
        }[kind]()
        key, times, values = self._column(
            lambda n: np.where(rng.random(n) < 0.1, np.nan, rng.random(n))
        )
        entry.update(key, sigma=(sigma := 0.5))
        if rng.random() < 0.5:
            entry["sigma"], _, sigma = self._column(lambda n: rng.uniform(0.3, 1, n), key["data"])
        return sensor | {"place": (kind, index, share), "readings": (times, values, sigma)}

    def edges(self):
        return np.cumsum([0.5, *(layer["mesh"]["thickness"] for layer in self.layers)])


class _System:
    """The dense equations of an experiment at the parameters ``p``."""

    def __init__(self, experiment, p):
        self.e, self.p, edges = experiment, p, experiment.edges()
        counts = [layer["mesh"]["cells"] + 1 for layer in experiment.layers]
        self.firsts = np.cumsum([0, *counts])
        self.unit = unit = np.eye(sum(counts) + len(experiment.nodes) + 1)
        self.lumped, self.faces = unit[sum(counts) :], [unit[0], unit[sum(counts) - 1]]
        self.areas = WEIGHTS[experiment.symmetry](edges)
        self.mass, self.stiffness, self.initial = 0 * unit, 0 * unit, 0 * unit[0]
        self.volumes = [self._layer(i, *edges[i : i + 2]) for i in range(len(counts))]
        self.body = self.mass.copy(), self.stiffness.copy()
        self.rules = [(self.lumped[-1], experiment.sink[1])]
        self.initial[-1] = experiment.sink[1](p, 0)
        for i, (node, link) in enumerate(zip(experiment.nodes, experiment.links, strict=True)):
            self.mass += node["capacity"](p) * np.diag(self.lumped[i])
            self.initial += node["initial"](p) * self.lumped[i]
            self._join(self.lumped[i] - self.lumped[i + 1], link, 1)
        for i, contact in enumerate(experiment.contacts, start=1):
            self._join(unit[self.firsts[i] - 1] - unit[self.firsts[i]], contact, self.areas[i])
        for end, face, area in zip(experiment.ends, self.faces, self.areas[[0, -1]], strict=False):
            if "temperature" in end:
                self.rules.append((face, end["temperature"]))
                continue
            self._join(face, end["film"], area)
            if "node" in end:
                self._join(face - self.lumped[end["node"]], end["link"], area)
        if experiment.layers:
            self._join(self.faces[1] - self.lumped[-1], experiment.anchor, self.areas[-1])
        self.constraints = np.array([row for row, _ in self.rules])

    def _layer(self, index, low, high):
        layer, first = self.e.layers[index], self.firsts[index]
        x, volume = np.linspace(low, high, layer["mesh"]["cells"] + 1), 0 * self.initial
        points, weights = np.polynomial.legendre.leggauss(3)
        shapes, h = np.array([1 - points, 1 + points]) / 2, x[1] - x[0]
        for cell in range(len(x) - 1):
            w = weights * h / 2 * WEIGHTS[self.e.symmetry](x[cell : cell + 2] @ shapes)
            at = slice(first + cell, first + cell + 2)
            self.mass[at, at] += layer["capacity"](self.p) * (shapes * w) @ shapes.T
            slopes = np.array([[1, -1], [-1, 1]]) / h**2
            self.stiffness[at, at] += layer["conductivity"](self.p) * w.sum() * slopes
            volume[at] += shapes @ w
        self.initial[first : first + len(x)] = layer["initial"](self.p)
        return volume

    def _join(self, difference, conductance, area):
        if conductance is None:
            self.rules.append((difference, lambda p, t: 0.0))
        else:
            self.stiffness += conductance(self.p) * area * np.outer(difference, difference)

    def held(self, t):
        return [value(self.p, t) for _, value in self.rules]

    def _within(self, t):
        pairs = zip(self.e.layers, self.volumes, strict=True)
        loads = [v * (a["source"](self.p, t) + a["power"](self.p, t) / v.sum()) for a, v in pairs]
        return sum(loads, 0 * self.initial)

    def _inflow(self, end, area, t):
        if "temperature" in end:
            return 0.0
        film = end["film"](self.p) * end["ambient"](self.p, t)
        return area * (end["flux"](self.p, t) + film) + end["power"](self.p, t)

    def load(self, t):
        load = (
            self._within(t)
            + [*(node["power"](self.p, t) for node in self.e.nodes), 0] @ self.lumped
        )
        for end, face, area in zip(self.e.ends, self.faces, self.areas[[0, -1]], strict=False):
            load += face * self._inflow(end, area, t)
        return load

    def read(self, state, rate, t):
        return np.array([self._read(*sensor["place"], state, rate, t) for sensor in self.e.sensors])

    def _read(self, kind, index, share, state, rate, t):
        if kind == "node":
            return self.lumped[index] @ state
        if kind == "mean":
            return self.volumes[index] @ state / self.volumes[index].sum()
        if kind == "at":
            values = state[self.firsts[index] : self.firsts[index + 1]]
            return np.interp(share, np.linspace(0, 1, len(values)), values)
        end, face, area = self.e.ends[index], self.faces[index], self.areas[-index]
        if t > 0 or "temperature" in end or end.get("link", 0) is None:
            return face @ (self.body[0] @ rate + self.body[1] @ state - self._within(t)) / area
        # Before the first step nothing has a rate, so this is what the conditions put in.
        flux = self._inflow(end, area, t) / area - end["film"](self.p) * face @ state
        if "node" in end:
            flux += end["link"](self.p) * (self.lumped[end["node"]] - face) @ state
        return flux + index * self.e.anchor(self.p) * (self.lumped[-1] - face) @ state
