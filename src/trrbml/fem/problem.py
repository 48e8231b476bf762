"""A heat model and its measurements as a Problem, whose unknowns are the free nodes."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from trrbml.errors import InputError
from trrbml.fem.balance import Balance
from trrbml.fem.body import Body
from trrbml.fem.calibration import Calibration
from trrbml.fem.dirichlet import Matrices
from trrbml.fem.grids import Grids, first_grids
from trrbml.fem.measurements import Measurements
from trrbml.fem.mesh import Mesh
from trrbml.fem.profiles import Profile, Waveforms, at_start, check_size, sample, value_at
from trrbml.fem.refinement import Estimate, Refiner
from trrbml.fem.sensors import SensorTerms
from trrbml.fem.statement import Anchors, HeatModel, Signal
from trrbml.fem.sums import VectorSum, written_out
from trrbml.problem.coefficients import Product, Weights
from trrbml.problem.experiment import Profiles, Steady
from trrbml.problem.objective import Readings
from trrbml.problem.parameters import Box
from trrbml.problem.problem import Problem
from trrbml.problem.terms import Semidefinite
from trrbml.problem.trajectory import Trajectory, state_at
from trrbml.schemes.euler import ImplicitEuler
from trrbml.schemes.protocol import Scheme
from trrbml.solvers.threads import one_blas_thread

_HOTTEST_REFERENCE = 1e6
"""A start beyond this is the middle of a huge range, and subtracting it would lose all digits."""


@dataclass(frozen=True, eq=False)
class _Signals:
    """The ``Inputs`` of a problem, which any grid samples afresh from the waveforms."""

    waveforms: Waveforms
    sources: Sequence[Profile]
    direct: Sequence[Profile]
    sensor_count: int

    def sample(self, scheme: Scheme) -> tuple[Profiles, Profiles]:
        sources, direct = self.on(scheme, "a finer time grid")
        return list(sources[:, 1:]), list(direct)

    def on(self, scheme: Scheme, setting: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the profiles of the sources and the direct outputs, from step 0."""
        check_size(setting, scheme.steps, len(self.sources) + len(self.direct) + self.sensor_count)
        rows = sample([*self.sources, *self.direct], self.waveforms, scheme)
        return rows[: len(self.sources)], rows[len(self.sources) :]


class MeshProblem(Problem):
    """A `Problem` that knows its mesh, as `load` and `heat_problem` return it.

    Its states hold only the nodes without a prescribed temperature, as changes from a reference.
    `temperatures` gives the whole field.

    Attributes
    ----------
    mesh : Mesh or None
        The mesh, or None if there are only lumped nodes. Its ``points`` are the nodes' coordinates
        in metres, and those on a contact appear once for each side. A fit may refine an automatic
        mesh, and its result then holds a problem with that one.
    sensor_kinds : dict
        Each sensor's name and "temperature" or "flux", in the order of the outputs.
    warnings : tuple of str
        Sentences on what was doubtful in the input.
    """

    objective: Readings
    _inputs: _Signals

    def __init__(
        self,
        model: HeatModel,
        measurements: Measurements,
        grids: Grids,
        scheme: Scheme | None = None,
        title: str = "",
        warnings: Sequence[str] = (),
    ) -> None:
        """Assemble ``model`` on its mesh. Without a ``scheme``, it takes implicit Euler steps."""
        self._body, self._scheme, self.quantities = Body(model), scheme, model.quantities
        self.mesh: Mesh | None = self._body.mesh if model.mesh.cells else None
        self._model, self._measurements, self._grids = model, measurements, grids
        self._stated_warnings, self._checks = tuple(warnings), dict[bool, Estimate]()
        self.title = title
        """The problem file's name, if there is one."""
        self.date = measurements.date
        """The date of time zero in ISO form, if the log has dates."""
        self.sensor_kinds = {
            name: "temperature" if sensor.flux is None else "flux"
            for name, sensor in model.sensors.items()
        }
        self.skipped = dict(measurements.skipped)
        """For each sensor, the times and values of the readings that `skip` leaves out."""
        self._reference, grid = _reference(model, measurements), measurements.grid
        balance = Balance(self._body, self._reference)
        if not len(balance.dirichlet.unknowns):
            place, advice = ("[mesh]", "use more cells") if self.mesh else ("[nodes]", "free one")
            raise InputError(f"{place}: every node has a prescribed temperature; {advice}")
        sensors = SensorTerms(self._body, balance)
        self.warnings = (*warnings, *self._body.warnings, *sensors.warnings)
        self._calibration = calibration = Calibration(model.sensors, self._reference)
        self._initial = balance.initial
        self._dirichlet = dirichlet = balance.dirichlet
        unknowns, size = dirichlet.unknowns, len(dirichlet.unknowns)

        sources, direct = VectorSum(size), sensors.direct
        for coefficient, vector, profile in balance.loads:
            sources.add(coefficient, [(Product(), profile)], unknowns.equations(vector))
        mass, stiffness = (
            dirichlet.eliminate([(c, unknowns.equations(m)) for c, m in terms], sources, -1, rate)
            for terms, rate in ((balance.mass, True), (balance.stiffness, False))
        )
        state, rate = (
            calibration.matrices(dirichlet.eliminate(matrices.terms(), direct, 1, of_rate))
            for matrices, of_rate in ((sensors.state, False), (sensors.rate, True))
        )
        inputs = measurements.inputs
        loads = written_out(sources.terms(), inputs)
        offsets = written_out(calibration.vectors(direct.terms()), inputs)
        source_profiles, direct_profiles = ([term[2] for term in ts] for ts in (loads, offsets))
        self._inputs = _Signals(inputs, source_profiles, direct_profiles, len(model.sensors))
        check_size("[time] step", grid.steps, len(model.sensors))
        driving, seen = self._inputs.on(scheme or ImplicitEuler(grid.steps, grid.dt), "[time] step")

        objective = Readings(
            tuple(
                replace(channel, offset=level, lag=sensor.lag)
                for channel, level, sensor in zip(
                    measurements.channels,
                    calibration.known_levels.tolist(),
                    model.sensors.values(),
                    strict=True,
                )
            ),
            state or [(Product(), sp.csr_array((len(model.sensors), size)))],
            rate,
            [(c, vector, b) for (c, vector, _), b in zip(offsets, seen, strict=True)],
            grid.start,
            measurements.loss,
            measurements.loss_scale,
        )
        super().__init__(
            model.parameters,
            _semidefinite(mass, size),
            _semidefinite(stiffness, size),
            [(c, vector, b[1:]) for (c, vector, _), b in zip(loads, driving, strict=True)],
            dt=grid.dt,
            steps=grid.steps,
            initial=Steady(driving[:, 0]) if model.initial is None else None,
            objective=objective,
        )

    def temperatures(self, trajectory: Trajectory, step: int, mu: Any) -> np.ndarray:
        """Compute the temperature at every point of the mesh.

        Parameters
        ----------
        trajectory : Trajectory
            What ``FullOrderModel(problem).solve(mu)`` returned.
        step : int
            The step, from 0 to K.
        mu : array_like or mapping
            The parameters of that solution.

        Returns
        -------
        numpy.ndarray
            One temperature for each of ``mesh.points``. A sensor reads that of a lumped node.
        """
        finer, block = trajectory._problem, self._grids.block
        if finer and block and finer.mesh is not self.mesh and finer._grids.block == block:
            field = finer.temperatures(trajectory, step, mu)
            return block.transferred(field, finer.mesh, self._body.mesh)
        if trajectory.shape != (self.steps + 1, self.size):
            raise InputError(f"trajectory: has the shape {trajectory.shape} of another problem")
        state = trajectory[operator.index(step)]
        return self._field(state, step % (self.steps + 1) * self.dt, mu)

    def _temperatures_at(self, trajectory: Trajectory, time: float, mu: Any) -> np.ndarray:
        """Compute the temperatures at any time since the start, as the sensors would read them."""
        if self.experiment.output_grid is not None:
            return self._field(state_at(trajectory, time), time, mu)
        step, share = divmod(time / self.dt, 1)
        before = self.temperatures(trajectory, int(step), mu)
        return (1 - share) * before + share * self.temperatures(trajectory, int(step) + 1, mu)

    def _field(self, state: np.ndarray, time: float, mu: Any) -> np.ndarray:
        terms = written_out(self._dirichlet.known, self._inputs.waveforms)
        weights = Weights([("temperature", term[0]) for term in terms], self.box)
        scales = weights.values(self.box.point("mu", mu))
        scales *= [value_at(term[2], self._inputs.waveforms, time) for term in terms]
        known = sum(scale * term[1] for scale, term in zip(scales, terms, strict=True) if scale)
        field = self._dirichlet.unknowns.at_points(state) + known
        return self._reference + field[: len(self._body.mesh.points)]

    def _refinement(self) -> Refiner:
        return Refiner(self, self._model, self._measurements, self._grids, self._checks)

    def _remeshed(self, model: HeatModel, grids: Grids) -> "MeshProblem":
        """Return the same problem, with the same time grid, on another mesh."""
        experiment, stated = self.experiment, self._measurements
        even = experiment.even_steps
        measurements = replace(stated, grid=stated.grid._replace(dt=even.dt, steps=even.steps))
        scheme = experiment.output_grid and experiment.scheme
        return MeshProblem(model, measurements, grids, scheme, self.title, self._stated_warnings)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_checks": {}}


def discretised(
    model: HeatModel,
    measurements: Measurements,
    grids: Grids,
    title: str,
    warnings: Sequence[str],
) -> MeshProblem:
    """Choose the grids that are left open, and assemble the problem on them."""
    model, grids, scheme = first_grids(model, measurements, grids)
    problem = MeshProblem(model, measurements, grids, scheme, title, warnings)
    if grids.block and not model.parameters:  # These are the only values that it will ever see.
        with one_blas_thread():
            return problem._refinement().adapted(problem.box.start, at_steps=True)
    return problem


def _reference(model: HeatModel, measurements: Measurements) -> float:
    """Return an initial temperature, or else the first of those that set the steady state."""
    if isinstance(model.initial, Product):
        signals = [Signal.constant(model.initial)]
    elif isinstance(model.initial, Anchors):
        signals = list(model.initial.values)
    else:
        signals = list(model.outer_temperatures())
    values = (box := Box(model.parameters)).by_name(box.start)
    for signal in sorted(signals, key=lambda signal: not signal.is_known)[:1]:
        value = sum(scale.at(values) for scale, _ in at_start(signal, measurements.inputs).terms)
        is_stated = signal.is_known and model.initial is not None
        return float(value) if is_stated or abs(value) < _HOTTEST_REFERENCE else 0.0
    return 0.0


def _semidefinite(terms: Matrices, size: int) -> list[tuple[Product, Semidefinite]]:
    terms = terms or [(Product(), sp.csr_array((size, size)))]
    return [(coefficient, Semidefinite(matrix)) for coefficient, matrix in terms]
