"""A heat model and its measurements as a Problem, whose unknowns are the free nodes."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from trrbml.errors import InputError
from trrbml.fem.assembly import Assembly, reference_temperature
from trrbml.fem.body import Body
from trrbml.fem.calibration import Calibration
from trrbml.fem.dirichlet import Matrices
from trrbml.fem.general import general_equations
from trrbml.fem.grids import Grids, first_grids
from trrbml.fem.measurements import Measurements
from trrbml.fem.mesh import Mesh
from trrbml.fem.nonlinear import linear_part
from trrbml.fem.profiles import Profile, Waveforms, check_size, sample, value_at
from trrbml.fem.refinement import Estimate, Refiner
from trrbml.fem.statement import HeatModel
from trrbml.fem.sums import written_out
from trrbml.fem.symbols import values_at
from trrbml.fem.variations import Varier
from trrbml.models.general.coefficients import notices
from trrbml.models.general.model import GeneralModel
from trrbml.problem.coefficients import Product
from trrbml.problem.experiment import Profiles, Steady
from trrbml.problem.general import GeneralExperiment
from trrbml.problem.objective import Readings, observations
from trrbml.problem.parameters import Box
from trrbml.problem.problem import Problem
from trrbml.problem.terms import Semidefinite
from trrbml.problem.trajectory import Trajectory, state_at
from trrbml.schemes.euler import ImplicitEuler
from trrbml.schemes.protocol import Scheme
from trrbml.solvers.threads import one_blas_thread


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
        self._reference = reference = reference_temperature(model, measurements.inputs)
        assembly = Assembly(
            linear_part(self._body) if model.beyond_linear else self._body, reference
        )
        self.warnings = self.lasting_warnings = (
            *warnings,
            *self._body.warnings,
            *assembly.warnings,
        )
        """The second leaves out those that concern only the parameters' start."""
        self._calibration = Calibration(model.sensors, reference)
        self._initial, self._dirichlet = assembly.initial, assembly.dirichlet
        check_size("[time] step", measurements.grid.steps, len(model.sensors))
        (self._state_general if model.beyond_linear else self._state_linear)(assembly)

    def _state_linear(self, assembly: Assembly) -> None:
        model, calibration, size = self._model, self._calibration, len(assembly.dirichlet.unknowns)
        inputs, grid = self._measurements.inputs, self._measurements.grid
        loads = written_out(assembly.sources, inputs)
        offsets = written_out(calibration.vectors(assembly.direct), inputs)
        source_profiles, direct_profiles = ([term[2] for term in ts] for ts in (loads, offsets))
        self._inputs = _Signals(inputs, source_profiles, direct_profiles, len(model.sensors))
        scheme = self._scheme or ImplicitEuler(grid.steps, grid.dt)
        driving, seen = self._inputs.on(scheme, "[time] step")
        nothing = [(Product(), sp.csr_array((len(model.sensors), size)))]
        objective = self._readings(
            calibration.matrices(assembly.state) or nothing,
            calibration.matrices(assembly.rate),
            [(c, vector, b) for (c, vector, _), b in zip(offsets, seen, strict=True)],
        )
        super().__init__(
            model.parameters,
            _semidefinite(assembly.mass, size),
            _semidefinite(assembly.stiffness, size),
            [(c, vector, b[1:]) for (c, vector, _), b in zip(loads, driving, strict=True)],
            dt=grid.dt,
            steps=grid.steps,
            initial=Steady(driving[:, 0]) if model.initial is None else None,
            objective=objective,
        )

    def _state_general(self, assembly: Assembly) -> None:
        measurements, box = self._measurements, Box(self._model.parameters)
        equations = general_equations(
            self._body, assembly, self._calibration, measurements, self._grids
        )
        even, objective = (
            ImplicitEuler(measurements.grid.steps, measurements.grid.dt),
            self._readings([], [], []),
        )
        observed = observations(objective, box, self._scheme or even, np.zeros(equations.size))
        experiment = GeneralExperiment(
            equations, observed, objective.start, even if self._scheme else None
        )
        self.warnings += tuple(notices(experiment, box, box.start))
        self._complete(box, experiment, objective)

    def _readings(self, state: Matrices, rate: Matrices, direct: list) -> Readings:
        measurements, levels = self._measurements, self._calibration.known_levels.tolist()
        rows = zip(measurements.channels, levels, self._model.sensors.values(), strict=True)
        channels = tuple(
            replace(each, offset=level, lag=sensor.lag) for each, level, sensor in rows
        )
        start, loss, scale = measurements.grid.start, measurements.loss, measurements.loss_scale
        return Readings(channels, state, rate, direct, start, loss, scale)

    def _warnings_at(self, mu: np.ndarray) -> list[str]:
        """Return the warnings for a simulation with these parameters."""
        if not isinstance(self.experiment, GeneralExperiment):
            return list(self.lasting_warnings)
        model = GeneralModel(self)  # Laws are judged at the temperatures that a run reaches.
        return [*self.lasting_warnings, *model.at(mu, model.checking_tolerance).latest.warnings]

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
        inputs = self._measurements.inputs
        terms = written_out(self._dirichlet.known, inputs)
        values = values_at(self._model, inputs, self.box.point("mu", mu), time)
        scales = [scale.at(values) * value_at(profile, inputs, time) for scale, _, profile in terms]
        known = sum(scale * term[1] for scale, term in zip(scales, terms, strict=True) if scale)
        field = self._dirichlet.unknowns.at_points(state) + known
        return self._reference + field[: len(self._body.mesh.points)]

    def _refinement(self) -> Refiner:
        return Refiner(self, self._model, self._measurements, self._grids, self._checks)

    def _variations(self) -> Varier | None:
        return Varier(self, self._model.recipe) if self._model.recipe else None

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


def _semidefinite(terms: Matrices, size: int) -> list[tuple[Product, Semidefinite]]:
    terms = terms or [(Product(), sp.csr_array((size, size)))]
    return [(coefficient, Semidefinite(matrix)) for coefficient, matrix in terms]
