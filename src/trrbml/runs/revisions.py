"""What a fit may change in its problem once it has converged, before it goes on.

It may refine the grids, which leaves the meaning of the objective as it is. And it may revise a
``Setting``, which the data decide and which changes the objective itself. Values of J can only be
compared under the same settings, so a search from many starts holds them.
"""

import copy
from collections.abc import Callable
from typing import Protocol

import numpy as np

from trrbml.models.protocol import Course, Solution
from trrbml.problem.parts import Part, parts, with_each
from trrbml.problem.problem import Problem, adapted, refinement
from trrbml.runs.input_tilts import InputTilts
from trrbml.runs.noise_weights import NoiseWeights
from trrbml.runs.smoothing_weights import SmoothingWeights

Arrays = dict[str, np.ndarray]


class Setting(Protocol):
    """A part of the objective that is chosen from the data, such as the experiments' weights."""

    is_shared: bool
    """Whether the starts of a search must agree on it. If not, it holds only near one minimum."""

    def is_open(self, problem: Problem) -> bool:
        """Tell whether this problem has such a setting at all. The others are called only if so."""

    def revised(self, problem: Problem, solution: Solution) -> Problem:
        """Return the problem with the setting that suits the full model's converged ``solution``.

        A problem whose setting is good enough must be returned itself, or the fit would never end.
        """

    def save(self, problem: Problem) -> Arrays:
        """Return the arrays that fix the setting, under names that nothing else uses."""

    def restored(self, problem: Problem, arrays: Arrays) -> Problem:
        """Return the problem with the setting that ``save`` gave; itself, if that is its own."""


SETTINGS: tuple[Setting, ...] = InputTilts(), NoiseWeights(), SmoothingWeights()


def revised(problem: Problem, solution: Solution) -> Problem:
    """Revise the first setting that needs it. If none does, the problem itself is returned."""
    free = (each for each in _open(problem) if not (each.is_shared and is_held(problem)))
    changes = (setting.revised(problem, solution) for setting in free)
    return next((changed for changed in changes if changed is not problem), problem)


def settings_of(problem: Problem, shared: bool | None = None) -> Arrays:
    """Return the arrays of all settings, or of those that are ``shared`` or are not."""
    chosen = (each for each in _open(problem) if shared in (None, each.is_shared))
    return {name: a for setting in chosen for name, a in setting.save(problem).items()}


def with_settings(problem: Problem, arrays: Arrays, shared: bool | None = None) -> Problem:
    """Restore the settings that ``settings_of`` gave for the same choice of ``shared``."""
    for setting in _open(problem):
        if shared in (None, setting.is_shared):
            problem = setting.restored(problem, arrays)
    return problem


def held(problem: Problem) -> Problem:
    """Return the same problem, with shared settings that no fit will revise."""
    if not any(each.is_shared for each in _open(problem)):
        return problem
    other = copy.copy(problem)
    vars(other).update(_settings_held=True)
    return other


def is_held(problem: Problem) -> bool:
    return "_settings_held" in vars(problem)


def on_finer_grids(
    problem: Problem, mu: np.ndarray, course: Callable[[], Course] | None = None
) -> Problem:
    """Refine each experiment as far as it needs at ``mu``. A single one may give its ``course``."""
    finer = with_each(problem, lambda part: adapted(part.problem, mu[part.places], course=course))
    return problem if finer is problem else with_settings(finer, settings_of(problem))


def state_of(problem: Problem) -> Arrays:
    """Return the arrays that fix the problem's grids and settings, for a checkpoint."""
    arrays = settings_of(problem)
    for part in parts(problem):
        arrays |= part.stored(grids.save()) if (grids := refinement(part.problem)) else {}
    return arrays


def with_state(problem: Problem, arrays: Arrays) -> Problem:
    """Return the problem on the grids, and with the settings, that ``state_of`` gave."""

    def on_its_grids(part: Part) -> Problem:
        grids = refinement(part.problem)
        return part.problem if grids is None else grids.restored(part.own(arrays))

    return with_settings(with_each(problem, on_its_grids), arrays)


def _open(problem: Problem) -> list[Setting]:
    return [setting for setting in SETTINGS if setting.is_open(problem)]
