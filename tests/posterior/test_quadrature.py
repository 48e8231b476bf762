"""The draws are held to quadrature and to closed forms."""

import numpy as np
import pytest
from posterior.tanks import CASES, LEVELS, TIMES, marginals, noise, rise, tank, worst_probability
from scipy import linalg, stats
from uncertainty import rigs

import trrbml


def off_by(draws, law):
    return np.abs(law.cdf(np.quantile(draws, LEVELS)) - LEVELS).max()


@pytest.mark.parametrize("name", CASES)
def test_quantiles_are_those_of_quadrature(name):
    case = CASES[name]
    posterior = trrbml.sample(trrbml.minimize(case.problem()), noise="white")
    assert worst_probability(posterior, marginals(case.ranges, case.deviance, 600)) < 0.02
    assert posterior.tier == "ml" and posterior.error < 0.1
    assert min(posterior.effective.values()) >= 10_000
    assert len(posterior.warnings) == (name == "pressed on a bound")


@pytest.mark.long
@pytest.mark.sweep
@pytest.mark.parametrize("tier", ["rb", "fom"])
@pytest.mark.parametrize("name", ["bent", "bounded"])
def test_so_are_those_of_the_higher_tiers(name, tier):
    case = CASES[name]
    posterior = trrbml.sample(trrbml.minimize(case.problem()), tier=tier, noise="white")
    assert worst_probability(posterior, marginals(case.ranges, case.deviance, 600)) < 0.02
    assert posterior.tier == tier and not posterior.evaluations["ml"]


def test_a_very_thin_valley_is_followed_to_its_ends():
    result = trrbml.minimize(CASES["hyperbola"]._replace(sigma=5e-4).problem())
    posterior = trrbml.sample(result, noise="white")
    assert off_by(posterior.draws["a"], stats.loguniform(0.25, 4)) < 0.02 and not posterior.warnings


def test_an_unknown_level_of_noise_gives_students_law():
    times = TIMES[::3]
    shape = rise(times=times)
    readings = shape + noise(0.05, count=len(times))
    problem = tank(readings, {"P": (0, 3)}, None, power="P", times=times)
    best, freedom = shape @ readings / (shape @ shape), len(times) - 1
    scale = np.linalg.norm(readings - best * shape) / np.sqrt(freedom * shape @ shape)
    draws = trrbml.sample(trrbml.minimize(problem), 40_000, noise="white").draws["P"]
    assert off_by(draws, stats.t(freedom, best, scale)) < 0.008
    assert draws.std() == pytest.approx(stats.t(freedom, best, scale).std(), rel=0.02)


@pytest.mark.parametrize("counts", [(4,), (8,), (6, 9)])
def test_so_it_does_with_few_readings(counts):
    times, logs = np.linspace(0.1, 1, max(counts)), {}
    for seed, count in enumerate(counts):
        logs[f"T{seed}"] = rise(times=times) + noise(0.05 + 0.05 * seed, seed, len(times))
        logs[f"T{seed}"][count:] = np.nan
    sensors = {name: {"node": "tank", "column": name} for name in logs}
    problem = tank(None, {"P": (-3, 5)}, None, "P", data={"time": times} | logs, sensors=sensors)
    powers = np.linspace(-3, 5, 8001)
    squares = [np.nansum((rise(powers[:, None], times=times) - y) ** 2, 1) for y in logs.values()]
    masses = np.cumsum(np.prod([s ** (-n / 2) for s, n in zip(squares, counts, strict=True)], 0))
    posterior = trrbml.sample(trrbml.minimize(problem))
    assert worst_probability(posterior, {"P": (powers + 5e-4, masses / masses[-1])}) < 0.015


def test_correlated_noise_widens_it_unless_that_is_ruled_out():
    times = np.linspace(0.005, 5, 1000)
    shape, root = rise(times=times), np.linalg.cholesky(linalg.toeplitz(0.8 ** np.arange(1000)))
    readings = shape + root @ noise(0.05, count=1000)
    result = trrbml.minimize(tank(readings, {"P": (0, 3)}, 0.05, power="P", times=times))
    for kind, own in (("auto", np.linalg.solve(root, shape)), ("white", shape)):
        draws = trrbml.sample(result, noise=kind).draws["P"]
        assert draws.std() == pytest.approx(0.05 / np.linalg.norm(own), rel=0.12)


def test_noise_that_sensors_share_counts_once():
    shared, sensors = noise(0.05), {name: {"node": "tank", "column": name} for name in "ABCD"}
    data = {name: rise() + shared + noise(0.005, seed) for seed, name in enumerate(sensors, 1)}
    problem = tank(0, {"P": (0, 3)}, None, "P", data=data | {"time": TIMES}, sensors=sensors)
    result, alone = trrbml.minimize(problem), shared.std() / np.linalg.norm(rise())
    assert trrbml.sample(result).draws["P"].std() == pytest.approx(result.stderr["P"], rel=0.03)
    assert trrbml.sample(result, noise="white").draws["P"].std() == pytest.approx(alone / 2, 0.1)
    assert result.stderr["P"] > 0.9 * alone


def test_a_joint_fit_multiplies_the_likelihoods():
    first, second = CASES["bent"], CASES["bent"]._replace(sigma=0.3, truth=(1.1, 0.9))
    result = trrbml.minimize(trrbml.joint([first.problem(), second.problem()]))
    exact = marginals(first.ranges, lambda *x: first.deviance(*x) + second.deviance(*x), 600)
    assert worst_probability(trrbml.sample(result, noise="white"), exact) < 0.02


def test_a_constant_is_drawn_with_the_parameters():
    readings, stated = rise() + noise(0.02), {"G": {"value": 1.1, "sigma": 0.2}}
    sections = {"constants": stated | {"twice": "2 * G"}, "derived": {"end": "2 * P / twice"}}
    problem = tank(readings, {"P": (0, 3)}, 0.02, "P", conductance="G", **sections)
    posterior = trrbml.sample(trrbml.minimize(problem), noise="white")

    def deviance(power, conductance):
        misfit = np.square((rise(power, 1, conductance) - readings) / 0.02).sum(axis=-1)
        return misfit + ((conductance[:, 0] - 1.1) / 0.2) ** 2

    assert worst_probability(posterior, marginals({"P": (0, 3), "G": (0, 3)}, deviance, 600)) < 0.02
    assert list(posterior.draws) == ["P", "end", "G"]
    assert posterior.draws["end"] == pytest.approx(posterior.draws["P"] / posterior.draws["G"])


def test_a_penalty_is_a_prior():
    times = 0.01 * np.arange(1, 101)
    readings = 3 * times + noise(0.5, count=100)
    problem = trrbml.Problem(
        [trrbml.Parameter("q", -20, 20)],
        [[1.0]],
        [[0.0]],
        [("q", [1.0], np.ones(100))],
        dt=0.01,
        steps=100,
        objective=trrbml.Tracking(readings),
        penalty=trrbml.Tikhonov(0.3, [2.9]),
    )
    result = trrbml.minimize(problem)
    draws = trrbml.sample(result, noise="white").draws["q"]
    spread = np.std(readings - result.x * times) / np.sqrt(times @ times + 0.3 / 0.01)
    assert off_by(draws, stats.norm(result.x[0], spread)) < 0.02


def test_noisy_inputs_neither_bias_nor_narrow_it():
    result = trrbml.minimize(rigs.wall(rigs.wall_log(1), 0.05, "euler", 20))
    posterior = trrbml.sample(result)
    for name, value in result.parameters.items():
        assert off_by(posterior.draws[name], stats.norm(value, result.stderr[name])) < 0.02


def test_spikes_do_not_move_it_under_a_robust_loss():
    readings = rise() + noise(0.02) + 5 * (np.arange(40) % 13 == 5)
    result = trrbml.minimize(tank(readings, {"P": (0, 3)}, 0.02, "P", fit={"loss": "huber"}))
    draws, without = trrbml.sample(result, noise="white").draws["P"], 0.02 / np.linalg.norm(rise())
    assert draws.mean() == pytest.approx(result.x[0], abs=0.05 * without)
    assert abs(draws.mean() - 1) < 2 * without and without < draws.std() < 1.25 * without


@pytest.mark.parametrize("kind", ["auto", "white"])
def test_a_whole_field_has_the_errors_of_its_fit(kind):
    size, steps = 90, 60
    stiffness = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    model = {
        "parameters": [trrbml.Parameter("k", 1, 1000), trrbml.Parameter("q", 0, 5)],
        "mass": np.eye(size),
        "stiffness": [("k", stiffness)],
        "sources": [("q", np.linspace(0, 1, size), np.ones(steps))],
        "dt": 0.1,
        "steps": steps,
    }
    states = trrbml.FullOrderModel(trrbml.Problem(**model)).solve([50, 2])
    field = np.array([states[k + 1] for k in range(steps)]) + noise(0.1, count=(steps, size))
    result = trrbml.minimize(trrbml.Problem(**model, objective=trrbml.Tracking(field)))
    posterior = trrbml.sample(result, noise=kind)
    for name, value in result.parameters.items():
        assert off_by(posterior.draws[name], stats.norm(value, result.stderr[name])) < 0.04
    assert posterior.evaluations["rb"] > posterior.evaluations["fom"] and not posterior.warnings


@pytest.mark.long
def test_a_history_that_rests_on_its_bound_matches_gibbs_sampling():
    knots, times = np.linspace(0, 1, 20), np.linspace(0.01, 1, 100)
    fine = np.linspace(0, 1, 1901)  # It has all the knots and all the times.
    hats = np.array([np.interp(fine, knots, row) for row in np.eye(20)])
    heats = np.cumsum(np.pad(hats[:, 1:] + hats[:, :-1], ((0, 0), (1, 0))), axis=1) / 3800
    design = heats[:, 19::19].T
    readings = design @ (knots > 0.5) + noise(0.005, count=100)
    history = {"q": {"min": 0, "max": 50, "knots": knots.tolist(), "smoothing": 0}}
    problem = tank(readings, {}, 0.005, "q", conductance=0, times=times, parameters=history)
    posterior = trrbml.sample(trrbml.minimize(problem), 4000, noise="white")

    random, precision = np.random.default_rng(0), design.T @ design / 0.005**2
    pull, points = design.T @ readings / 0.005**2, np.tile(1.0 * (knots > 0.5), (1500, 1))
    # Sweeps along the directions that leave most readings alone mix much faster.
    directions = [*np.eye(20), *np.diff(np.eye(20), axis=0), *np.diff(np.eye(20), 2, axis=0)]
    for direction in 60 * directions:
        curvature = direction @ precision @ direction
        middle, spread = (pull - points @ precision) @ direction / curvature, curvature**-0.5
        up, down = direction > 0, direction < 0
        low = (-points[:, up] / direction[up]).max(axis=1)
        high = (-points[:, down] / direction[down]).min(axis=1, initial=np.inf)
        ends = stats.norm.cdf((np.array([low, high]) - middle) / spread)
        points += np.outer(middle + spread * stats.norm.ppf(random.uniform(*ends)), direction)
    for knot, exact in enumerate(points.T):
        assert stats.ks_2samp(posterior.draws[f"q[{knot}]"], exact).statistic < 0.06
    assert not posterior.warnings
