"""Intervals keep within the range, and hold the truth as often as they claim."""

import numpy as np
import pytest
from scipy import stats
from uncertainty import rigs

import trrbml


def tank(rise, times, parameters, **sections):
    """A heated node without a loss, whose rise is t P / C."""
    return trrbml.heat_problem(
        version=2,
        data={"time": times, "T": rise},
        time={"start": 0},
        parameters=parameters,
        nodes={
            "tank": {
                "capacity": "C" if "C" in parameters else 1,
                "power": "P" if "P" in parameters else 1,
            }
        },
        initial={"temperature": 0},
        sensors={"T": {"node": "tank", "column": "T"}},
        **sections,
    )


def line(noise, count=6, seed=3):
    """Return times, readings, and Student's interval for their slope."""
    times = np.arange(1.0, count + 1)
    rise = times + noise * np.random.default_rng(seed).standard_normal(count)
    slope = times @ rise / (times @ times)
    error = np.sqrt(np.sum((rise - slope * times) ** 2) / (count - 1) / (times @ times))
    return times, rise, stats.t.interval(0.95, count - 1, slope, error)


def test_a_linear_parameter_has_students_interval():
    times, rise, expected = line(0.1)
    result = trrbml.minimize(tank(rise, times, {"P": {"min": -5, "max": 5}}))
    assert result.intervals["P"] == pytest.approx(expected, rel=1e-5)


def test_a_reciprocal_has_the_reciprocal_of_that():
    times, rise, (low, high) = line(1.3)
    problem = tank(rise, times, {"C": {"min": 1e-3, "max": 1e3}}, derived={"rate": "1 / C"})
    result = trrbml.minimize(problem)
    assert high > 3 * low > 0
    assert result.intervals["C"] == pytest.approx((1 / high, 1 / low), rel=0.03)
    assert result.intervals["rate"] == pytest.approx((low, high), rel=0.03)


def test_an_interval_ends_at_the_range():
    times, rise, (low, high) = line(3.0, seed=1)
    result = trrbml.minimize(tank(rise, times, {"P": {"min": 0.8, "max": 5}}))
    assert low < 0.8 and result.intervals["P"] == pytest.approx((0.8, high), rel=0.01)


@pytest.mark.parametrize("sign", [1, -1], ids=["inside", "on its bound"])
def test_a_derived_quantity_keeps_its_sign(sign):
    times, rise, (low, _) = line(9.0, seed=1)
    derived = {"ratio": "P / (P + w)", "product": "P * w", "growth": "(1 + P) * exp(20 * w)"}
    derived |= {"root": "P / sqrt(P)"}
    constants = {"w": {"value": 1, "sigma": 0.05}}
    ranges = {"P": {"min": 0, "max": 5}}
    result = trrbml.minimize(tank(sign * rise, times, ranges, derived=derived, constants=constants))
    assert low < 0 and (result.parameters["P"] > 0) == (sign > 0)
    assert all(0 <= low < high for low, high in result.intervals.values())


CASES = {
    "constants": (lambda seed: rigs.slab(rigs.slab_log(seed, drawn=True)), rigs.SLAB),
    "heater": (lambda seed: rigs.block(rigs.block_log(seed), 1.0), rigs.BLOCK),
    "wall": (lambda seed: rigs.wall(rigs.wall_log(seed), 0.05), rigs.WALL),
}


def coverage(case, fits):
    make, truth = CASES[case]
    found = [trrbml.minimize(make(seed)).intervals for seed in range(fits)]
    return {n: np.mean([each[n][0] <= v <= each[n][1] for each in found]) for n, v in truth.items()}


@pytest.mark.long
@pytest.mark.parametrize("case", [pytest.param("constants", marks=pytest.mark.sweep), "heater"])
def test_intervals_hold_in_repeated_fits(case):
    assert all(0.9 <= share <= 0.99 for share in coverage(case, 150).values())


if __name__ == "__main__":  # The wall takes too long for a test.
    shares = {case: coverage(case, 400) for case in CASES}
    print(*(f"{case}: {found}" for case, found in shares.items()), sep="\n")
    assert all(0.9 <= share <= 0.99 for found in shares.values() for share in found.values())
