"""Tables and expressions in time, and sensors with a gain, an offset and a lag."""

import numpy as np
import pytest
from fem.bodies import readings, times
from numpy.testing import assert_allclose
from scipy.special import erf

import trrbml


def tank(power, time, sensor=(), **sections):
    """A node of unit capacity, whose temperature is the integral of its power."""
    return trrbml.heat_problem(
        time={"scheme": "adaptive"} | time,
        nodes={"tank": {"capacity": 1, "power": power}},
        initial={"temperature": 0},
        sensors={"T": {"node": "tank", **dict(sensor)}},
        **sections,
    )


INTEGRALS = {
    "3 * t": lambda t: 1.5 * t**2,
    "cos(2 * pi * 25.6 * t)": lambda t: np.sin(2 * np.pi * 25.6 * t) / (2 * np.pi * 25.6),
    "exp(-((t - 3.3037) / 1e-4)**2)": lambda t: (
        1e-4 * np.pi**0.5 * (1 + erf((t - 3.3037) / 1e-4)) / 2
    ),
    "sqrt(t)": lambda t: t**1.5 / 1.5,
    "max(0, min(1, 1e9 * (t - 2.05)))": lambda t: np.maximum(t - 2.05, 0),
    "abs(t - 1 / 3)": lambda t: (t - 1 / 3) * abs(t - 1 / 3) / 2 + 1 / 18,
    "tanh(500 * (t - 7.01))": lambda t: (
        (np.logaddexp(500 * (t - 7.01), 500 * (7.01 - t)) - 3505) / 500
    ),
}


@pytest.mark.parametrize("power", INTEGRALS)
def test_no_feature_of_an_expression_is_lost(power):
    problem = tank(power, {"end": 10})
    expected = INTEGRALS[power](times(problem))
    assert_allclose(readings(problem)["T"], expected, atol=1e-4 * np.ptp(expected))


@pytest.mark.parametrize("start", [0, -5, 1.7e9])
@pytest.mark.parametrize("scheme", ["euler", "adaptive"])
def test_a_pulse_between_two_jumps_has_its_exact_energy(scheme, start):
    pulse = {"t": [start + t for t in (0.3, 0.3, 0.7, 0.7)], "values": [0, 5, 5, 0]}
    problem = tank(pulse, {"scheme": scheme, "start": start, "step": 0.1, "end": start + 1})
    assert not problem.warnings
    expected = 5 * np.clip(0.1 * np.arange(11) - 0.3, 0, 0.4)
    assert_allclose(readings(problem)["T"], expected, atol=1e-9 + 1e-14 * abs(start))


def test_a_nanosecond_pulse_is_resolved_in_a_run_of_hours():
    pulse = {"t": [0, 0, 1e-9, 1e-9], "values": [0, "E", "E", 0], "scale": "1 / 1e-9"}
    problem = tank(pulse, {"end": 1e4}, parameters={"E": {"min": 1, "max": 9}})
    assert_allclose(readings(problem, [4])["T"][1:], 4, rtol=1e-9)


def test_an_expression_runs_on_the_users_clock():
    problem = tank("t", {"start": 100, "end": 110})
    assert_allclose(readings(problem)["T"], (times(problem) ** 2 - 1e4) / 2, rtol=1e-10)


def test_a_parameter_or_a_constant_called_t_hides_the_time():
    assert readings(tank("2 * t", {"end": 1}, constants={"t": 3}))["T"][-1] == pytest.approx(6)
    problem = tank("t * T", {"end": 1}, parameters={n: {"min": 0, "max": 9} for n in "tT"})
    assert readings(problem, [2, 4])["T"][-1] == pytest.approx(8)


@pytest.mark.parametrize(
    ("power", "share"),
    [
        ({"t": [0.01, 0.01, 0.02, 0.02], "values": [0, 1, 1, 0]}, "0.0%"),
        ({"t": [0, 0, 2.05, 2.05], "values": [0, 1, 1, 0]}, "97.6%"),
        ("exp(-t / 0.05)", "31.3%"),
    ],
)
def test_euler_steps_that_misjudge_a_pulse_draw_a_warning(power, share):
    (warning,) = tank(power, {"scheme": "euler", "step": 0.1, "end": 10}).warnings
    assert "[nodes.tank] power: changes faster" in warning
    assert f"see {share} of" in warning


@pytest.mark.parametrize("power", ["t", "sin(t)", "5 + 0 * t", {"t": [1, 4], "values": [0, 2]}])
def test_euler_steps_that_follow_a_signal_draw_none(power):
    assert not tank(power, {"scheme": "euler", "step": 0.1, "end": 10}).warnings


def test_a_steady_start_takes_the_value_before_a_jump():
    problem = trrbml.heat_problem(
        version=2,
        time={"start": 0.1 + 0.2, "end": 3},
        nodes={
            "chip": {"capacity": 2, "power": {"t": [0.3, 0.3], "values": [6, 0]}},
            "air": {"temperature": 20},
        },
        links={"fin": {"between": ["chip", "air"], "conductance": 3}},
        initial={"temperature": "steady"},
    )
    expected = 20 + 2 * np.exp(-1.5 * (times(problem) - 0.3))
    assert_allclose(readings(problem)["chip"], expected, atol=2e-4)


def test_the_flux_through_a_face_that_is_switched_follows_each_jump():
    problem = trrbml.heat_problem(
        version=2,
        mesh={"layers": [{"name": "wall", "thickness": 20}]},
        time={"end": 2, "step": 0.1},
        regions={"wall": {"conductivity": 1, "capacity": 1}},
        boundaries={"left": {"temperature": {"t": [0.3, 0.3, 1.2, 1.2], "values": [0, 1, 1, 0]}}},
        initial={"temperature": 0},
        sensors={"q": {"flux": "left"}},
    )
    waits = np.round(times(problem)[:, None] - [0.3, 1.2], 9)
    expected = (np.pi * np.where(waits > 0, waits, np.inf)) ** -0.5 @ [1, -1]
    assert_allclose(readings(problem)["q"], expected, atol=1e-4 * np.ptp(expected))


def lagging_ramp(t, gain, offset, lag):
    return gain * 2 * (t - lag * (1 - np.exp(-t / lag))) + offset


@pytest.mark.parametrize("lag", [1e-3, 0.7, 50])
def test_a_sensor_follows_a_ramp_with_its_lag_gain_and_offset(lag):
    problem = tank(2, {"end": 5}, {"gain": -0.003, "offset": 0.5, "lag": lag})
    expected = lagging_ramp(times(problem), -0.003, 0.5, lag)
    assert_allclose(readings(problem)["T"], expected, atol=1e-4 * np.ptp(expected))


def test_gain_offset_and_lag_are_fitted():
    t, ranges = np.linspace(0, 5, 60), {"g": (0.1, 10), "b": (-1e4, 1e4), "tau": (0, 4)}
    problem = tank(
        2,
        {},
        {"gain": "g", "offset": "b", "lag": "tau", "column": "y"},
        data={"t": t, "y": lagging_ramp(t, 1.3, 900, 0.7)},
        parameters={name: {"min": low, "max": high} for name, (low, high) in ranges.items()},
    )
    result = trrbml.minimize(problem)
    assert result.certified
    assert result.parameters == pytest.approx({"g": 1.3, "b": 900, "tau": 0.7}, rel=1e-4)


def test_a_column_of_sigmas_weighs_each_reading():
    rng, t = np.random.default_rng(0), np.arange(1.0, 41)
    sigmas = rng.uniform(0.1, 3, 40)
    y = 2 * t + sigmas * rng.normal(size=40)
    sensor = {"column": "mK", "scale": 1e-3, "sigma": {"column": "u", "scale": 1e-3}}
    data, parameters = {"t": t, "mK": 1e3 * y, "u": 1e3 * sigmas}, {"P": {"min": 0, "max": 9}}
    result = trrbml.minimize(tank("P", {"start": 0}, sensor, data=data, parameters=parameters))
    assert result.parameters["P"] == pytest.approx((t * y) @ sigmas**-2 / (t**2 @ sigmas**-2))
    (warning,) = tank(2, {"start": 0}, sensor | {"sigma": {"column": "u"}}, data=data).warnings
    assert "column 'u' is taken as it is, though the readings are multiplied by 0.001" in warning
