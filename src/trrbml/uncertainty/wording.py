"""The warnings, in plain words."""

from collections.abc import Iterable, Sequence

import numpy as np

from trrbml.uncertainty.evidence import ALL_OUTPUTS, Mismatch
from trrbml.uncertainty.rank import Confounding

_MOST_SENSORS = 6
"""A warning names at most this many sensors."""
_SAME_DIRECTION = 1e-4
"""A null direction is that of a ratio, product, sum or difference if it agrees this closely."""


def listed(names: Iterable[str]) -> str:
    *most, last = (f"'{name}'" for name in names)
    return f"{', '.join(most)} and {last}" if most else last


def too_few(count: int, names: Sequence[str]) -> str:
    return (
        f"The data do not fix {listed(names)}: it takes more readings than parameters "
        f"(readings: {count}, parameters: {len(names)})."
    )


def without_effect(name: str) -> str:
    return f"The data do not fix '{name}': it has no effect on the readings."


def confounded(confounding: Confounding, names: Sequence[str], mu: np.ndarray) -> str:
    members = [names[index] for index in confounding.members]
    if len(members) == 1:
        return without_effect(members[0])
    form = _form(members, confounding.direction, mu[confounding.members])
    return (
        f"The data fix {listed(members)} only in combination{f', as {form}' if form else ''}, "
        "and do not fix each on its own. Give one a known value, or measure something else."
    )


def nearly_confounded(names: Iterable[str], correlation: float) -> str:
    return (
        f"The data fix {listed(names)} mainly in combination: their errors have a correlation "
        f"of {min(correlation, 0.9999):.4f} or more in size."
    )


def weak(name: str, value: float, error: float, width: float) -> str:
    if error > width:
        return (
            f"The data do not fix '{name}': its standard error {error:.2g} is larger than its "
            f"whole range, {width:.3g}."
        )
    return (
        f"The data hardly fix '{name}': its standard error {error:.2g} is larger than its "
        f"value {value:.3g}, which cannot be told from zero."
    )


def on_bound(name: str, side: str, bound: float) -> str:
    return (
        f"'{name}' ended on its {side} bound, {bound:.6g}. The best fit may lie beyond it: "
        "widen the range, or check the model."
    )


def penalised(name: str, shift: float, error: float) -> str:
    return (
        f"The penalty, rather than the data, holds '{name}' where it is: the data alone would "
        f"move it by {shift:.2g}, with a standard error of {error:.2g}."
    )


def mismatched(mismatches: list[Mismatch]) -> list[str]:
    sentences = []
    if loud := [each for each in mismatches if each.excess is not None]:
        worst = max(each.excess or 0.0 for each in loud)
        sentences.append(
            f"The model does not fit {_sensors(loud)}: the residuals are "
            f"{'up to ' * (len(loud) > 1)}{worst:.3g} times the stated sigma. The standard "
            "errors rest on that sigma, and are too small."
        )
    if slow := [each for each in mismatches if each.excess is None]:
        sentences.append(
            f"The model does not fit {_sensors(slow)}: the residuals follow a systematic course, "
            "unlike noise. The parameters may be off by more than their standard errors."
        )
    return sentences


def coarse(step: float, names: Sequence[str], shifts: np.ndarray, errors: np.ndarray) -> str:
    moves = zip(names, np.abs(shifts), errors, strict=True)
    text = ", ".join(f"'{name}' by {shift:.2g} (error {error:.2g})" for name, shift, error in moves)
    return f"The time step {step:g} is too coarse for the stated errors: halving it moves {text}."


def _sensors(mismatches: list[Mismatch]) -> str:
    names = [each.name for each in mismatches]
    if names == [ALL_OUTPUTS]:
        return "the outputs"
    more = len(names) - _MOST_SENSORS
    return listed(names[:_MOST_SENSORS]) + (f", and {more} more" if more > 0 else "")


def _form(names: list[str], direction: np.ndarray | None, values: np.ndarray) -> str | None:
    """Name what stays the same along the direction, if exactly one simple form does."""
    if direction is None:
        return None
    relative = direction / values if values.all() else np.full(len(values), np.nan)
    if len(names) > 2:
        return "their ratios" if _equal(relative) else None
    first, second = names
    holds = {
        f"the ratio {first} / {second}": _equal(relative),
        f"the product {first} * {second}": _equal(relative * [1, -1]),
        f"the sum {first} + {second}": _equal(direction * [1, -1]),
        f"the difference {first} - {second}": _equal(direction),
    }
    forms = [form for form, true in holds.items() if true]
    return forms[0] if len(forms) == 1 else None


def _equal(values: np.ndarray) -> bool:
    return np.allclose(values, values[0], rtol=_SAME_DIRECTION, atol=0)
