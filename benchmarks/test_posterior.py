"""10,000 effective draws on the plate, against the reduced tier, emcee and the fit itself."""

import cases
import measure
import numpy as np
import pytest

import trrbml

DRAWS, WALKERS, STEPS = 10_000, 16, 2500


@pytest.fixture(scope="module")
def plate():
    """A function that states the plate with noise of 1% of its readings' spread."""
    model, _ = cases.plate()
    readings, observe = np.asarray(model["objective"].target), model["objective"].observe
    sigma = 0.01 * readings.std()
    readings = readings + sigma * np.random.default_rng(0).standard_normal(readings.shape)
    return lambda: trrbml.Problem(**model | {"objective": trrbml.Tracking(readings, observe)})


def emcee_evaluations_per_draw(result):
    """Its chains are the same on the reduced model, where they can be run for long enough."""
    emcee = pytest.importorskip("emcee")
    reduced = trrbml.ReducedModel(trrbml.FullOrderModel(result.problem))
    reduced.extend(result.x)

    def log_density(logarithms):
        return -20_000 * np.log(reduced.evaluate(np.exp(logarithms)).value)

    spreads = np.array(list(result.stderr.values())) / result.x
    start = np.log(result.x) + spreads * np.random.default_rng(0).standard_normal((WALKERS, 3))
    sampler = emcee.EnsembleSampler(WALKERS, 3, log_density)
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(0).get_state()), STEPS)
    assert np.allclose(sampler.get_chain(discard=200, flat=True).std(axis=0), spreads, rtol=0.15)
    return sampler.get_autocorr_time(discard=200, tol=0).max()


def test_posterior(plate, benchmark, record):
    fit = np.median([measure.seconds(trrbml.minimize, plate()) for _ in range(5)])
    found = benchmark.pedantic(
        trrbml.sample, setup=lambda: ((trrbml.minimize(plate()), DRAWS), {}), rounds=5
    )
    ours, result = benchmark.stats["median"], trrbml.minimize(plate())
    assert found.tier == "ml" and min(found.effective.values()) >= DRAWS and not found.warnings
    counts = ", ".join(f"{count:,} {tier.upper()}" for tier, count in found.evaluations.items())
    record("Posterior", ours, "s", f"{counts}; log density within {found.error:.1g}")
    record("Posterior, against the fit", ours / fit, "x the fit", f"{fit:.2f} s", at_most=5)

    reduced = measure.seconds(lambda: trrbml.sample(result, DRAWS, tier="rb"))
    record(
        "Posterior, against the reduced tier", reduced / ours, "x", f"{reduced:.1f} s", at_least=10
    )

    full, points = trrbml.FullOrderModel(result.problem), iter(result.x * np.c_[1:1.001:9j])
    solve = measure.seconds(lambda: full.outputs(next(points)), rounds=9)
    each = emcee_evaluations_per_draw(result)
    detail = f"{each:.0f} solves of {1e3 * solve:.0f} ms for each draw"
    record("Posterior, against emcee", DRAWS * each * solve / ours, "x", detail, at_least=5000)
