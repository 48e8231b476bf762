"""What noise in an experiment's logged inputs means for the errors of its fit."""

from collections.abc import Callable, Sequence

import numpy as np

from trrbml.errors import InputError
from trrbml.problem.parameters import Box
from trrbml.problem.problem import Problem, variations
from trrbml.uncertainty import input_variance, scatter, wording
from trrbml.uncertainty.evidence import NEGLIGIBLE, Smoothing
from trrbml.uncertainty.histories import worst_knots
from trrbml.uncertainty.input_bias import Levels, NoiseShare, further_noise, more_responses
from trrbml.uncertainty.rank import Identifiability
from trrbml.uncertainty.responses import changes_to
from trrbml.uncertainty.sensor import Sensor
from trrbml.uncertainty.spectra import Spectrum, without_noise

_MOST_SPURIOUS, _MUCH_SPURIOUS = 0.9, 0.5
"""At most the first share of the Gram matrix is put down to the inputs' noise, in any direction.
Beyond the second, that draws a warning."""
_VISIBLE, _MAY_BIAS = 0.05, 0.2
"""Noise without a sigma is looked into if it could make up the first share of the residuals at
some frequency, or move a parameter by the second share of its error."""
_MATTERS = 0.6
"""It matters if it biases or scatters a parameter by this share of its error."""
_EXPLAINS = 0.3
"""Or if the model does not fit, and it could make up this share at some frequency."""

Move = Callable[[np.ndarray], np.ndarray]
"""Takes changes of this experiment's score, in columns, to moves of all the fit's parameters."""


class InputNoise:
    """Counts the noise of the inputs that have a sigma, and judges that of the others."""

    def __init__(
        self,
        problem: Problem,
        mu: np.ndarray,
        sensors: Sequence[Sensor],
        gram: np.ndarray,
        smoothing: Smoothing | None,
    ) -> None:
        """This takes the stated noise's part out of the sensors' residuals and changes."""
        self._problem, self._mu, self._sensors = problem, mu, sensors
        self._varied = variations(problem) if sensors else None
        self._inputs = self._varied.inputs if self._varied else []
        self._root, self._denied = Identifiability(gram, np.zeros(len(mu))).root, False
        self._spurious = 0.0
        self.present = {i: scatter.present_noise(e) for i, e in enumerate(self._inputs) if e.sigma}
        """The noise of the inputs that have a sigma, as far as their logs have it."""
        self.gram, self.score = np.zeros_like(gram), np.zeros(len(mu))
        """What that adds to the Gram matrix and to the score, on average."""
        self.covariances: dict[str, np.ndarray] = {}
        """What each of those inputs adds to the score's covariance."""
        if not self.present:
            return
        stated = {index: scatter.stated_noise(self._inputs[index]) for index in self.present}
        share = self._share(self.present)
        self.covariances = self._covariances(stated, share)
        values, vectors = np.linalg.eigh(self._root.T @ share.gram @ self._root)
        lifted, self._spurious = gram @ self._root @ vectors, float(values.max(initial=0))
        self.gram, self.score = lifted * np.clip(values, 0, _MOST_SPURIOUS) @ lifted.T, share.score
        assert self._varied
        more = more_responses(self._varied, mu, sensors, self.present)
        drawn = [np.vstack(pair) for pair in zip(share.responses, more, strict=True)]
        self._denied = _lack(sensors, drawn, gram + (smoothing.gram if smoothing else 0.0))
        for sensor, responses, slopes, rates in zip(
            sensors, drawn, share.slopes, share.rates, strict=True
        ):
            sensor.residual, _ = Spectrum(sensor.residual, responses).separated(sensor.sigma)
            # A refit of the residuals along noisy sensitivities would bring the bias back.
            sensor.changes = without_noise(sensor.changes, slopes)
            sensor.rate = without_noise(sensor.rate[:, None], rates)[:, 0]

    def noisier(self) -> list[Problem]:
        """Return the problem with a draw of further noise added and subtracted, if it has any."""
        if not (self._varied and any(level.any() for level in self.present.values())):
            return []
        noise = further_noise(self.present, 0)
        return [self._varied.with_inputs({i: way * n for i, n in noise.items()}) for way in (1, -1)]

    def warnings(
        self, box: Box, mu: np.ndarray, errors: np.ndarray, move: Move, misfit: bool
    ) -> list[str]:
        """Word what is doubtful, given the whole fit's parameters and their standard errors.

        ``misfit`` tells whether the residuals are plainly no noise, which inflates those errors.
        """
        sentences, names = [], [self._inputs[index].name for index in self.present]
        for index, level in self.present.items():
            logged = self._inputs[index]
            if not np.array_equal(level, scatter.stated_noise(logged)):
                sentences.append(
                    wording.overstated(logged.name, scatter.typical(level), logged.sigma or 0.0)
                )
        if self._spurious > _MUCH_SPURIOUS:
            sentences.append(wording.drowned(names, self._spurious))
        if self._denied and np.any(np.abs(move(self.score)) > _MATTERS * errors):
            sentences.append(wording.noise_denied(names))
        left = move(self.score + self._problem.prior.gradient(self._mu) / 2)
        if self.present and (moves := _beyond(box, left, errors)):
            sentences.append(wording.bias_left(names, moves))
        try:
            return sentences + self._unstated(box, mu, errors, move, misfit)
        except InputError as error:
            return [*sentences, wording.unchecked("inputs' noise", str(error))]

    def _unstated(
        self, box: Box, mu: np.ndarray, errors: np.ndarray, move: Move, misfit: bool
    ) -> list[str]:
        seen = {i: scatter.seen_noise(e) for i, e in enumerate(self._inputs) if not e.sigma}
        levels = {index: level for index, level in seen.items() if level.any()}
        known = np.isfinite(errors) & (errors > 0)
        relative = errors[known] / np.maximum(box.magnitudes(mu), errors)[known]
        if not (levels and known.any() and self._may_matter(levels, relative.max())):
            return []
        share = self._share(levels)
        pairs = zip(self._sensors, share.responses, strict=True)
        spectra = {sensor: Spectrum(sensor.residual, responses) for sensor, responses in pairs}
        if any(spectrum.separated(sensor.sigma)[1] for sensor, spectrum in spectra.items()):
            return []  # The sensors do not show it, so the log's scatter is the input's own.
        spreads = {
            name: np.sqrt(np.abs(np.diag(move(move(covariance).T))))
            for name, covariance in self._covariances(levels, share).items()
        }
        spread = np.linalg.norm(list(spreads.values()), axis=0)
        if misfit and any(spectrum.largest_share > _EXPLAINS for spectrum in spectra.values()):
            errors = np.where(spread > NEGLIGIBLE**2 * errors, np.minimum(errors, spread), errors)
        biases, wider = (_beyond(box, each, errors) for each in (move(share.score), spread))
        if not (biases or wider):
            return []
        weights = {name: np.max(each[known] / errors[known]) for name, each in spreads.items()}
        found = [
            (self._inputs[index].name, scatter.typical(level))
            for index, level in levels.items()
            if weights[self._inputs[index].name] >= max(weights.values()) / 4
        ]
        return [wording.noisy_inputs(found, biases, wider)]

    def _may_matter(self, levels: Levels, relative_error: float) -> bool:
        """Screen with one solve. The misfit t biases by about t times the relative error."""
        assert self._varied
        noisier = self._varied.with_inputs(further_noise(levels, 0))
        for sensor, change in zip(
            self._sensors, changes_to(noisier, self._mu, self._sensors), strict=True
        ):
            variance = np.mean(np.square(sensor.residual))
            if change @ change * relative_error > _MAY_BIAS * variance:
                return True
            if Spectrum(sensor.residual, change[None]).largest_share > _VISIBLE:
                return True
        return False

    def _share(self, levels: Levels) -> NoiseShare:
        assert self._varied
        return NoiseShare(self._varied, self._mu, self._sensors, levels)

    def _covariances(self, levels: Levels, share: NoiseShare) -> dict[str, np.ndarray]:
        """Return each input's covariance. They divide the quadratic term by their sizes."""
        assert self._varied
        root, found = self._root, {}
        for index, level in levels.items():
            found[self._inputs[index].name] = (
                input_variance.score_covariance(
                    self._problem, self._varied, index, level, self._mu, self._sensors, root
                )
                if level.any()
                else np.zeros_like(share.gram)
            )
        sizes = {name: np.trace(root.T @ each @ root) for name, each in found.items()}
        total = sum(sizes.values()) or 1.0
        return {name: each + sizes[name] / total * share.covariance for name, each in found.items()}


def _lack(sensors: Sequence[Sensor], drawn: Sequence[np.ndarray], curvature: np.ndarray) -> bool:
    """Tell whether the residuals lack even what a fit would leave of these responses to noise."""
    root = Identifiability(curvature, np.zeros(len(curvature))).root
    pairs = list(zip(sensors, drawn, strict=True))
    moves = sum(responses @ sensor.influence for sensor, responses in pairs) @ root @ root.T
    return any(
        Spectrum(sensor.residual, responses - moves @ sensor.changes.T).separated(sensor.sigma)[1]
        for sensor, responses in pairs
    )


def _beyond(box: Box, shifts: np.ndarray, errors: np.ndarray) -> wording.Moves:
    excess = np.abs(shifts) - _MATTERS * errors
    shown = np.flatnonzero((excess > 0) & worst_knots(box, excess))
    return [(box.names[i], shifts[i], errors[i]) for i in shown]
