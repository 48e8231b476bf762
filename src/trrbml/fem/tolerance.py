"""The outputs at which a tolerance must hold, and the error that it allows there."""

import math
from typing import TYPE_CHECKING

import numpy as np

from trrbml.fem.assembly import typical_values
from trrbml.fem.statement import HeatModel
from trrbml.models.hierarchy import simulate
from trrbml.problem.losses import scatter
from trrbml.problem.problem import Problem
from trrbml.problem.refinement import Course

if TYPE_CHECKING:
    from trrbml.fem.problem import MeshProblem

DEFAULT_TOLERANCE = 1e-4
_CHEAP, _AT_A_FRONT = 2e4, 1e-2
"""A sharp melting front converges at first order alone. So with latent heat the default tolerance
rises once the unknowns times the coordinates in time exceed the first number, up to the second."""
_SHARE_OF_NOISE = 0.1
"""By default, an error within this share of a sensor's noise meets the tolerance too."""
_QUIET = 1e-3
"""A sensor's range counts as at least this share of the widest among sensors of its kind, and of
the body's own change or flux. Otherwise one that the heat never reaches could not be satisfied."""


class Probe:
    """One solution at each sensor's readings, or at the steps, laid end to end."""

    def __init__(
        self,
        problem: "MeshProblem",
        model: HeatModel,
        mu: np.ndarray,
        at_steps: bool,
        tolerance: float | None,
        course: Course,
    ) -> None:
        experiment, self._mu = problem.experiment, mu
        self._names = list(problem.sensor_kinds)
        read = {series.output: series for series in experiment.observations.series()}
        self._times = {output: series.times for output, series in read.items()}
        if at_steps or not read:
            self._times = dict.fromkeys(range(len(self._names)), experiment.even_steps.times())
        self.times = np.concatenate([[], *self._times.values()])
        self._outputs = np.repeat(list(self._times), [len(t) for t in self._times.values()])
        self._values = self._sampled(problem, course.values)
        flux = np.array([kind == "flux" for kind in problem.sensor_kinds.values()], bool)
        gains, levels = problem._calibration.at(problem.box.by_name(mu))
        if model.initial is not None:
            levels = np.where(flux, levels, course.values[0])
        ranges, gains = np.zeros(len(self._names)), np.where(gains, np.abs(gains), 1.0)
        for output, values in self.by_sensor(self._values).items():
            # A steady sensor's range is its distance from the start.
            size = np.abs(values - levels[output]).max()
            ranges[output] = np.ptp(values) if np.ptp(values) > _QUIET * size else size
        ranges /= gains
        for kind, least in (
            (
                flux,
                course.amplitude
                * _conductance(model, typical_values(model, problem._measurements, mu)),
            ),
            (~flux, course.amplitude),
        ):
            ranges[kind] = np.maximum(ranges[kind], _QUIET * ranges[kind].max(initial=least))
        ranges *= gains
        allowed = (tolerance or _default_tolerance(problem, model)) * ranges
        for output, series in read.items() if tolerance is None else ():
            residuals = series.values - series.sampling @ course.values[:, output]
            # Only at fitted values are the residuals noise, that of the inputs included.
            most = scatter(series.values) if at_steps else math.inf
            seen = min(scatter(residuals), most)
            noise = max(series.sigma or 0.0, seen) if model.input_sigmas else series.sigma or seen
            noise /= 1.0 if series.scales is None else series.scales.max()
            allowed[output] = max(allowed[output], _SHARE_OF_NOISE * noise)
        self._allowed = allowed[self._outputs]

    def change_to(self, finer: Problem) -> np.ndarray:
        """Return how the values change on other grids."""
        return self._sampled(finer, simulate(finer, self._mu).values) - self._values

    def change_in_time(self, finer: Problem, course: Course) -> np.ndarray:
        """Return the same for another time grid alone, given this solution's ``course``."""
        return self._sampled(finer, course.retimed(finer.experiment)) - self._values

    def excess(self, change: np.ndarray) -> np.ndarray:
        """Return the size of an error over what is allowed."""
        return np.abs(change) / np.where(self._allowed > 0, self._allowed, np.inf)

    def by_sensor(self, values: np.ndarray) -> dict[int, np.ndarray]:
        """Split values that are laid out like ``times``."""
        ends = np.cumsum([len(times) for times in self._times.values()])
        return dict(zip(self._times, np.split(values, ends), strict=False))

    def name(self, entry: int) -> str:
        """Return the sensor of an entry of ``times``."""
        return self._names[self._outputs[entry]]

    def _sampled(self, problem: Problem, course: np.ndarray) -> np.ndarray:
        scheme, sampled, parts = problem.experiment.scheme, dict[int, np.ndarray](), [np.empty(0)]
        for output, times in self._times.items():
            if id(times) not in sampled:  # Sensors that are read together share their times.
                sampled = {id(times): scheme.sampling(times)}
            parts.append(sampled[id(times)] @ course[:, output])
        return np.concatenate(parts)


def _default_tolerance(problem: Problem, model: HeatModel) -> float:
    if not any(region.latent for region in model.regions.values()):
        return DEFAULT_TOLERANCE
    work = problem.size * problem.experiment.scheme.steps
    return float(np.clip(DEFAULT_TOLERANCE * (work / _CHEAP) ** 2, DEFAULT_TOLERANCE, _AT_A_FRONT))


def _conductance(model: HeatModel, parameters: dict[str, float]) -> float:
    """Return the flux that one degree across the body drives through its poorest conductor."""
    materials = [region.material for region in model.regions.values() if region.material]
    values = [each.at(parameters) for material in materials for each in material.conductivity]
    least = min((value for value in values if value > 0), default=0.0)
    return least and float(least / np.ptp(model.mesh.points, axis=0).max())
