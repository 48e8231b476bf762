"""Chooses between marching, the Krylov solver and all modes, by a rough model of their costs."""

from typing import Literal

import numpy as np

from trrbml.limits import available_memory
from trrbml.problem.experiment import Experiment
from trrbml.problem.parameters import Box
from trrbml.schemes.basis import TimeBasis, independent, without_rates
from trrbml.schemes.galerkin import Galerkin
from trrbml.schemes.protocol import StepAxis
from trrbml.solvers import fill

_MOST_PROFILES = 24
"""Each independent profile adds about 50 vectors to the basis in time, whose cost is cubic."""
_STEPS_PER_PROFILE = 60
"""With fewer steps for each profile, marching takes fewer solves than a Krylov space."""

_COORDINATES_PER_PROFILE = 600
"""An uneven grid with fewer coordinates for each profile is as short as a basis would make it."""
_FEW_MODES, _SHORT_AXIS = 64, 400
"""For each window in time, so few unknowns are cheaper to diagonalise than to run Lanczos on, or
twice as many on an axis of at most so many coordinates."""
_MOST_MODAL_ENTRIES = 1e7
"""All modes at all times may have at most so many entries."""

Kind = Literal["march", "krylov", "modes", "multigrid"]

_VECTORS_PER_LOAD, _VECTORS_PER_DERIVATIVE, _USUAL_VECTORS = 35, 25, 150
"""Multigrid's basis takes about so many vectors for each load and each derivative."""

# A typical fit, for comparing the costs.
_FULL_SOLVES, _REDUCED_SOLVES = 5, 25
_ROUGH_ADJOINT = 0.1
"""A fit of knots alone needs only a rough adjoint, which has this share of the cost."""
_TIME_VECTORS, _SPACE_VECTORS = 55, 40
"""Each profile needs about so many vectors in time, and in space."""

# Measured costs in nanoseconds.
_STEP, _STEP_PER_UNKNOWN = 500, 25
_KRYLOV_SET_UP, _LANCZOS_STEP_PER_UNKNOWN = 3e6, 50
_LANCZOS_STEP_PER_STEP = 200
"""Without a basis in time, each Lanczos vector also costs this much for each step."""
_BASIS_PER_STEP, _SCHUR = 0.4, 5
"""These multiply the square and the cube of the size of the basis in time."""


def choose_solver(
    experiment: Experiment, box: Box, profiles: list[np.ndarray] | None, solver: str, once: bool
) -> tuple[Kind, StepAxis]:
    """Return the kind of solver and its time axis, for a whole fit or for solving ``once``.

    A history has no few ``profiles`` on which a basis in time could be built, and gives None.
    The ``solver`` "direct" is "auto" without multigrid.
    """
    if solver == "multigrid" or (solver == "auto" and _multigrid_pays(experiment, box)):
        return "multigrid", _direct(experiment, box, profiles, "auto", once)[1]
    return _direct(experiment, box, profiles, "auto" if solver == "direct" else solver, once)


def _multigrid_pays(experiment: Experiment, box: Box) -> bool:
    """Compare a factorisation with a basis, whose cost grows with the square of its size."""
    size, cut = (
        experiment.size,
        fill.width([*experiment.mass.matrices, *experiment.stiffness.matrices]),
    )
    derivatives = min(int(np.sum(~box.is_knot)), 2 * experiment.observations.size)
    vectors = (
        _VECTORS_PER_LOAD * len(experiment.sources.vectors) + _VECTORS_PER_DERIVATIVE * derivatives
    )
    vectors += _VECTORS_PER_LOAD
    if cut and fill.factor_bytes(size, cut) > max(available_memory() / 2, 16.0 * size * vectors):
        return True
    return cut**1.5 > fill.WIDE**1.5 * max(vectors / _USUAL_VECTORS, 1) ** 2


def _direct(
    experiment: Experiment, box: Box, profiles: list[np.ndarray] | None, solver: str, once: bool
) -> tuple[Kind, StepAxis]:
    scheme = experiment.scheme
    if solver == "march":
        return "march", scheme
    # The bound on what a basis in time leaves out does not cover a sensor's lag.
    if len(experiment.observations.operator.lagging):
        profiles = None
    if isinstance(scheme, Galerkin):
        return _on_uneven_grid(scheme, experiment.size, None if once else profiles, solver)
    if profiles is None:
        return "krylov" if solver == "krylov" or _lanczos_pays(experiment, box) else "march", scheme
    most = _MOST_PROFILES
    if solver == "auto":
        most = min(most, scheme.steps // _STEPS_PER_PROFILE)
    spanning = independent(profiles, scheme.steps, most) if most else None
    if spanning is None or (solver == "auto" and not _basis_pays(experiment, len(spanning))):
        return "krylov" if solver == "krylov" else "march", scheme
    # Simulated readings bring a basis along, which serves if it was built for the same inputs.
    for table in experiment.observations.tables:
        if isinstance(table.axis, TimeBasis) and table.axis.serves(spanning, scheme):
            return "krylov", table.axis
    return "krylov", TimeBasis(spanning, scheme)


def _on_uneven_grid(
    scheme: Galerkin, size: int, profiles: list[np.ndarray] | None, solver: str
) -> tuple[Kind, StepAxis]:
    """Marching would need a factorisation for each cell length, so it is never chosen.

    Neither is a basis over several windows, whose dense T would lose the slow rates to rounding.
    """
    axis: StepAxis = scheme
    windows = len(scheme.windows())
    per_profile = _STEPS_PER_PROFILE if solver == "krylov" else _COORDINATES_PER_PROFILE
    most = min(_MOST_PROFILES, scheme.steps // per_profile)
    if most and profiles is not None and windows == 1:
        kept = without_rates(profiles, scheme) if len(profiles) <= _MOST_PROFILES else profiles
        if (spanning := independent(kept, scheme.steps, most)) is not None:
            axis = TimeBasis(spanning, scheme, with_rates=len(kept) < len(profiles))
    few = size <= _FEW_MODES * windows * (1 + (axis.size <= _SHORT_AXIS))
    dense = few and size * axis.size <= _MOST_MODAL_ENTRIES and solver == "auto"
    return "modes" if dense else "krylov", axis


def _lanczos_pays(experiment: Experiment, box: Box) -> bool:
    """Compare the costs of a state and an adjoint on all the steps."""
    steps, size = experiment.scheme.steps, experiment.size
    share = _ROUGH_ADJOINT if box.is_knot.all() else 1.0
    lanes = len(experiment.sources.vectors) + share * min(experiment.observations.size, steps)
    vector = size * (_LANCZOS_STEP_PER_UNKNOWN + _SPACE_VECTORS) + steps * _LANCZOS_STEP_PER_STEP
    krylov = _KRYLOV_SET_UP + lanes * _SPACE_VECTORS * vector
    return krylov < 3 * steps * (_STEP + _STEP_PER_UNKNOWN * size)  # Marching also compresses.


def _basis_pays(experiment: Experiment, profiles: int) -> bool:
    steps, size = experiment.scheme.steps, experiment.size
    if 8.0 * steps * TimeBasis.columns_needed(profiles) > available_memory():
        return False
    marching = 2 * _FULL_SOLVES * steps * (_STEP + _STEP_PER_UNKNOWN * size)  # With the adjoint.
    marching += _REDUCED_SOLVES * steps * min(size, _SPACE_VECTORS) ** 2
    rank, vectors = _TIME_VECTORS * max(profiles, 1), min(_SPACE_VECTORS * max(profiles, 1), size)
    krylov = _KRYLOV_SET_UP + vectors * size * (_LANCZOS_STEP_PER_UNKNOWN + vectors)
    basis = _BASIS_PER_STEP * steps * rank**2 + _SCHUR * rank**3
    return basis + _FULL_SOLVES * krylov < marching
