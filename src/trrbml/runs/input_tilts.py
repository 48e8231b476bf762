"""Removes the bias that noisy inputs give a fit, by tilting its objective until the two agree."""

from typing import cast

import numpy as np

from trrbml.errors import InputError
from trrbml.models.joint import solutions
from trrbml.models.protocol import ExperimentSolution, Solution
from trrbml.problem.parts import Part, parts, with_each
from trrbml.problem.prior import Tilt
from trrbml.problem.problem import Problem, variations, with_prior
from trrbml.problem.roughness import Roughness, chosen_weights
from trrbml.uncertainty.input_bias import NoiseShare
from trrbml.uncertainty.rank import Identifiability
from trrbml.uncertainty.scatter import present_noise
from trrbml.uncertainty.sensor import sensors_of

_SETTLED = 0.02
"""The tilts stand once new ones would move the fit by less than this share of a standard error."""
_MOST_ROUNDS = 25
"""They also stand after so many revisions. The errors then say what bias is left."""
_SENSITIVITY_TOLERANCE = 1e-6
_KEY, _ROUNDS = "input_tilt", "input_tilt_rounds"


class InputTilts:
    """The ``Setting`` of the slope of each experiment's misfit from noise in its inputs."""

    is_shared = False

    def is_open(self, problem: Problem) -> bool:
        found = (variations(part.problem) for part in parts(problem))
        return any(logged.sigma for varied in found if varied for logged in varied.inputs)

    def revised(self, problem: Problem, solution: Solution) -> Problem:
        arrays, box, mu = self.save(problem), problem.box, solution.mu
        change = np.zeros(box.size)
        for part, own in zip(parts(problem), solutions(solution), strict=True):
            if (share := _share(part.problem, cast(ExperimentSolution, own))) and share.misfit:
                change += part.spread(2 * share.score + part.problem.prior.gradient(own.mu))
                rounds = vars(part.problem).get(_ROUNDS, 0) + 1
                if rounds > _MOST_ROUNDS:
                    return problem
                tilt = np.r_[rounds, share.misfit, 2 * share.score, own.mu]
                arrays |= part.stored({_KEY: tilt})
        hessian = solution.gauss_newton(_SENSITIVITY_TOLERANCE)
        hessian = hessian + 2 * Roughness(box, chosen_weights(problem)).matrix
        free = (box.lower < mu) & (mu < box.upper)
        free |= np.where(mu <= box.lower, 1, -1) * (change - solution.gradient) > 0
        root = Identifiability(hessian * free * free[:, None], np.zeros(box.size)).root
        gain = float(np.square(change @ root).sum()) / 2
        return (
            self.restored(problem, arrays)
            if gain > _SETTLED**2 * solution.noise_variance
            else problem
        )

    def save(self, problem: Problem) -> dict[str, np.ndarray]:
        return {
            name: array
            for part in parts(problem)
            for name, array in part.stored(_arrays(part.problem)).items()
        }

    def restored(self, problem: Problem, arrays: dict[str, np.ndarray]) -> Problem:
        def tilted(part: Part) -> Problem:
            own, stored = part.problem, part.own(arrays).get(_KEY)
            if stored is None or np.array_equal(stored, _arrays(own).get(_KEY, [])):
                return own
            slope, anchor = np.split(stored[2:], 2)
            other = with_prior(own, Tilt(float(stored[1]), slope, anchor, own.box))
            vars(other)[_ROUNDS] = int(stored[0])
            return other

        return with_each(problem, tilted)


def _arrays(problem: Problem) -> dict[str, np.ndarray]:
    if not isinstance(tilt := problem.prior, Tilt):
        return {}
    return {_KEY: np.r_[vars(problem)[_ROUNDS], tilt.share, tilt.slope, tilt.anchor]}


def _share(problem: Problem, solution: ExperimentSolution) -> NoiseShare | None:
    if (varied := variations(problem)) is None:
        return None
    levels = {i: present_noise(each) for i, each in enumerate(varied.inputs) if each.sigma}
    if not any(level.any() for level in levels.values()):
        return None
    sensors = sensors_of(problem.experiment.observations, solution.linearise())
    try:
        return NoiseShare(varied, solution.mu, [s for s in sensors if s.weight > 0], levels)
    except InputError:  # The model has no solution with more noise. The errors will say so.
        return None
