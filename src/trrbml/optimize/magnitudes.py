"""Finds a parameter's order of magnitude, where its range leaves that open.

A range from 0 to 1e20 only says "positive". Almost all of it is a plateau, on which a body conducts
perfectly or not at all, and where J has no slope that rounding would not hide. So no local test can
tell a plateau from a minimum. Values of the full model, some decades apart, can.
"""

import math
from collections.abc import Iterator

import numpy as np

from trrbml.errors import InputError
from trrbml.optimize.quadratic import box_minimum, damped, decrease
from trrbml.optimize.tiers import ROUGH, Point
from trrbml.problem.parameters import Box

_FLAT = 1e-3
"""A direction is flat if a factor e along it moves the outputs by this share of the residuals."""
_OVERSHOOT = 1e3
"""A start is out of proportion if it fits this much worse than outputs that do not move at all."""
_STRIDE = math.log(1e3)
"""The probes are three decades apart. A plateau's edge falls off as 1 / mu, so one will see it."""
_MOST_PROBES = 20
_LEVEL = 1e-4
"""Values of J within this share of each other lie on one plateau."""
_EDGE = 0.01
"""A plateau has been left once J has fallen by this share."""
_SMALL, _AGREEMENT = 0.01, 0.1
"""A parameter below the first share of its range is tried at zero, if a step would leave that share
of it. The gain must then agree with the prediction to the second share."""
_MOST_RISES = 2
"""A walk ends after so many probes in a row that are higher than its best."""


def unstated(box: Box, mu: np.ndarray) -> np.ndarray:
    """Tell which parameters are at the middle of an open-ended range only for lack of a start."""
    without_start = np.array([parameter.start is None for parameter in box.parameters])
    return without_start & box.open_ended & (mu == box.centre)


def modest(box: Box, mu: np.ndarray, movable: np.ndarray) -> np.ndarray:
    """Return the start with each movable parameter as near to one in size as its range allows.

    In SI units that is within a few decades of any thermal property, whatever the range's width.
    """
    return np.where(movable & (np.abs(mu) > 1), box.clip(np.sign(mu)), mu)


def is_in_proportion(start: Point, curvature: np.ndarray, movable: np.ndarray) -> bool:
    """Tell whether the outputs are of the data's size, and respond to the movable parameters."""
    flat = any(True for _ in _flat_directions(start, curvature, movable))
    return not flat and start.solution.overshoot < _OVERSHOOT


def beyond_plateau(
    full: Point, curvature: np.ndarray, movable: np.ndarray | bool
) -> np.ndarray | None:
    """Return clearly better parameters along a flat direction, or None if there are none."""
    margin = _LEVEL * full.reducible + full.rounding
    for direction in _flat_directions(full, curvature, movable):
        value, mu = _lowest_along(full, direction, margin)
        if value < full.value - margin:
            return mu
    return None


def at_zero(point: Point, curvature: np.ndarray) -> np.ndarray | None:
    """Return the end of a Gauss-Newton step that takes a small parameter to zero, if it is sound.

    Steps in logarithms would never get there. The step is sound if it gains what it promises, which
    is not so for a parameter that merely overshoots.
    """
    box, mu = point.tiers.box, point.mu
    small = (box.nearest_zero == 0) & (mu != 0) & (np.abs(mu) < _SMALL * (box.upper - box.lower))
    if not small.any():
        return None
    slopes, hessian = point.slopes, damped(point.in_coordinates(curvature))
    below, above = (np.clip((end - mu) / slopes, -1, 1) for end in (box.lower, box.upper))
    step = box_minimum(point.gradient, hessian, below, above)
    ends = box.clip(mu + step * slopes)
    vanishing = small & (np.abs(ends) <= _SMALL * np.abs(mu))
    if not vanishing.any():
        return None
    ends[vanishing] = 0
    promised, trial = decrease(point.gradient, hessian, step), point.tier.trial(ends)
    if trial is None or abs(trial.gain_over(point) - promised) > _AGREEMENT * promised:
        return None
    return ends


def _flat_directions(
    point: Point, curvature: np.ndarray, movable: np.ndarray | bool
) -> Iterator[np.ndarray]:
    """Yield flat directions in the logarithms of the parameters, each with a largest entry of 1."""
    mu, least = point.mu, _FLAT**2 * point.reducible
    candidates = movable & point.tiers.box.open_ended & (mu != 0)
    relative = curvature * mu * mu[:, None]
    alone = candidates & (np.diag(relative) < least)
    yield from np.eye(len(mu))[alone]
    if np.count_nonzero(alone) > 1:
        yield alone.astype(float)
    others = np.flatnonzero(candidates & ~alone)
    values, vectors = np.linalg.eigh(relative[np.ix_(others, others)])
    for vector in vectors.T[values < least]:
        direction = np.zeros(len(mu))
        direction[others] = vector / vector[np.argmax(np.abs(vector))]
        yield direction


def _lowest_along(full: Point, direction: np.ndarray, margin: float) -> tuple[float, np.ndarray]:
    """Walk off the plateau: upwards if it reaches down to the end of the range, else downwards.

    The walk ends at the plateau's edge, as the optimiser's own steps are surer from there.
    """
    best, rises = (full.value, full.mu), 0
    down = _probes(full, -direction)
    upwards = not down or abs(_value(full, down[-1]) - full.value) <= margin
    for mu in _probes(full, direction) if upwards else down:
        value = _value(full, mu)
        if value < best[0] - margin:
            best, rises = (value, mu), 0
        elif best[0] < full.value or full.value + margin < value < math.inf:
            rises += 1
        if rises == _MOST_RISES or best[0] < full.value - _EDGE * full.reducible:
            break
    return best


def _probes(point: Point, direction: np.ndarray) -> list[np.ndarray]:
    """Return points along a direction, up to where the range ends."""
    box, probes = point.tiers.box, [point.mu]
    for count in range(1, _MOST_PROBES + 1):
        with np.errstate(over="ignore"):
            mu = box.clip(point.mu * np.exp(count * _STRIDE * direction))
        if np.array_equal(mu, probes[-1]):
            break
        probes.append(mu)
    return probes[1:]


def _value(full: Point, mu: np.ndarray) -> float:
    try:
        probe = full.tier.trial(mu)
    except (InputError, ArithmeticError):  # So far out, a coefficient or the objective overflows.
        return math.inf
    if probe is None:
        return math.inf
    error, known = probe.solution.cancellation, full.solution.cancellation
    swamped = error > ROUGH / 10 and not known / 2 < error < 2 * known
    return math.inf if swamped else full.value - probe.gain_over(full)
