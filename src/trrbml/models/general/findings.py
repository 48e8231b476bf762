"""What the temperatures of a run say about its laws: errors, and warnings."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from trrbml.errors import NotDefiniteError
from trrbml.models.general.laws import ChangingFormula, Table
from trrbml.problem.general import Term

_UNDERSHOOT = 0.05
"""Ahead of a front, finite elements stray a little to the other side of the initial temperature,
where a law may just end. That is allowed up to this share of the run's change."""
_NEAR_FAULT = 0.05
"""A run that fails within this share of its change from a law's fault is taken to fail of that."""
_ROUNDING = 1e-9
_NEARLY = 0.02
"""A table's entry counts as reached within this share of the way from its neighbour."""


class Run(NamedTuple):
    """How far the unknowns have fallen and risen, and whether the run ended early."""

    reference: float
    fall: float
    rise: float
    failed: bool


def check_law(
    term: Term,
    law: Table | ChangingFormula,
    reached: np.ndarray,
    stated: Callable[[], tuple[float, float]],
    run: Run,
) -> None:
    """Refuse a run that has ``reached`` a fault of a law.

    ``stated`` returns the range of the initial and the held temperatures, which are no artefacts.
    """
    (low, high), reference, amplitude = reached, run.reference, max(run.fall, run.rise)
    margin, coldest = run.failed * _NEAR_FAULT * amplitude, term.coldest - reference
    if low > high or (low >= coldest and law.fault(low - margin, high + margin) is None):
        return
    lowest, highest = stated()
    if low < coldest - (_ROUNDING if lowest <= low else _UNDERSHOOT) * amplitude:
        raise NotDefiniteError(
            f"{term.place}: the surface reaches T = {reference + low:.5g}, which is below absolute "
            "zero; check `temperature_unit`"
        )
    under, over = (_UNDERSHOOT * each + _ROUNDING * abs(reference) for each in (run.rise, run.fall))
    below = lowest if 0 <= lowest - low <= under else low - margin
    above = highest if 0 <= high - highest <= over else high + margin
    if (fault := law.fault(min(below, above), max(below, above))) is not None:
        raise NotDefiniteError(
            f"{term.place}: {fault.what} at T = {round(reference + fault.change, 9) + 0.0:.5g}, "
            f"and the run reaches from {reference + low:.5g} to {reference + high:.5g} there"
        )


def unreached_entries(term: Term, low: float, high: float) -> Iterator[str]:
    """Word which unknown entries of a table lie beyond the range that a run has reached."""
    if term.table is None or len(points := np.array(term.table.temperatures)) < 2:
        return
    gaps = _NEARLY * np.diff(points)
    beyond = (points + np.append(gaps, 0) < low) | (points - np.append(0, gaps) > high)
    for index in np.flatnonzero(beyond):
        if names := term.table.inputs[index].names:
            inner = points[np.clip(index + (1 if points[index] < low else -1), 0, len(points) - 1)]
            seen = inner > low if points[index] < low else inner < high
            yield (
                f"{term.place}: the entry at T = {points[index]:g} is unknown "
                f"({', '.join(map(repr, names))}), but the run never reaches that temperature, as "
                f"it stays between {low:.5g} and {high:.5g} there. "
                + (
                    "The entry is an extrapolation."
                    if seen
                    else "The data say nothing of the entry."
                )
            )


def unreached_latent_heat(term: Term, ends: np.ndarray, low: float, high: float) -> Iterator[str]:
    """Word it if a latent heat has unknowns, and a run stays to one side of its ``ends``."""
    assert term.law
    names = dict.fromkeys(name for each in (term.scale, *term.law.inputs) for name in each.names)
    if names and (high <= ends[0] or low >= ends[1]):
        yield (
            f"{term.place}: is unknown ({', '.join(map(repr, names))}), but the run never reaches "
            f"its range from {ends[0]:.5g} to {ends[1]:.5g}, as it stays between {low:.5g} and "
            f"{high:.5g} there. If the material does melt, give the range a `start` within the run."
        )
