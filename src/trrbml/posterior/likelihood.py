"""The likelihood of one experiment's readings, under the noise model of its fit.

It is a function of a few vectors whose entries are independent and of unit variance. Where each
sensor's noise stands alone, those are the whitened residuals, and the likelihood is exact.

Noise that sensors share, or that comes from an input, has no such simple form. The vector is then
the fit's score, whitened by its covariance. As the score is normal at the true values, whatever the
model's curvature, this gives intervals that hold (Chernozhukov and Hong, 2003).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from trrbml.errors import InputError
from trrbml.posterior.space import Space
from trrbml.uncertainty.evidence import FEW_OUTPUTS
from trrbml.uncertainty.experiment import ExperimentFit
from trrbml.uncertainty.noise import Noise
from trrbml.uncertainty.rank import Identifiability
from trrbml.uncertainty.sensor import Sensor
from trrbml.uncertainty.sensors import SensorEvidence

_LEAST_NOISE = 1e3
"""Readings count as having noise of at least so many times the model's resolution."""
_OWN_LEVEL = 4
"""With so many readings beyond the parameters, a sensor has a level of noise of its own."""
_ROUNDING = 1e-12
"""No variance of the score is below this share of the largest."""


@dataclass(frozen=True, eq=False)
class Group:
    """A vector of whitened values, which shares one level of noise."""

    at_fit: np.ndarray
    jacobian: np.ndarray
    """Its derivative by a point of the ``Space``, at the fit."""
    floor: float | None = None
    """If the level is unknown, the least variance that it may have. Otherwise it is one."""

    def deviance(self, squares: np.ndarray) -> np.ndarray:
        """Return minus twice the log likelihood. An unknown level has Jeffreys's prior."""
        if self.floor is None:
            return squares
        count = len(self.at_fit)
        return count * np.log(np.maximum(squares, 0) / count + self.floor)


class Response(Protocol):
    """A model's outputs at a batch of points, each with a row."""

    def changes(self) -> list[np.ndarray]:
        """Return how each sensor's scaled residuals differ from those of the fit."""

    def scores(self) -> np.ndarray:
        """Return the products of the weighted residuals with the sensitivities at the fit."""


class Likelihood(NamedTuple):
    """The groups of an experiment, and how to find their vectors."""

    groups: Sequence[Group]
    moves: Callable[[Response, np.ndarray], list[np.ndarray]]
    """Gives how far each group's vector is from that at the fit, given also the parameters."""
    is_noiseless: bool


def likelihood(experiment: ExperimentFit, space: Space, white: bool) -> Likelihood:
    """Choose the form of the likelihood. ``white`` rules out correlation in the sensors' noise."""
    evidence, observations = experiment.evidence, experiment.part.problem.experiment.observations
    if experiment.noise_covariance is None and not observations.has_all_sigmas:
        raise InputError(
            experiment.part.label(
                "result: there are too few readings to tell their noise; give each sensor a `sigma`"
            )
        )
    # The reduced model of so many outputs does not compute them one by one.
    is_field = bool(observations.complete_table) and observations.size > FEW_OUTPUTS
    if is_field or not isinstance(evidence, SensorEvidence):
        return _by_score(
            experiment, space, white, is_field=not experiment.part.problem.box.histories
        )
    noises = evidence.noises
    if not noises and observations.has_all_sigmas:
        noises = [Noise.white(s.times, (s.sigma or 1.0) ** 2) for s in evidence.sensors]
    if white:
        noises = [Noise.white(noise.covariance.times, noise.variance) for noise in noises]
    is_plain = white or not (
        evidence.is_coupled or any(n.systematic or n.stride > 1 for n in noises)
    )
    if noises and is_plain and not experiment.inputs.covariances:
        return _by_sensor(experiment, space, noises)
    return _by_score(experiment, space, white, is_field=False)


def _by_sensor(experiment: ExperimentFit, space: Space, noises: list[Noise]) -> Likelihood:
    sensors, places = experiment.sensors, experiment.part.places
    least = [(_LEAST_NOISE * experiment.evidence.resolution) ** 2 / s.weight for s in sensors]
    least = [0.0 if s.sigma else max(each, 1e-300) for s, each in zip(sensors, least, strict=True)]
    is_noiseless = any(noise.variance < each for noise, each in zip(noises, least, strict=True))
    noises = [replace(n, variance=max(n.variance, e)) for n, e in zip(noises, least, strict=True)]
    floors = [each / noise.variance for each, noise in zip(least, noises, strict=True)]
    free = math.inf if space.box.histories else len(places) + len(experiment.effects)
    unknown, known = _by_level(sensors, free)
    members = [*unknown, known] if known else unknown

    def whitened(columns: Sequence[np.ndarray]) -> list[np.ndarray]:
        pairs = zip(noises, columns, strict=True)
        each = [noise.covariance.whiten(own) / np.sqrt(noise.variance) for noise, own in pairs]
        return [
            each[indices[0]] if len(indices) == 1 else np.vstack([each[i] for i in indices])
            for indices in members
        ]

    at_fit = whitened([sensor.fitted_residual[:, None] for sensor in sensors])
    jacobians = whitened(
        [
            space.chained(places, s.changes, {n: e[i] for n, e in experiment.effects.items()})
            for i, s in enumerate(sensors)
        ]
    )
    groups = [
        Group(vector[:, 0], jacobian, None if own is known else max(floors[i] for i in own))
        for own, vector, jacobian in zip(members, at_fit, jacobians, strict=True)
    ]

    def moves(response: Response, mus: np.ndarray) -> list[np.ndarray]:
        return [each.T for each in whitened([change.T for change in response.changes()])]

    return Likelihood(groups, moves, is_noiseless)


def _by_level(sensors: Sequence[Sensor], parameters: float) -> tuple[list[list[int]], list[int]]:
    """Return the sets of sensors that share an unknown level of noise, and those with a known one.

    A level can be unknown only if the parameters and constants cannot fit the noise away.
    """
    counts = {index: len(sensor.times) for index, sensor in enumerate(sensors) if not sensor.sigma}
    unknown = [[index] for index, count in counts.items() if count >= parameters + _OWN_LEVEL]
    short = [index for index in counts if [index] not in unknown]
    if sum(counts[index] for index in short) > parameters:
        unknown.append(short)
    taken = {index for each in unknown for index in each}
    return unknown, [index for index in range(len(sensors)) if index not in taken]


def _by_score(experiment: ExperimentFit, space: Space, white: bool, is_field: bool) -> Likelihood:
    evidence, inputs = experiment.evidence, experiment.inputs
    root = Identifiability(evidence.gram, experiment.accuracy).root
    noise = experiment.noise_covariance
    noise = evidence.white_score_covariance() if white or noise is None else noise
    values, vectors = np.linalg.eigh(root.T @ sum(inputs.covariances.values(), noise) @ root)
    least = (_LEAST_NOISE * evidence.resolution) ** 2
    is_noiseless = bool(len(values)) and values.max() < least
    values = np.maximum(values, max(least, _ROUNDING * values.max(initial=0), 1e-300))
    whitening = root @ vectors / np.sqrt(values)
    slopes = space.chained(experiment.part.places, evidence.gram, experiment.constants)

    def moves(response: Response, mus: np.ndarray) -> list[np.ndarray]:
        if is_field:
            return [(response.scores() - evidence.score) @ whitening]
        pairs = zip(response.changes(), experiment.sensors, strict=True)
        scores = sum(change @ sensor.influence for change, sensor in pairs)
        return [(scores - (mus - experiment.mu) @ inputs.gram) @ whitening]

    return Likelihood(
        [Group(evidence.score @ whitening, whitening.T @ slopes)], moves, is_noiseless
    )
