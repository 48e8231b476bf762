"""Finds a parameter's order of magnitude, where its range leaves that open.

A range from 0 to 1e20 only says "positive". Almost all of it is a plateau, on which a body conducts
perfectly or not at all, and where J has no slope that rounding would not hide. So no local test can
tell a plateau from a minimum. Values of the full model, some decades apart, can.
"""

import math
from collections.abc import Iterator
from functools import cache
from itertools import chain

import numpy as np

from trrbml.errors import InputError
from trrbml.optimize.quadratic import box_minimum, damped, decrease
from trrbml.optimize.tiers import ROUGH, Point
from trrbml.problem.parameters import Box

_FLAT = 1e-3
"""A direction is flat if a factor e along it moves the outputs by this share of the residuals."""
_OVERSHOOT = 1e3
"""A start is out of proportion if it fits this much worse than outputs that do not move at all."""
_MOST_DECADES = 60
"""The probes are a decade apart, and reach at most so far."""
_FIRST_STRIDE = 3
"""A plateau's edge is first sought so many decades away, as it is seldom further."""
_LEVEL = 1e-4
"""Values of J within this share of each other lie on one plateau."""
_EDGE = 0.01
"""A plateau has been left once J has fallen by this share."""
_SMALL, _AGREEMENT = 0.01, 0.1
"""A parameter below the first share of its range is tried at zero, if a step would leave that share
of it. The gain must then agree with the prediction to the second share."""
_MOST_RISES, _MOST_RISES_FROM_ZERO = 2, 6
"""A walk ends after so many probes in a row that are higher than its best. It goes further from
zero, where a mesh that cannot resolve a small conductivity often makes a false minimum."""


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
    if full.reducible <= margin:  # The fit is perfect.
        return None
    walks = chain(
        (_off_plateau(full, way, margin) for way in _flat_directions(full, curvature, movable)),
        (_off_zero(full, index, curvature, margin) for index in _zeros(full, movable)),
    )
    return next((mu for mu in walks if mu is not None), None)


def at_zero(point: Point, curvature: np.ndarray) -> np.ndarray | None:
    """Return the end of a Gauss-Newton step that takes a small parameter to zero, if it is sound.

    Steps in logarithms would never get there. The step is sound if it gains what it promises, which
    is not so for a parameter that merely overshoots.
    """
    box, mu = point.tiers.box, point.mu
    small = (box.nearest_zero == 0) & (mu != 0) & (np.abs(mu) < _SMALL * (box.upper - box.lower))
    if not (small := small & ~box.is_knot).any():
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


def _zeros(full: Point, movable: np.ndarray | bool) -> list[int]:
    box = full.tiers.box
    return np.flatnonzero(movable & (full.mu == 0) & ~box.signed & ~box.is_knot).tolist()


def _off_plateau(full: Point, direction: np.ndarray, margin: float) -> np.ndarray | None:
    """Walk upwards if the plateau reaches down to the end of the range, and else downwards."""
    down = _probes(full, full.mu, -direction)
    if not down or abs(_value(full, down[-1]) - full.value) <= margin:
        return _walk(full, _probes(full, full.mu, direction), margin, _MOST_RISES, upwards=True)
    return _walk(full, down, margin, _MOST_RISES, upwards=False)


def _off_zero(full: Point, index: int, curvature: np.ndarray, margin: float) -> np.ndarray | None:
    """Walk up from a bound at zero, unless J is the parabola that its slope there promises."""
    box, way = full.tiers.box, np.eye(len(full.mu))[index]
    end = box.upper[index] or box.lower[index]
    if (bend := curvature[index, index]) > 0:
        step = math.copysign(min(math.sqrt(full.reducible / bend), abs(end)), end)
        promised = step * (full.jacobian[index] + bend * step / 2)
        missed = abs(_value(full, full.mu + step * way) - full.value - promised)
        if missed <= _AGREEMENT * abs(promised) + margin and promised > margin:
            return None
    top = full.mu + end * way
    probes = [*reversed(_probes(full, top, -way)), top]
    return _walk(full, probes, margin, _MOST_RISES_FROM_ZERO, upwards=True)


def _walk(
    full: Point, probes: list[np.ndarray], margin: float, most_rises: int, upwards: bool
) -> np.ndarray | None:
    """Bisect for the plateau's edge among the probes, and return a lower point just beyond it.

    The walk ends there, as the optimiser's own steps are surer. The model fails only at the top of
    a range, so a failure lies beyond the edge on the way ``upwards``, and else before it.
    """
    value = cache(lambda index: _value(full, probes[index]))
    level, beyond, trial = -1, len(probes), min(_FIRST_STRIDE, len(probes)) - 1
    while level + 1 < beyond:
        failed = math.isinf(value(trial)) and not upwards
        if failed or abs(value(trial) - full.value) <= margin:
            level = trial
        else:
            beyond = trial
        trial = (level + beyond) // 2
    lowest, best, rises = full.value - margin, None, 0
    for index in range(beyond, len(probes)):
        rises += 1
        if value(index) < lowest:
            lowest, best, rises = value(index), probes[index], 0
        if rises == most_rises or lowest < full.value - _EDGE * full.reducible:
            break
    return best


def _probes(full: Point, mu: np.ndarray, direction: np.ndarray) -> list[np.ndarray]:
    """Return points from ``mu`` along a direction in the logarithms, up to where the range ends."""
    box, probes = full.tiers.box, [mu]
    for count in range(1, _MOST_DECADES + 1):
        with np.errstate(over="ignore"):
            probe = box.clip(mu * 10 ** (count * direction))
        if np.array_equal(probe, probes[-1]):
            break
        probes.append(probe)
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
