"""The band of a history over repeated noise, and the warnings about histories."""

import numpy as np
import pytest
from heated_rod import Rod

import trrbml

SMOOTHED = {"knots": 50, "steps": 150, "noise": 0.005, "smoothed": True}


def scores(repeats, **settings):
    """Each parameter's error over its standard error, with a row for each fit; and the errors."""
    rods = [Rod(seed=seed, **SMOOTHED | settings) for seed in range(repeats)]
    results = [trrbml.minimize(rod.problem()) for rod in rods]
    errors = np.array([result.x - rods[0].truth for result in results])
    return errors / [list(result.stderr.values()) for result in results], errors


def check_band(repeats, settings):
    ratios, _ = scores(repeats, **settings)
    assert np.mean(np.abs(ratios) < 2) > 0.92
    assert 0.5 < np.sqrt(np.mean(ratios**2)) < 1.15


@pytest.mark.parametrize("shape", ["triangle", "pulse"])
def test_the_band_holds_and_is_not_much_too_wide(shape):
    check_band(12, {"shape": shape})


@pytest.mark.long
@pytest.mark.parametrize(
    "settings",
    [
        {"shape": "sine"},
        {"places": (0.3,), "sigma": 0.005},
        {"places": (0.1,), "knots": 151},
        {"limits": (0.0, 10.0)},
        {"uneven": True},
        {"loss": "huber"},
        {"smoothed": False, "knots": 15},
    ],
    ids=str,
)
def test_the_band_holds_in_other_settings(settings):
    check_band(30, settings)


@pytest.mark.long
def test_a_conductivity_beside_a_history_has_an_honest_error():
    ratios, _ = scores(60, conductivity=True)
    assert abs(ratios[:, 0].mean()) < 0.4
    assert 0.7 < ratios[:, 0].std() < 1.25


def test_smoothing_lowers_the_error_and_the_band_widens_where_no_reading_sees():
    assert np.std(scores(3)[1]) < np.std(scores(3, smoothed=False)[1]) / 4
    result = trrbml.minimize(Rod(**SMOOTHED, places=(0.5,)).problem())
    errors = result.histories["q"].stderr
    assert 2 * np.median(errors) < errors[-1] < 0.5
    assert result.warnings == []


def test_a_flux_that_rests_on_its_bound_draws_no_warning():
    result = trrbml.minimize(Rod(**SMOOTHED, limits=(0.0, 10.0)).problem())
    assert np.count_nonzero(result.x == 0) > 3
    assert result.warnings == []


def test_one_sensor_cannot_tell_a_conductivity_from_a_history():
    result = trrbml.minimize(Rod(**SMOOTHED, conductivity=True, places=(0.3,)).problem())
    assert result.stderr["k"] > 0.5
    (warning,) = result.warnings
    assert warning.startswith("The smoothing of 'q', rather than the data, holds 'k'")


def test_too_many_unsmoothed_knots_draw_one_warning():
    result = trrbml.minimize(Rod(knots=100, noise=0.005, places=(0.5,)).problem())
    assert sum("fix the history 'q' at" in warning for warning in result.warnings) == 1
    assert sum(warning.count("q[") for warning in result.warnings) <= 1


def test_more_knots_than_readings_need_smoothing():
    settings = {"knots": 60, "steps": 40, "noise": 0.002, "sigma": 0.002, "places": (0.1,)}
    rough = trrbml.minimize(Rod(**settings).problem())
    assert np.isinf(rough.histories["q"].stderr).all()
    assert rough.warnings[0].startswith("The data do not fix 'q': it takes more readings")
    smooth = trrbml.minimize((rod := Rod(**settings, smoothed=True)).problem()).histories["q"]
    assert np.all(np.abs(smooth.values - rod.truth) < 3 * smooth.stderr)
    assert np.median(smooth.stderr) < 0.03


def test_a_history_that_follows_every_reading_asks_for_sigma():
    rod = Rod(knots=60, steps=40, places=(0.1,), smoothed=True, shape="sine")
    assert any("State each sensor's `sigma`" in w for w in trrbml.minimize(rod.problem()).warnings)
