"""A heat model and its measurements as a Problem, whose unknowns are the free nodes."""

import copy
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from trrbml.errors import InputError
from trrbml.fem import soundness
from trrbml.fem.balance import Balance, Matrices
from trrbml.fem.profiles import Grid
from trrbml.fem.sensors import Observation
from trrbml.fem.statement import Boundary, Column, HeatModel, Region, Series
from trrbml.fem.sums import VectorSum
from trrbml.fem.surface import Surface
from trrbml.problem.coefficients import Product, Weights
from trrbml.problem.objective import Channel, Readings
from trrbml.problem.parameters import Box
from trrbml.problem.problem import Outputs, Problem, Steady
from trrbml.problem.terms import Semidefinite, VectorTerms
from trrbml.problem.trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class Experiment:
    """The times of a run, what drove it and what was measured."""

    grid: Grid
    inputs: Mapping[Column, Series]
    channels: Sequence[Channel]
    """One for each of the model's sensors, in their order."""
    skipped: Mapping[str, Series]
    date: str | None = None
    loss: str = "squares"
    loss_scale: float | None = None


class MeshProblem(Problem):
    """A problem that knows its mesh. States are changes from a reference: see `temperatures`."""

    objective: Readings

    def __init__(
        self,
        model: HeatModel,
        experiment: Experiment,
        title: str = "",
        warnings: Sequence[str] = (),
    ) -> None:
        self.mesh = model.mesh
        self.title = title
        """The problem file's name, if there is one."""
        self.date = experiment.date
        """The date of time zero in ISO form, if the log has dates."""
        self.sensor_kinds = {
            name: "temperature" if sensor.flux is None else "flux"
            for name, sensor in model.sensors.items()
        }
        self.skipped = dict(experiment.skipped)
        """For each sensor, the times and values of the readings that `skip` leaves out."""
        self._inputs, self._grid = dict(experiment.inputs), experiment.grid
        self._reference = _reference(model, experiment)
        balance, observation, more = _assembled(model, self._reference)
        self.warnings = (*warnings, *more)
        self._free, self._held = balance.free, balance.held
        self._prescribed = balance.prescribed

        sources, direct = VectorSum(len(balance.free)), observation.direct
        for coefficient, vector, profile in balance.loads:
            sources.add(coefficient, [(Product(), profile)], vector[balance.free])
        mass, stiffness = (
            balance.eliminated([(c, m[balance.free]) for c, m in terms], sources, -1, rate)
            for terms, rate in ((balance.mass, True), (balance.stiffness, False))
        )
        state = balance.eliminated(observation.state.terms(), direct, 1, rate=False)
        rate = balance.eliminated(observation.rate.terms(), direct, 1, rate=True)
        loads, offsets = sources.terms(), direct.terms()
        self._profiles = [term[2] for term in loads], [term[2] for term in offsets]
        driving, seen = self._sampled(self._grid, "[time] step")

        size = len(balance.free)
        objective = Readings(
            tuple(
                replace(channel, offset=self._reference if kind == "temperature" else 0.0)
                for channel, kind in zip(
                    experiment.channels, self.sensor_kinds.values(), strict=True
                )
            ),
            state or [(Product(), sp.csr_array((len(model.sensors), size)))],
            rate,
            [(c, vector, b) for (c, vector, _), b in zip(offsets, seen, strict=True)],
            self._grid.start,
            experiment.loss,
            experiment.loss_scale,
        )
        super().__init__(
            model.parameters,
            _semidefinite(mass, size),
            _semidefinite(stiffness, size),
            [(c, vector, b[1:]) for (c, vector, _), b in zip(loads, driving, strict=True)],
            dt=self._grid.dt,
            steps=self._grid.steps,
            initial=Steady(driving[:, 0]) if model.initial is None else None,
            objective=objective,
        )

    def temperatures(self, trajectory: Trajectory, step: int, mu: Any) -> np.ndarray:
        """The temperature at every point of the mesh, from the solution for the parameters mu."""
        if trajectory.shape != (self.steps + 1, self.size):
            raise InputError(f"trajectory: has the shape {trajectory.shape} of another problem")
        field = np.full(len(self.mesh.points), self._reference)
        field[self._free] += trajectory[operator.index(step)]
        weights = Weights([("temperature", term[0]) for term in self._prescribed], self.box)
        scales = weights.values(self.box.point("mu", mu))
        step %= self.steps + 1
        # A grid of one step, which ends at the wanted time.
        leap = Grid(self._grid.start, step * self.dt, min(step, 1))
        scales *= leap.sample([term[2] for term in self._prescribed], self._inputs)[:, -1]
        field[self._held] += sum(
            scale * term[1] for scale, term in zip(scales, self._prescribed, strict=True)
        )
        return field

    def halved(self) -> "MeshProblem":
        """The same model and readings at half the step, with the inputs taken from the log anew."""
        grid = Grid(self._grid.start, self.dt / 2, 2 * self.steps)
        driving, seen = self._sampled(grid, "half the time step")
        direct = [(c, v, b) for (c, v, _), b in zip(self.objective.direct, seen, strict=True)]
        objective = replace(self.objective, direct=direct)
        halved = copy.copy(self)
        vars(halved).update(
            _grid=grid,
            dt=grid.dt,
            steps=grid.steps,
            stride=2 * self.stride,
            sources=VectorTerms(self.sources.weights, self.sources.vectors, list(driving[:, 1:])),
            objective=objective,
            outputs=Outputs(objective, self.box, self.size, grid.steps),
        )
        return halved

    def _sampled(self, grid: Grid, setting: str) -> list[np.ndarray]:
        """The profiles of the sources, and those of the sensors' direct terms."""
        grid.check_size(setting, sum(map(len, self._profiles)) + len(self.sensor_kinds))
        return [grid.sample(profiles, self._inputs) for profiles in self._profiles]


def _assembled(model: HeatModel, reference: float) -> tuple[Balance, Observation, list[str]]:
    soundness.check_mesh(model)
    soundness.check_materials(model)
    watched = [n for s in model.sensors.values() for n in (s.boundary, s.flux) if n is not None]
    surface = Surface(model.mesh, [*model.boundaries, *watched], model.symmetry)
    warnings = soundness.check_boundaries(model, surface)
    warnings += soundness.check_determined(model, surface)
    balance = Balance(model, surface, reference)
    if not len(balance.free):
        raise InputError("[mesh]: every node is held at a temperature; use more cells")
    observation = Observation(model, surface, balance)
    return balance, observation, warnings + observation.warnings


def _reference(model: HeatModel, experiment: Experiment) -> float:
    """The uniform start; or else the first of the temperatures that set the steady state."""
    if model.initial is not None:
        return model.initial
    groups: list[Boundary | Region] = [*model.boundaries.values(), *model.regions.values()]
    signals = [boundary.temperature for boundary in model.boundaries.values()]
    signals += [group.exchange.ambient for group in groups if group.exchange]
    box = Box(model.parameters)
    for signal in sorted(filter(None, signals), key=lambda signal: bool(signal.scale.names))[:1]:
        value = Weights([("temperature", signal.scale)], box).values(box.start)[0]
        if signal.column is not None:
            value *= np.interp(experiment.grid.start, *experiment.inputs[signal.column])
        return float(value)
    return 0.0


def _semidefinite(terms: Matrices, size: int) -> list[tuple[Product, Semidefinite]]:
    terms = terms or [(Product(), sp.csr_array((size, size)))]
    return [(coefficient, Semidefinite(matrix)) for coefficient, matrix in terms]
