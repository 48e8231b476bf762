"""Estimates how far the time grid and the mesh have moved each parameter."""

from typing import Any, Protocol

import numpy as np

from trrbml.errors import InputError
from trrbml.models.hierarchy import simulate
from trrbml.problem.parameters import Box
from trrbml.problem.problem import Problem, refined, refinement
from trrbml.problem.refinement import GridError
from trrbml.uncertainty import wording
from trrbml.uncertainty.evidence import NEGLIGIBLE
from trrbml.uncertainty.experiment import ExperimentFit
from trrbml.uncertainty.histories import worst_knots
from trrbml.uncertainty.input_bias import linearised
from trrbml.uncertainty.sensor import Sensor

_NOISELESS, _NOISELESS_SHIFT = 1e-5, 1e-2
"""Errors below the first share of a value mean data without noise, which no grid could meet. The
grid may then shift the value by the second share."""


class Fit(Protocol):
    """A fitted point with its errors."""

    box: Box
    names: tuple[str, ...]
    stderr: np.ndarray
    free: np.ndarray
    negligible: np.ndarray
    """A change of each parameter that is not worth a warning."""

    def move(self, change: np.ndarray) -> np.ndarray:
        """Return how the optimum would move if the gradient of J changed by this much."""


class GridCheck:
    """The effect of an experiment's grids, judged by one Gauss-Newton step, and the warnings."""

    def __init__(self, experiment: ExperimentFit, fit: Fit) -> None:
        problem = experiment.part.problem
        self._experiment, self._fit, grids = experiment, fit, refinement(problem)
        steps = {"time": f"{problem.steps:,} implicit Euler steps of {problem.dt:.6g}"}
        phrases = grids.describe() if grids else steps
        self.summary: dict[str, dict[str, Any]] = {
            name: {"description": phrase, "effect": None} for name, phrase in phrases.items()
        }
        """For each grid, its description and how far refining it would move each parameter."""
        self.warnings: list[str] = []
        self.coarse = False
        """Whether any grid is too coarse for the errors."""
        if problem.experiment.observations.simulated or not np.isfinite(fit.stderr[fit.free]).any():
            return
        self._noisier = experiment.inputs.noisier()
        if problem.experiment.scheme.uniform:
            self._check_step(has_file=grids is not None)
        errors = grids.errors(experiment.mu, experiment.local.solution) if grids else {}
        noisier = [_pulls(other, experiment.mu) for other in self._noisier if errors]
        for name, error in errors.items():
            if isinstance(error, str):
                self.warnings.append(wording.unchecked(name, error))
            else:
                self._check(name, error, [pulls[name] for pulls in noisier if name in pulls])

    def _shifts(self, change: np.ndarray, noisier: list[np.ndarray]) -> np.ndarray:
        """Turn a change of the gradient into moves, given the same for twice the inputs' noise.

        A finer grid passes on more of that noise, but its fit would be corrected for more too.
        """
        change = 2 * change - np.mean(noisier, axis=0) if noisier else change
        return self._fit.move(self._experiment.part.spread(change))

    def _check_step(self, has_file: bool) -> None:
        problem = self._experiment.part.problem
        try:
            change, *noisier = map(self._change_at_half_step, [problem, *self._noisier])
        except (InputError, MemoryError) as error:
            self.warnings.append(wording.unchecked("time", f"half of it is too fine: {error}"))
            return
        shifts = self._shifts(change, noisier)
        self._record("time", 2 * shifts)  # Half the step removes half of a first-order error.
        if moves := self._beyond_errors(shifts):
            self.coarse = True
            self.warnings.append(wording.coarse_step(problem.dt, moves, has_file))

    def _change_at_half_step(self, problem: Problem) -> np.ndarray:
        """Return the change of the gradient, for the experiment's problem or a noisier one."""
        experiment, finer, mu = self._experiment, refined(problem), self._experiment.mu
        is_own = problem is experiment.part.problem

        def gradient(of: Problem) -> np.ndarray:
            model = experiment.local.varied(of)
            return model.at(mu, model.checking_tolerance).gradient

        if not finer.box.histories:
            is_known = is_own and experiment.local.is_exact
            return gradient(finer) - (experiment.gradient if is_known else gradient(problem))
        # Weakly fixed knots would magnify the second-order change of the sensitivities.
        values, sampling = simulate(finer, mu).values, finer.experiment.scheme.sampling
        sensors = experiment.sensors if is_own else linearised(problem, mu)
        return _pull(
            {s.index: sampling(s.times) @ values[:, s.index] - s.output for s in sensors}, sensors
        )

    def _check(self, name: str, error: GridError, noisier: list[np.ndarray]) -> None:
        fit, experiment = self._fit, self._experiment
        shifts = self._shifts(_pull(error.changes, experiment.sensors), noisier)
        self._record(name, shifts)
        moves = self._beyond_errors(np.maximum(np.abs(shifts), self._ripple_bias(error)))
        # A plain misfit inflates the errors, so a grid that causes it is too coarse anyway.
        misfit = experiment.misfit and experiment.misfit.is_plain
        if misfit and not moves and self._explains(error, shifts[experiment.part.places]):
            moves = self._moves(shifts, worst_knots(fit.box, np.abs(shifts)))
        if moves:
            self.coarse, description = True, self.summary[name]["description"]
            self.warnings.append(wording.coarse_grid(name, description, moves, error.automatic))

    def _ripple_bias(self, error: GridError) -> np.ndarray | float:
        """Estimate how far a fit moves to quieten a ripple, which no linear step shows.

        The ripple adds E variances to J, and that changes by about itself if a parameter doubles.
        The fit can gain no more than E, so it moves by at most the root of E in standard errors.
        """
        experiment, errors = self._experiment, np.nan_to_num(self._fit.stderr, posinf=0)
        if not error.rough or not experiment.noise_variance:
            return 0.0
        squares = sum(
            s.weight * np.sum((s.scales * error.changes[s.index]) ** 2) for s in experiment.sensors
        )
        excess, sizes = squares / experiment.noise_variance, self._fit.negligible / NEGLIGIBLE
        return np.asarray(errors * np.minimum(excess * errors / sizes, np.sqrt(excess)))

    def _explains(self, error: GridError, shifts: np.ndarray) -> bool:
        """Tell whether a finer grid would remove most of the squared residuals."""
        before = after = 0.0
        for sensor in self._experiment.sensors:
            refining = sensor.scales * error.changes[sensor.index]
            left = sensor.residual + refining + sensor.changes @ shifts
            before += sensor.weight * float(sensor.residual @ sensor.residual)
            after += sensor.weight * float(left @ left)
        return after < before / 2

    def _record(self, name: str, shifts: np.ndarray) -> None:
        self.summary[name]["effect"] = dict(zip(self._fit.names, shifts.tolist(), strict=True))

    def _beyond_errors(self, shifts: np.ndarray) -> list[tuple[str, float, float]]:
        """Return the name, the shift and the error of each parameter that moves too far."""
        errors, sizes = self._fit.stderr, self._fit.negligible / NEGLIGIBLE
        allowed = sizes * np.where(errors < _NOISELESS * sizes, _NOISELESS_SHIFT, NEGLIGIBLE)
        excess = np.abs(shifts) - np.maximum(errors, allowed)
        return self._moves(shifts, (excess > 0) & worst_knots(self._fit.box, excess))

    def _moves(self, shifts: np.ndarray, shown: np.ndarray) -> list[tuple[str, float, float]]:
        names, errors = self._fit.names, self._fit.stderr
        return [(names[i], abs(shifts[i]), errors[i]) for i in np.flatnonzero(shown)]


def _pull(changes: dict[int, np.ndarray], sensors: list[Sensor]) -> np.ndarray:
    """Return how these changes of the outputs at their readings would change the gradient."""
    return np.asarray(sum(2 * s.scales * changes[s.index] @ s.influence for s in sensors))


def _pulls(problem: Problem, mu: np.ndarray) -> dict[str, np.ndarray]:
    """Return that for each of a problem's grids whose error is known."""
    grids = refinement(problem)
    assert grids
    sensors, errors = linearised(problem, mu), grids.errors(mu).items()
    return {name: _pull(e.changes, sensors) for name, e in errors if not isinstance(e, str)}
