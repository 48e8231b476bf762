"""A problem as a weighted sum of experiments. A problem on its own is a sum of one."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

import numpy as np

from trrbml.errors import InputError
from trrbml.problem.parameters import Box
from trrbml.problem.problem import Problem
from trrbml.problem.quantities import Quantities

_OF_ONE_EXPERIMENT = "dt", "steps", "objective", "experiment", "prior", "mesh", "temperatures"
"""A joint problem has none of these attributes, as each of its experiments has its own."""


@dataclass(frozen=True, eq=False)
class Part:
    """One experiment, as a problem in its own parameters, and its place in the whole."""

    problem: Problem
    places: np.ndarray
    """Where each of its parameters stands among all."""
    total: int
    """The number of all parameters."""
    name: str = ""
    """This is empty for a problem on its own."""
    key: str = ""
    """This begins the names of its arrays in a checkpoint."""
    weight: float = 1.0
    """The factor of its objective, misfit and penalty alike, in the sum."""

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return what a gradient or a Hessian of its objective adds to that of the whole."""
        if not self.name:
            return values
        whole = np.zeros((self.total,) * values.ndim)
        whole[np.ix_(*[self.places] * values.ndim)] = self.weight * values
        return whole

    def label(self, text: str) -> str:
        """Begin a sensor's name or a message with the experiment's name, if it has one."""
        return f"{self.name}: {text}" if self.name else text

    @contextmanager
    def naming(self) -> Iterator[None]:
        """Name the experiment in an ``InputError`` from the block, which keeps its class."""
        try:
            yield
        except InputError as error:
            if not self.name or str(error).startswith((self.label(""), "scheduler:")):
                raise
            raise type(error)(self.label(str(error))) from None

    def stored(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Name its own arrays for a checkpoint."""
        return {self.key + name: array for name, array in arrays.items()}

    def own(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Pick its own arrays from a checkpoint's."""
        return {n.removeprefix(self.key): a for n, a in arrays.items() if n.startswith(self.key)}


class JointProblem(Problem):
    """Several experiments that are fitted together, as `joint` returns them.

    Each experiment has its own steps and states, so this has no ``dt``, ``steps`` or ``mesh``.

    Attributes
    ----------
    parameters : tuple of Parameter
        The parameters of all experiments, in the order in which they first appear.
    experiments : mapping of str to Problem
        Each experiment by name. In a result's ``problem``, they are on the grids of the fit.
    size : int
        The number of unknowns in all experiments together.
    """

    def __init__(self, box: Box, quantities: Quantities, parts: Sequence[Part]) -> None:
        self.box, self.parameters, self.quantities = box, box.parameters, quantities
        self._parts = tuple(parts)
        self.size = sum(part.problem.size for part in parts)
        self.title = ", ".join(part.name for part in parts)
        self._frozen = True

    @property
    def experiments(self) -> MappingProxyType[str, Problem]:
        """Each experiment is given by name, as a problem in its own parameters."""
        return MappingProxyType({part.name: part.problem for part in self._parts})

    def __getattr__(self, name: str) -> Any:
        advice = "; each of its `experiments` has its own" * (name in _OF_ONE_EXPERIMENT)
        raise AttributeError(f"a joint problem has no attribute {name!r}{advice}")

    def __repr__(self) -> str:
        return (
            f"<Joint problem of the experiments {list(self.experiments)}, "
            f"with parameters {list(dict.fromkeys(self.box.labels))}>"
        )


def parts(problem: Problem) -> tuple[Part, ...]:
    """Return the experiments of any problem."""
    if isinstance(problem, JointProblem):
        return problem._parts
    return (Part(problem, np.arange(problem.box.size), problem.box.size),)


def with_each(problem: Problem, change: Callable[[Part], Problem]) -> Problem:
    """Replace the problem of each experiment. If none changes, the problem itself is returned."""
    changed = []
    for part in parts(problem):
        with part.naming():
            changed.append(replace(part, problem=change(part)))
    if not isinstance(problem, JointProblem):
        return changed[0].problem
    if all(new.problem is old.problem for new, old in zip(changed, parts(problem), strict=True)):
        return problem
    return JointProblem(problem.box, problem.quantities, changed)


def with_weights(problem: Problem, weights: Sequence[float]) -> Problem:
    """Give each experiment another weight. If none changes, the problem itself is returned."""
    if list(weights) == [part.weight for part in parts(problem)]:
        return problem
    assert isinstance(problem, JointProblem)
    changed = [replace(p, weight=w) for p, w in zip(parts(problem), weights, strict=True)]
    return JointProblem(problem.box, problem.quantities, changed)


def shifted_quantities(
    problem: Problem, parameters: Mapping[str, Any], shifts: Mapping[str, Any]
) -> dict[str, Any]:
    """Evaluate ``Quantities.shifted``, each name by the first experiment that defines it."""
    values: dict[str, Any] = {}
    for part in parts(problem):
        values = part.problem.quantities.shifted(parameters, shifts) | values
    return values


def reading_count(problem: Problem) -> int:
    """Return the number of readings of one experiment, without its gaps."""
    return sum(
        int(np.count_nonzero(~np.isnan(table.rows().dense())))
        if table.has_gaps
        else len(table.times) * len(table.columns)
        for table in problem.experiment.observations.tables
    )


def states_noise(problem: Problem) -> bool:
    """Tell whether one experiment gives a sigma for any sensor that has readings."""
    observations = problem.experiment.observations
    sigmas = observations.sigmas
    return bool(sigmas and any(sigmas[i] for table in observations.tables for i in table.columns))
