"""What each tier contributes: the price of one evaluation, and the methods that use it."""

import cases
import measure
import numpy as np
import pytest

import trrbml
from trrbml.examples import building


def test_price_of_an_evaluation(benchmark, record):
    full = trrbml.FullOrderModel(building())
    reduced, points = trrbml.ReducedModel(full), cases.starts(full.problem, 10)
    reduced.extend(points[0])
    learned = trrbml.KernelModel(reduced)
    learned.train(points)
    reduced.estimate(points[0])
    benchmark(reduced.evaluate, points[1])
    calls = {"full": full.evaluate, "reduced": reduced.evaluate, "kernel": learned.evaluate}
    for tier, call in (calls | {"bounds": reduced.estimate}).items():
        detail = "" if tier == "full" else f"a basis of {reduced.size}"
        record(f"One call, {tier}", 1e3 * measure.seconds(call, points[1], rounds=9), "ms", detail)


@pytest.mark.parametrize("method", ["auto", "fom", "tr-rb", "relaxed-tr-rb", "tr-rb-ml"])
def test_method(method, benchmark, record):
    time, results = measure.fits(building, np.full(2, 0.05), benchmark, method=method)
    record(f"Ramp by {method}", time, "s", measure.counts(results))


def test_error_bars(benchmark, record):
    problem = building()
    fit = measure.seconds(trrbml.minimize, problem, rounds=3)
    benchmark.pedantic(
        lambda r: r.stderr, setup=lambda: ((trrbml.minimize(problem),), {}), rounds=3
    )
    time = benchmark.stats["median"]
    record("Errors and warnings, on first use", time / fit, "x the fit", f"{time:.2f} s")
