"""Intervals for 95% that keep within each quantity's range.

An estimate is about normal on the scale on which the readings are linear in it. So an interval is
even on a Box-Cox scale, (q^p - 1) / p, and is then cut to the range. The power p is zero for a
positive quantity that may span decades, and otherwise one. Where the choice matters, one more solve
measures it.
"""

import math
from contextlib import suppress

import numpy as np

from trrbml.errors import InputError
from trrbml.problem.expressions.intervals import enclosure
from trrbml.problem.parts import parts
from trrbml.problem.problem import Problem
from trrbml.problem.roughness import NoiseLevel
from trrbml.uncertainty.budget import NOISE, Shares
from trrbml.uncertainty.fit import Fit
from trrbml.uncertainty.responses import changes_to, score_of

_NORMAL = 1.959963984540054
_FEW_DEGREES = 60
"""With more degrees of freedom, two terms of a series give Student's factor."""
_MATTERS, _LONGEST_STEP, _MOST_SOLVES = 0.1, 0.3, 20
"""The power is measured if the noise leaves this relative error, over at most this relative step,
and for at most so many quantities."""
_POWERS = np.linspace(-2, 2, 400)
_TINY = 1e-100

Interval = tuple[float, float]


def ranges(problem: Problem) -> dict[str, Interval]:
    """Return bounds on each parameter and derived quantity, with the constants within their 95%."""
    found = {each.name: (each.lower, each.upper) for each in problem.box.parameters}
    # A range that ends at zero gives zero over zero there, which says nothing of a ratio's sign.
    opened = {name: (low or _TINY, high or -_TINY) for name, (low, high) in found.items()}
    closed, inside = _enclosures(problem, found), _enclosures(problem, opened)
    for name in problem.quantities.derived:
        ends = np.array(closed[name])
        if np.isnan(ends).any():
            sizes = np.abs(ends := np.array(inside[name]))
            ends[sizes < _TINY**0.5] = 0
            ends[sizes > _TINY**-0.5] *= np.inf
        low, high = ends.tolist()
        found[name] = (-math.inf, math.inf) if np.isnan(ends).any() else (low, high)
    return found


def _enclosures(problem: Problem, parameters: dict[str, Interval]) -> dict[str, Interval]:
    sigmas, found = problem.quantities.sigmas, dict[str, Interval]()
    for part in parts(problem):
        own = {
            name: (np.float64(low), np.float64(high)) for name, (low, high) in parameters.items()
        }
        quantities = part.problem.quantities
        for name, formula in (quantities.definitions or quantities.derived).items():
            (low, high), room = enclosure(formula, own), _NORMAL * sigmas.get(name, 0.0)
            own[name] = low - room, high + room
        found = {**own, **found}
    return found


def intervals(fit: Fit, budget: dict[str, Shares]) -> dict[str, Interval]:
    """Return the interval of each quantity in the budget. An undetermined one gets its range."""
    box, noise, found, solves = fit.box, NoiseLevel(fit.problem), ranges(fit.problem), 0
    values = box.by_name(fit.mu)
    values |= fit.problem.quantities.derived_at(values)
    for name, shares in budget.items():
        value, error, (low, high) = values[name], math.hypot(*shares.values()), found[name]
        place, one_sign = box.places.get(name), low >= 0 or high <= 0
        if not math.isfinite(error):
            continue
        from_noise = (shares[NOISE] / error) ** 2 if error else 0.0
        half = error * _factor(0.0 if noise.stated else from_noise**2 / noise.freedom)
        ends = value - half, value + half
        if one_sign and value and not (place is not None and box.is_knot[place]):
            power = float(place is not None and not box.logarithmic[place])
            if shares[NOISE] > _MATTERS * abs(value) and solves < _MOST_SOLVES:
                solves += 1
                with suppress(InputError):
                    power += from_noise * (_measured_power(fit, name, value, error, power) - power)
            ends = value * _unwarped(-half / value, power), value * _unwarped(half / value, power)
        found[name] = max(min(ends), min(low, value)), min(max(ends), max(high, value))
    return found


def _factor(inverse_freedom: float) -> float:
    """Return Student's factor, for Welch and Satterthwaite's degrees of freedom."""
    if inverse_freedom < 1 / _FEW_DEGREES:
        return _NORMAL + inverse_freedom * (2.3723 + 2.8225 * inverse_freedom)
    from scipy.special import stdtrit  # The import takes a while, and most logs are long.

    return float(stdtrit(1 / inverse_freedom, 0.975))


def _unwarped(step: float, power: float) -> float:
    """Return the ratio that lies this far from one on a Box-Cox scale."""
    if power * step <= -1:
        return 0.0 if power > 0 else math.inf
    return math.exp(min(math.log1p(power * step) / power if power else step, 700))


def _measured_power(fit: Fit, name: str, value: float, error: float, default: float) -> float:
    """Move a quantity with the others following, and see how far the readings say that it moved."""
    box, quantities = fit.box, fit.problem.quantities
    if not all(experiment.sensors for experiment in fit.experiments):
        return default
    gradient = (
        fit.derived.gradients[name]
        if name in quantities.derived
        else np.eye(1, box.size, box.places[name])[0]
    )
    row = fit.root @ (gradient @ fit.root)
    if not gradient @ row > 0:
        return default
    step = row * min(error, _LONGEST_STEP * abs(value)) / (gradient @ row)
    step *= _LONGEST_STEP / np.max(
        np.abs(step) / np.where(box.logarithmic, fit.mu, np.inf), initial=_LONGEST_STEP
    )
    mu = max(
        (box.clip(fit.mu + way * step) for way in (1, -1)),
        key=lambda p: abs((p - fit.mu) @ gradient),
    )
    moved = box.by_name(mu)
    ratio = (moved | quantities.derived_at(moved))[name] / value
    if not (0 < ratio < math.inf and abs(ratio - 1) > _MATTERS / 10):
        return default
    score = -(fit.gram + fit.penalty) @ (mu - fit.mu)  # All but the readings' part is linear.
    for each in fit.experiments:
        own, gram = mu[each.part.places], each.evidence.gram + each.inputs.gram
        change = score_of(changes_to(each.part.problem, own, each.sensors), each.sensors)
        score -= each.part.spread(change - gram @ (own - each.mu))
    seen = -float(row @ score) / value
    return float(_POWERS[np.argmin(np.abs((ratio**_POWERS - 1) / _POWERS - seen))])
