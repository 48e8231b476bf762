"""What the temperatures of a run say about its laws: errors, and warnings."""

from collections.abc import Iterator

import numpy as np

from trrbml.errors import NotDefiniteError
from trrbml.models.general.laws import ChangingFormula, Fault, Table
from trrbml.problem.general import Term

_UNDERSHOOT = 0.05
"""Finite elements overshoot the initial temperature a little, where a law may just end. That is
allowed up to this share of the run's largest change."""
_NEARLY = 0.02
"""A table's entry counts as reached within this share of the way from its neighbour."""


def check_law(
    term: Term,
    law: Table | ChangingFormula,
    reached: np.ndarray,
    start: np.ndarray,
    amplitude: float,
    reference: float,
) -> None:
    """Refuse a run that has ``reached`` a fault of a law, from the temperatures ``start``."""
    (low, high), coldest = reached, term.coldest - reference
    if low < coldest - _UNDERSHOOT * amplitude:
        raise NotDefiniteError(
            f"{term.place}: the surface reaches T = {reference + low:.5g}, which is below absolute "
            "zero; check `temperature_unit`"
        )
    if (
        low > high
        or (fault := law.fault(low, high)) is None
        or _is_undershoot(fault, start, amplitude)
    ):
        return
    first = reference + float(np.clip(np.mean(start), fault.low, fault.high))
    raise NotDefiniteError(
        f"{term.place}: {fault.what} at T = {round(first, 9) + 0.0:.5g}, and the run reaches from "
        f"{reference + low:.5g} to {reference + high:.5g} there"
    )


def _is_undershoot(fault: Fault, start: np.ndarray, amplitude: float) -> bool:
    slack = _UNDERSHOOT * amplitude
    return bool(
        start.min() - slack < fault.low and fault.high < start.max() + slack
    ) and not np.any(
        (start > fault.low)
        & (start < fault.high - 1e-9 * slack)
        & (start > fault.low + 1e-9 * slack)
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
