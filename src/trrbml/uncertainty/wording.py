"""The warnings, in plain words."""

from collections.abc import Iterable, Sequence

import numpy as np

from trrbml.problem.parameters import History
from trrbml.uncertainty.causes import Cause, Diagnosis
from trrbml.uncertainty.evidence import ALL_OUTPUTS, Mismatch
from trrbml.uncertainty.rank import Confounding

_MOST_SENSORS = 6
"""A warning names at most this many sensors."""
_SAME_DIRECTION = 1e-4
"""A null direction is that of a ratio, product, sum or difference if it agrees this closely."""

Moves = Sequence[tuple[str, float, float]]
"""For some parameters, the name, a shift and the standard error."""


def listed(names: Iterable[str]) -> str:
    *most, last = (f"'{name}'" for name in dict.fromkeys(names))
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


def history_on_bounds(history: History, count: int) -> str:
    return (
        f"The history '{history.name}' is held by its bounds at {count} of its "
        f"{len(history.times)} knots, and the readings ask for more. Unless these are the limits "
        "of a design, widen the range, or check the model."
    )


def poor_history(history: History, poor: np.ndarray, lacking: np.ndarray) -> str:
    """Word at which knots the errors are large, and at which of those they are infinite."""
    first, *_, last = np.repeat(np.array(history.times)[poor], 2)
    when = f"the first at {first:.6g} s and the last at {last:.6g} s"
    when = f"at {first:.6g} s" if first == last else when
    advice = "Use fewer knots, or leave `smoothing` at its default."
    return (
        f"The data {'do not' if lacking.sum() == poor.sum() else 'hardly'} fix the history "
        f"'{history.name}' at {poor.sum()} of its {len(poor)} knots, {when}. "
        f"{'A sensor nearer to where it acts would help.' if history.smoothed else advice}"
    )


def leaning(names: Sequence[str], histories: Iterable[History]) -> str:
    smoothed = listed(history.name for history in histories if history.smoothed)
    return (
        f"The smoothing of {smoothed}, rather than the data, holds {listed(names)}: other values "
        "would fit as well with another history, which the band does not show. Give known values, "
        "or add a sensor at another place."
    )


def noise_unknown(histories: Iterable[History]) -> str:
    smoothed = listed(history.name for history in histories if history.smoothed)
    return (
        f"The fit of {smoothed} follows every reading, so the noise cannot be estimated and the "
        "errors may be far too small. State each sensor's `sigma`, or use fewer knots."
    )


def penalised(name: str, shift: float, error: float) -> str:
    return (
        f"The penalty, rather than the data, holds '{name}' where it is: the data alone would "
        f"move it by {shift:.2g}, with a standard error of {error:.2g}."
    )


def disagreement(experiment: str, moves: Moves) -> str:
    """Word how the parameters would move without an experiment, and by how much chance could."""
    shifts = ", ".join(
        f"'{name}' by {shift:+.2g} (noise explains about {error:.2g})"
        for name, shift, error in moves[:_MOST_SENSORS]
    )
    return (
        f"The experiments disagree: leaving out {experiment} would move {shifts}. The standard "
        "errors take the experiments to agree, and are too small. Fit each alone, and look for "
        "what differs between them."
    )


def borrowed_noise(count: int) -> str:
    return (
        f"There are too few readings ({count}) to tell their noise, so the errors take it to be "
        "that of all experiments together. If it is not, give the sensors a `sigma`."
    )


def undefined(name: str) -> str:
    return f"The derived quantity '{name}' has no finite value or slope at the fitted parameters."


def constant_not_counted(name: str, reason: str) -> str:
    return (
        f"The `sigma` of the constant '{name}' is not counted, so the errors may be too small. "
        f"The problem is invalid once it changes: {reason}."
    )


def constant_not_linear(name: str) -> str:
    return (
        f"The fit depends on the constant '{name}' far from linearly within its `sigma`, so the "
        "errors may be too small. The posterior allows for that."
    )


def overstated(name: str, seen: float, sigma: float) -> str:
    return (
        f"The input '{name}' scatters by only {seen:.2g} from row to row, though its `sigma` is "
        f"{sigma:.3g}. The errors count that sigma as independent noise in each row. For an error "
        "that all rows share, put a constant with a `sigma` in its `scale`."
    )


def drowned(names: Sequence[str], share: float) -> str:
    return (
        f"The noise of {listed(names)} makes up {min(share, 1):.0%} of what the readings seem to "
        "say about some parameters. The correction for it, and the errors, are then rough. Use a "
        "stronger signal, or log the input with less noise."
    )


def noise_denied(names: Sequence[str]) -> str:
    return (
        f"The residuals lack the noise that the `sigma` of {listed(names)} implies, so the fit may "
        "have removed a bias that was not there. Check that sigma: the log may show real changes."
    )


def bias_left(names: Sequence[str], moves: Moves) -> str:
    return f"The noise of {listed(names)} leaves a bias, which moves {_moves(moves)}."


def noisy_inputs(found: Sequence[tuple[str, float]], biases: Moves, spreads: Moves) -> str:
    """Word the effect of inputs without a sigma, from each one's name and estimated noise."""
    levels = " and ".join(f"'{name}' has noise of about {level:.2g}" for name, level in found)
    moves = ", ".join(
        f"'{name}' by {shift:{'+' * bool(biases)}.2g}"
        for name, shift, _ in (biases or spreads)[:_MOST_SENSORS]
    )
    return (
        f"The input {levels}, which the errors may not cover. It "
        f"{'biases' if biases else 'scatters'} {moves}. State it as `sigma` beside the input's "
        "`column`, and the fit will allow for it."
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


def diagnosed(diagnosis: Diagnosis, names: Sequence[str], errors: np.ndarray, coarse: bool) -> str:
    causes, *rivals = (" and ".join(map(_cause, c)) for c in (diagnosis.causes, *diagnosis.rivals))
    extent = "the residuals" if diagnosis.complete else f"{diagnosis.share:.0%} of the misfit"
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.nan_to_num(np.abs(diagnosis.moves) / errors)
    moves = [
        f"'{names[i]}' by {diagnosis.moves[i]:+.2g} ({ratios[i]:.3g} standard errors)"
        for i in np.argsort(-ratios)[:_MOST_SENSORS]
        if ratios[i] >= min(ratios.max(), 1) and ratios[i] > 0
    ]
    effect = ", ".join(moves) or "no parameter"
    sentences = [f"The likely cause is {causes}. That would explain {extent}, and move {effect}."]
    if rivals:
        sentences.append(f"It could also be {'; or '.join(rivals)}.")
    if coarse:
        sentences.append("But refine first, as a coarse mesh or time step can look the same.")
    return " ".join(sentences)


def bursts(found: Sequence[tuple[str, float, float]]) -> str:
    name, time, factor = max(found, key=lambda each: each[2])
    return (
        f"The model does not fit a few readings of {name!r}: near {time:.10g} s, the residuals "
        f"are {factor:.3g} times their usual size. The parameters may be off by more than their "
        "standard errors. Look at the residuals, and try other starts."
    )


def leaps(found: Sequence[tuple[str, float]]) -> str:
    """Word the leaps of some sensors, from each one's name and first time."""
    return (
        f"The readings of {_named([name for name, _ in found])} leap where the model does not, "
        f"first at {found[0][1]:.10g} s. Wild readings can ruin a least-squares fit: leave them "
        'out, or use the loss "huber".'
    )


def late_start(first: Sequence[tuple[str, float, float]], start: float) -> str:
    """Word a contradiction, from each sensor's name, first reading and output there."""
    name, reading, output = first[0]
    return (
        f"The first readings of {_named([each[0] for each in first])} contradict the initial "
        f"state: '{name}' reads {reading:.4g} where the model has {output:.4g}. The run begins at "
        f"{start:.10g} s. If the experiment began before the log did, set `start` under [time] to "
        "that time. Otherwise check [initial]."
    )


def _cause(cause: Cause) -> str:
    size = cause.size
    return {
        "offset": f"an offset of {size:+.2g} in the readings of '{cause.sensor}'",
        "lag": f"a lag of {size:.3g} s in the sensor '{cause.sensor}'",
        "shift": f"a shift in time, with all readings {abs(size):.3g} s "
        f"{'behind' if size > 0 else 'ahead of'} the model",
        "initial": f"an initial level that is {'higher' if size > 0 else 'lower'} "
        f"by {abs(size):.2g}",
    }[cause.kind]


def cancelled(error: float) -> str:
    return (
        f"The coefficients differ by so many decades that rounding may leave a relative error of "
        f"{error:.0e} in the outputs. Lower any conductivity that stands for a perfect conductor."
    )


def coarse_step(step: float, moves: Moves, has_file: bool) -> str:
    advice = ' With scheme = "adaptive" under [time], no step needs to be chosen.' * has_file
    return (
        f"The time step {step:g} is too coarse for the stated errors: halving it moves "
        f"{_moves(moves)}.{advice}"
    )


def coarse_grid(name: str, description: str, moves: Moves, automatic: bool) -> str:
    advice = "Use a finer mesh, or for layers leave out `cells`."
    return (
        f"The {'time grid' if name == 'time' else name} ({description}) is too coarse for the "
        f"stated errors: refining it moves {_moves(moves)}. "
        f"{'Lower `tolerance` under [time].' if automatic else advice}"
    )


def unchecked(name: str, reason: str) -> str:
    return f"The check of the {'time step' if name == 'time' else name} was skipped, as {reason}."


def _moves(moves: Moves) -> str:
    return ", ".join(f"'{name}' by {shift:.2g} (error {error:.2g})" for name, shift, error in moves)


def _sensors(mismatches: list[Mismatch]) -> str:
    names = [each.name for each in mismatches]
    return "the outputs" if names == [ALL_OUTPUTS] else _named(names)


def _named(names: list[str]) -> str:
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
