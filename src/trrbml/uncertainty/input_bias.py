"""The share of the misfit that noise in the inputs causes, and the bias that follows from it.

Noise n in an input adds L n to the outputs, and on average t = E |L n|^2 to the misfit. As L
depends on the parameters, least squares moves them to quieten it. The corrected score (Nakamura,
1990) takes the slope of t out again. We find it by adding further noise z of the same size to the
input, which changes the outputs by L z and their sensitivities by L' z.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from trrbml.models.hierarchy import experiment_model
from trrbml.problem.problem import Problem
from trrbml.problem.variations import Variations
from trrbml.uncertainty.responses import changes_to
from trrbml.uncertainty.sensor import Sensor, sensors_of

_PROBES, _PROBES_OF_SPECTRUM = 6, 24
"""The means are taken over so many draws of further noise. They are the same in every call.
A spectrum takes more, as each of its bands has few frequencies."""

Levels = Mapping[int, np.ndarray]
"""For some inputs, by their index, the standard deviation of the noise at each row."""


def further_noise(levels: Levels, draw: int) -> dict[int, np.ndarray]:
    """Return noise of random signs, which estimates a trace with the least variance."""
    return {
        index: level * np.random.default_rng([index, draw]).choice([-1.0, 1.0], len(level))
        for index, level in levels.items()
    }


def linearised(problem: Problem, mu: np.ndarray) -> list[Sensor]:
    """Solve for the residuals and the sensitivities of the sensors that count."""
    linear = experiment_model(problem, "auto").at(mu).linearise()
    return [s for s in sensors_of(problem.experiment.observations, linear) if s.weight > 0]


def more_responses(
    varied: Variations, mu: np.ndarray, sensors: Sequence[Sensor], levels: Levels
) -> list[np.ndarray]:
    """Continue the ``responses`` of a ``NoiseShare``, by solves without sensitivities."""
    noises = (further_noise(levels, draw) for draw in range(_PROBES, _PROBES_OF_SPECTRUM))
    found = [changes_to(varied.with_inputs(noise), mu, sensors) for noise in noises]
    return [np.array(each) for each in zip(*found, strict=True)]


class NoiseShare:
    """What the inputs' noise adds, on average, to the terms of the normal equations."""

    def __init__(
        self, varied: Variations, mu: np.ndarray, sensors: Sequence[Sensor], levels: Levels
    ) -> None:
        outputs, slopes = ([list[np.ndarray]() for _ in sensors] for _ in range(2))
        for draw in range(_PROBES):
            noisier = linearised(varied.with_inputs(further_noise(levels, draw)), mu)
            for place, (old, new) in enumerate(zip(sensors, noisier, strict=True)):
                change = (new.output - old.output) - (new.values - old.values)
                outputs[place].append(old.scales * change)
                slopes[place].append(np.c_[new.changes - old.changes, new.rate - old.rate])
        self.responses = [np.array(each) for each in outputs]
        """For each sensor, the change of its residuals, with a row for each draw."""
        self.slopes = [np.array(each)[..., :-1] for each in slopes]
        """The same for its sensitivities."""
        self.rates = [np.array(each)[..., -1:] for each in slopes]
        """And for its output's derivative in time."""
        self.misfit, self.gram = 0.0, np.zeros((len(mu), len(mu)))
        pairs = np.zeros((_PROBES, _PROBES, len(mu)))
        for sensor, responses, changes in zip(sensors, self.responses, self.slopes, strict=True):
            self.misfit += sensor.weight * float(np.vdot(responses, responses)) / _PROBES
            for draw, change in enumerate(changes):
                pairs[draw] += sensor.weight * responses @ change
                self.gram += sensor.weight * change.T @ change / _PROBES
        own = pairs[np.eye(_PROBES, dtype=bool)]
        self.score = own.mean(axis=0)
        # The score has a term that is quadratic in the noise. The sandwich of the noisy
        # sensitivities holds half of its variance, and products of two draws give the other half.
        mixed = (pairs + pairs.transpose(1, 0, 2))[np.triu_indices(_PROBES, 1)] / 2
        self.covariance = mixed.T @ mixed / len(mixed) + np.atleast_2d(np.cov(own.T)) / _PROBES
        """That half, and the error of ``score`` itself."""
