"""Names the likely cause of systematic residuals, by score tests.

Each suspect is a term that the model lacks, and whose effect on the readings is known without a
new fit: a sensor's offset or lag, a shift in time, or the level of the initial state. One linear
least-squares step with such terms tells which of them would explain the residuals, and how far
that would move the parameters. The terms are then tested against the noise that they leave, since
the present residuals would pass off the very thing that is sought as autocorrelated noise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from statistics import NormalDist

import numpy as np

from trrbml.uncertainty import coupling
from trrbml.uncertainty.evidence import FEW_OUTPUTS
from trrbml.uncertainty.noise import Noise, Residuals, estimate, long_run_variance
from trrbml.uncertainty.sensor import Sensor

_FALSE_ALARMS = 0.002
"""All tests together have this level. It is low, as the noise model is itself an estimate."""
_DOUBT = 6.0
"""A long-run variance has about so many times fewer degrees of freedom than the plain one."""
_WORTH_TESTING = 0.8
"""The noise is modelled only for suspects whose rough chi-square has this share of the limit."""
_MOST_CAUSES, _MOST_PAIRED = 4, 30
"""At most so many causes are named. Among up to so many suspects, every pair is tried."""
_FEWEST_READINGS = 12
"""A sensor with fewer readings than this cannot tell its noise from a course."""
_DISTINCT = 1e-8
"""A suspect must keep this share of its square once the parameters have mimicked it."""
_MINOR = 0.05
"""A further cause must add this share to what the others explain. Less may be of second order."""
_DOMINANT = 0.75
"""A single cause that explains this share of a plain misfit is named, whatever it leaves."""
_RIVAL = 6.0
"""Another cause does as well if it explains less by at most this many variances."""
_MOST_RIVALS = 2
_LEAST_VARIANCE = 1e-8
"""No sensor counts as quieter than this share of the mean variance."""


@dataclass(frozen=True)
class Cause:
    """A term that the model lacks."""

    kind: str
    """One of "offset", "lag", "shift" and "initial"."""
    sensor: str | None
    size: float
    """What is added to the readings or to the initial state; or by how long the readings trail."""


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """Causes that would explain the residuals together."""

    causes: list[Cause]
    rivals: list[list[Cause]]
    """Other sets of as many causes, each of which would do about as well."""
    moves: np.ndarray
    """How far allowing for the causes would move each parameter."""
    share: float
    """The share of the squared residuals that they explain."""
    complete: bool
    """Whether what they leave looks like noise."""


def diagnose(
    sensors: Sequence[Sensor], root: np.ndarray, relaxation: np.ndarray | None, misfit: bool
) -> Diagnosis | None:
    """Return the causes that the residuals support, if there are any.

    The columns of ``root`` span the directions of the parameters, those on a bound included.
    ``relaxation`` holds the outputs' response to a unit initial state, and ``misfit`` tells whether
    a misfit is plain.
    """
    design = _Design(sensors, root, relaxation)
    judges = [len(sensor.times) >= _FEWEST_READINGS + root.shape[1] for sensor in sensors]
    if not any(judges):
        return None
    regression = own = _Regression(design)
    for _ in range(2):  # The second round weighs each sensor by the noise that the first has left.
        if not (nested := regression.best_subsets()):
            return None
        regression = _Regression(
            design, _weights(regression.residuals(nested[-1]), sensors, judges)
        )
    nested = regression.best_subsets()
    level = _FALSE_ALARMS / len(design.suspects) / 2
    critical = NormalDist().inv_cdf(level) ** 2
    for count in range(len(nested), 0, -1):
        chosen, gain = nested[count - 1], regression.gain(nested[count - 1])
        if count > 1 and gain < (1 + _MINOR) * regression.gain(nested[count - 2]):
            continue
        if regression.least_gain(chosen) < _WORTH_TESTING * critical:
            continue
        scores, noises = regression.test(chosen, judges)
        freedom = min(noise.covariance.degrees_of_freedom() for noise in noises) / _DOUBT
        significant = np.abs(scores).min() > _critical_t(freedom, level)
        complete = not any(noise.systematic for noise in noises)
        share = gain / max(regression.squares(), gain)
        stated = all(sensor.sigma for sensor in sensors)
        plain = misfit or (stated and own.gain(chosen) > critical)
        if (significant and (complete or plain)) or (plain and count == 1 and share > _DOMINANT):
            chosen, *rivals = regression.equals(chosen)
            moves = root @ own.step(chosen)[: design.free]
            causes, *others = map(regression.causes, [chosen, *rivals[:_MOST_RIVALS]])
            return Diagnosis(causes, others, moves, share, complete)
    return None


class _Design:
    """The columns of the regression: the free directions of the parameters, then the suspects."""

    def __init__(
        self, sensors: Sequence[Sensor], root: np.ndarray, relaxation: np.ndarray | None
    ) -> None:
        self.sensors, self.free = sensors, root.shape[1]
        each = [sensor.name for sensor in sensors] if len(sensors) <= FEW_OUTPUTS else []
        self.suspects: list[tuple[str, str | None]] = [
            *((kind, name) for name in each for kind in ("offset", "lag")),
            ("shift", None),
            ("initial", None),
        ]
        self.is_lag = np.array([kind == "lag" for kind, _ in self.suspects])
        self.size = self.free + len(self.suspects)
        self._changes = [sensor.changes @ root for sensor in sensors]
        self._relaxation = relaxation
        self.places = [
            np.r_[: self.free, self.free + 2 * i + np.arange(2 * bool(each)), self.size - 2, -1]
            % self.size
            for i in range(len(sensors))
        ]
        """The columns that are not zero at each sensor."""
        blocks = (np.c_[self.columns(i), sensor.residual] for i, sensor in enumerate(sensors))
        self.grams = [block.T @ block for block in blocks]
        """For each sensor, the products of those columns and of its residuals."""

    def columns(self, index: int) -> np.ndarray:
        sensor, relaxation = self.sensors[index], self._relaxation
        own = [np.ones(len(sensor.times)), -sensor.rate] if len(self.suspects) > 2 else []
        initial = 0 * sensor.rate if relaxation is None else sensor.at_readings(relaxation)
        suspects = sensor.scales[:, None] * np.column_stack([*own, -sensor.rate, initial])
        return np.hstack([self._changes[index], suspects])


class _Regression:
    """Least-squares steps with some of the suspects, where each sensor has a weight."""

    def __init__(self, design: _Design, weights: Sequence[float] | None = None) -> None:
        self._design = design
        self._weights = weights or [sensor.weight for sensor in design.sensors]
        gram = np.zeros((design.size + 1,) * 2)
        for weight, places, block in zip(self._weights, design.places, design.grams, strict=True):
            gram[np.ix_(*[np.append(places, -1)] * 2)] += weight * block
        self._gram, free = gram, design.free
        self._scales = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
        self._balanced = balanced = gram / self._scales / self._scales[:, None]
        mimicked = balanced[free:, :free] @ np.linalg.pinv(balanced[:free, :free], hermitian=True)
        self._left = balanced[free:, free:] - mimicked @ balanced[:free, free:]
        """The products of the suspects and the residuals, less what the parameters can mimic."""

    def squares(self) -> float:
        return float(self._left[-1, -1] * self._scales[-1] ** 2)

    def gain(self, chosen: Sequence[int]) -> float:
        """Return by how much these suspects lower the squares, or zero if they are impossible."""
        return float(self._gains([chosen])[0]) if chosen else 0.0

    def _gains(self, sets: Sequence[Sequence[int]]) -> np.ndarray:
        """Return the ``gain`` of each of several sets of one size."""
        chosen = np.array(sets)
        blocks, scores = self._left[chosen[:, :, None], chosen[:, None]], self._left[chosen, -1]
        distinct = np.linalg.eigvalsh(blocks)[:, 0] >= _DISTINCT
        sizes = np.zeros_like(scores)
        sizes[distinct] = -np.linalg.solve(blocks[distinct], scores[distinct, :, None])[..., 0]
        possible = ~np.any((sizes < 0) & self._design.is_lag[chosen], axis=1)
        return np.asarray(-np.sum(sizes * scores, axis=1) * possible * self._scales[-1] ** 2)

    def least_gain(self, chosen: tuple[int, ...]) -> float:
        """Return the least that one of these suspects adds to the others."""
        rests = combinations(chosen, len(chosen) - 1)
        return self.gain(chosen) - max(map(self.gain, rests))

    def best_subsets(self) -> list[tuple[int, ...]]:
        """Return the suspect that explains most, then the best two, and so on."""
        everyone, nested = range(len(self._design.suspects)), [tuple[int, ...]()]
        for count in range(1, _MOST_CAUSES + 1):
            rivals = [(*nested[-1], new) for new in everyone if new not in nested[-1]]
            if count == 2 and len(everyone) <= _MOST_PAIRED:
                rivals = list(combinations(everyone, 2))
            best = rivals[int(self._gains(rivals).argmax())] if rivals else ()
            if self.gain(best) <= self.gain(nested[-1]):
                break
            nested.append(best)
        return nested[1:]

    def step(self, chosen: Sequence[int]) -> np.ndarray:
        """Return the step of the free directions, and then the size of each chosen suspect."""
        used = self._used(chosen)
        return -self._inverse(used) @ self._gram[used, -1]

    def causes(self, chosen: Sequence[int]) -> list[Cause]:
        sizes = self.step(chosen)[self._design.free :].tolist()
        return [
            Cause(*self._design.suspects[i], size) for i, size in zip(chosen, sizes, strict=True)
        ]

    def equals(self, best: tuple[int, ...]) -> list[tuple[int, ...]]:
        """Return the sets that do about as well, led by the one with the fewest kinds of cause."""
        suspects, least = self._design.suspects, max(self.gain(best) - _RIVAL, 0)
        swapped = {
            tuple(sorted({*kept, new}))
            for kept in combinations(best, len(best) - 1)
            for new in range(len(suspects))
            if new not in kept
        }
        own = tuple(sorted(best))  # Its gain may be so large that rounding hides the margin.
        close = [chosen for chosen in sorted(swapped) if chosen == own or self.gain(chosen) > least]
        return sorted(close, key=lambda c: (len({suspects[i][0] for i in c}), -self.gain(c)))

    def residuals(self, chosen: Sequence[int]) -> list[np.ndarray]:
        step, sensors = self.step(chosen), enumerate(self._design.sensors)
        return [sensor.residual + self._columns(index, chosen) @ step for index, sensor in sensors]

    def test(self, chosen: Sequence[int], judges: list[bool]) -> tuple[np.ndarray, list[Noise]]:
        """Return each chosen suspect over its standard error, and the noise that they leave."""
        inverse, noises, whitened = self._inverse(self._used(chosen)), [], []
        for index, residual in enumerate(self.residuals(chosen)):
            sensor, columns = self._design.sensors[index], self._columns(index, chosen)
            influence, noise = self._weights[index] * columns @ inverse, None
            if judges[index]:
                scales = np.sqrt(np.diag(inverse))
                sample = Residuals.of(residual, columns * scales, influence / scales)
                noises.append(noise := estimate(sensor.times, [sample], len(judges)))
            noise = noise or Noise.white(sensor.times, 1 / self._weights[index])
            whitened.append(coupling.Whitened.of(residual, influence, noise))
        errors = np.sqrt(np.abs(np.diag(coupling.score_covariance(whitened)[0])))
        return (self.step(chosen) / np.maximum(errors, 1e-300))[self._design.free :], noises

    def _used(self, chosen: Sequence[int]) -> np.ndarray:
        return np.r_[: self._design.free, self._design.free + np.array(chosen, dtype=int)]

    def _inverse(self, used: np.ndarray) -> np.ndarray:
        inverse = np.linalg.pinv(self._balanced[np.ix_(used, used)], hermitian=True)
        return inverse / np.outer(self._scales[used], self._scales[used])

    def _columns(self, index: int, chosen: Sequence[int]) -> np.ndarray:
        picks = self._design.places[index][:, None] == self._used(chosen)
        return self._design.columns(index).take(picks.argmax(axis=0), axis=1) * picks.any(axis=0)


def _critical_t(freedom: float, level: float) -> float:
    from scipy.special import stdtrit  # Most fits never get here, and the import takes a while.

    return -float(stdtrit(max(freedom, 1.0), level))


def _long_run_variance(values: np.ndarray) -> float:
    """Take the larger of two rough estimates, as the lag-one correlation misses a mixture."""
    length = math.isqrt(len(values))
    sums = values[: len(values) // length * length].reshape(-1, length).sum(axis=1)
    return max(long_run_variance(values), float(np.mean(sums**2)) / length)


def _weights(
    residuals: list[np.ndarray], sensors: Sequence[Sensor], judges: list[bool]
) -> list[float]:
    """Return one over each sensor's long-run variance, so that a gain is roughly a chi-square."""
    levels = np.array(
        [s.weight * _long_run_variance(r) for s, r in zip(sensors, residuals, strict=True)]
    )
    mean = float(levels[judges].mean()) or 1.0
    levels = np.where(judges, np.maximum(levels, _LEAST_VARIANCE * mean), mean)
    return [sensor.weight / level for sensor, level in zip(sensors, levels.tolist(), strict=True)]
