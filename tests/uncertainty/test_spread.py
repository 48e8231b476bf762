"""The reported errors against the real spread of fits to repeated noise.

Run as a program, this prints their ratios from more repetitions.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy.signal import lfilter
from uncertainty.rods import Rod, fit, noise

from trrbml import Tikhonov
from trrbml.problem.losses import default_scale, robust

LEVEL, TRUTH = 0.05, np.array([0.5, 2.0])
ROD, SINGLE = Rod(), Rod(nodes=[2])
FIELD = Rod(steps=300, size=70, nodes=range(70))
PRODUCT = np.array([[2, -1, 0], [-1, 2, -1], [0, -1, 2.0]])


def white(rng, shape):
    return noise(rng, shape)


def correlated(rng, shape):
    return noise(rng, shape, 0.9)


def shared(rng, shape):
    return 0.9 * correlated(rng, (shape[0], 1)) + 0.4 * correlated(rng, shape)


def unlike(rng, shape):
    return np.c_[0.01 * white(rng, (shape[0], 2)), correlated(rng, shape[0])]


def smoothed(rng, shape):
    return lfilter([0.3], [1, -0.7], noise(rng, (shape[0] + 50, shape[1]), 0.7), axis=0)[50:]


def gaps(draw, shares):
    return lambda rng, shape: np.where(rng.random(shape) < shares, np.nan, draw(rng, shape))


def spiked(draw):
    def errors(rng, shape):
        return draw(rng, shape) + rng.choice([-100, 0, 100], shape, p=[0.015, 0.97, 0.015])

    return errors


@dataclass
class Case:
    draw: Callable
    rod: Rod = ROD
    settings: dict = field(default_factory=dict)

    def errors(self, rng):
        return LEVEL * self.draw(rng, self.rod.clean.shape)

    def fit(self, rng):
        state = self.rod.readings if "sigma" in self.settings else self.rod.tracking
        return fit(state(self.rod.clean + self.errors(rng), **self.settings))

    def linear_fits(self, rng, count):
        """The errors of many fits to a model that is linearised by differences."""
        rod, settings = self.rod, self.settings
        moves = [rod.outputs(TRUTH + h) - rod.outputs(TRUTH - h) for h in 1e-4 * np.eye(2)]
        changes, loss = np.array(moves) / 2e-4, settings.get("loss")
        ridge = settings["penalty"].weight / rod.times[0] if "penalty" in settings else 0
        for _ in range(count):
            errors = self.errors(rng)
            seen, weights = changes * ~np.isnan(errors), 1.0
            errors = np.nan_to_num(errors)
            weighted = seen @ settings["product"] * (errors != 0) if "product" in settings else seen
            scales = np.array([default_scale(y) for y in (rod.clean + errors).T]) if loss else None
            for _ in range(10 if loss else 1):
                left = (weighted * weights).reshape(2, -1)
                matrix = left @ seen.reshape(2, -1).T + ridge * np.eye(2)
                shift = np.linalg.solve(matrix, left @ errors.ravel())
                if loss:
                    weights = robust(loss, np.tensordot(shift, seen, 1) - errors, scales)[1]
            yield shift


CASES = {
    "white": Case(white),
    "correlated": Case(correlated),
    "correlated, one sensor": Case(correlated, SINGLE),
    "shared between sensors": Case(shared),
    "shared, with gaps": Case(gaps(shared, 0.3)),
    "levels 100 times apart": Case(unlike),
    "correlated under white": Case(lambda rng, shape: white(rng, shape) + correlated(rng, shape)),
    "smoothed": Case(smoothed),
    "full product, with gaps": Case(gaps(correlated, 0.1), ROD, {"product": PRODUCT}),
    "uneven times": Case(gaps(correlated, [0.2, 0.5, 0.8]), ROD, {"sigma": None}),
    "uneven times, sigma given": Case(gaps(correlated, [0.2, 0.5, 0.8]), ROD, {"sigma": LEVEL}),
    "huber, white": Case(spiked(white), ROD, {"loss": "huber"}),
    "huber, correlated": Case(spiked(correlated), ROD, {"loss": "huber"}),
    "soft-l1, correlated": Case(spiked(correlated), ROD, {"loss": "soft-l1"}),
    "penalty": Case(correlated, ROD, {"penalty": Tikhonov(0.3, TRUTH)}),
    "70 outputs": Case(correlated, FIELD),
    "70 outputs, shared": Case(shared, FIELD),
}


def ratios(results, errors):
    reported = np.mean([list(result.stderr.values()) for result in results], axis=0)
    return reported / np.sqrt(np.mean(np.square(errors), axis=0))


def alarms(results):
    """The time step is a matter of the model and the noise level, and has its own tests."""
    return [text for result in results for text in result.warnings if "time step" not in text]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.long
def test_errors_match_the_spread(name):
    """A spread needs hundreds of fits, so those are linear, and checked against the real ones."""
    case, rng = CASES[name], np.random.default_rng(5)
    results = [case.fit(rng) for _ in range(20 if name in list(CASES)[:3] else 6)]
    count = 200 if case.rod is FIELD or "loss" in case.settings else 1500
    errors = np.array([*case.linear_fits(np.random.default_rng(5), count)])
    real = np.array([result.x - TRUTH for result in results])
    assert np.all(np.std(real - errors[: len(real)], axis=0) < 0.15 * np.std(errors, axis=0))
    np.testing.assert_allclose(ratios(results, errors), 1, rtol=0.3)
    correlation = np.mean([result.correlation[0, 1] for result in results])
    assert correlation == pytest.approx(np.corrcoef(errors.T)[0, 1], abs=0.2)
    assert name == "smoothed" or alarms(results) == []


if __name__ == "__main__":
    for name, case in CASES.items():
        rng = np.random.default_rng(1)
        results = [case.fit(rng) for _ in range(30)]
        found = ratios(results, [*case.linear_fits(rng, 600)]).round(2)
        print(f"{name:26} {found}  warnings {len(alarms(results))}", flush=True)
