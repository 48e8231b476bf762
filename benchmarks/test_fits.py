"""Whole fits against the plain optimisation, and how they grow with the problem."""

import statistics
from functools import partial

import cases
import measure
import numpy as np
import pytest

import trrbml
from trrbml.examples import building

plain = pytest.importorskip("plain", reason="the baseline needs scikit-sparse")

TRUTH = np.array([0.05, 0.05])


def case(name, **changes):
    """A function that states the problem afresh, and the truth."""
    if name in ("ramp", "thermostat"):
        return partial(building, forcing=name, **changes), TRUTH
    model, truth = getattr(cases, name)(**changes)
    return partial(trrbml.Problem, **model), truth


def plain_fit(problem, truth, solid, whole, between=lambda: None):
    """The time of the plain optimisation from the median start, and its evaluations.

    Our full model gives the same numbers as the plain code, so it counts L-BFGS-B's evaluations.
    Each costs the plain code the same, so unless ``whole`` is set, three are timed for all.
    ``between`` is called after each of those.
    """
    full, needed, starts = (
        trrbml.FullOrderModel(problem),
        [],
        cases.starts(problem, 1 if solid else 5),
    )

    def evaluate(mu):
        needed[-1] += 1
        found = full.evaluate(mu)
        return found.value, found.gradient

    for start in starts:
        needed.append(0)
        plain.descend(evaluate, start, problem.box, truth, cases.ACCURACY)
    median = np.argsort(needed)[len(starts) // 2]
    # In 3D a good engineer would switch to the supernodal factorisation too.
    baseline, start = plain.Plain(problem, "supernodal" if solid else "simplicial"), starts[median]
    if whole:
        time = measure.seconds(plain.descend, baseline, start, problem.box, truth, cases.ACCURACY)
        return time, baseline.evaluations
    gradients, times = [], []
    for _ in range(3):
        times.append(measure.seconds(lambda: gradients.append(baseline(start)[1])))
        between()
    assert gradients[0] == pytest.approx(full.evaluate(start).gradient, rel=1e-7)
    return needed[median] * statistics.median(times), needed[median]


@pytest.fixture(scope="module")
def plain_evaluation():
    return measure.seconds(plain.Plain(building()), [0.026, 0.02], rounds=3)


@pytest.mark.parametrize(
    ("name", "label", "target"),
    [
        ("ramp", "Building, ramp", 1500),
        ("thermostat", "Building, thermostat", 500),
        ("plate", "Plate, four sensors", 60),
        ("cube", "Cube, 29,791 nodes", None),
    ],
)
def test_against_plain(name, label, target, benchmark, record, pytestconfig):
    state, truth = case(name)
    rounds, whole = [measure.fits(state, truth, benchmark)], pytestconfig.getoption("--whole-plain")
    theirs, count = plain_fit(  # The two take turns, as the machine's speed drifts.
        state(), truth, name == "cube", whole, lambda: rounds.append(measure.fits(state, truth))
    )
    ours = statistics.median(time for time, _ in rounds)
    results = [result for _, each in rounds for result in each]
    detail = (
        f"{ours:.3f} s ({measure.counts(results)}) against {theirs:.0f} s ({count} evaluations)"
    )
    record(label, theirs / ours, "x plain", detail, at_least=target)
    load, errors = (measure.median_of(results, task) for task in ("load", "errors"))
    together = load + ours + errors
    record(f"  {name}: with load and errors", theirs / together, "x plain", f"{together:.3f} s")
    record(f"  {name}: errors", errors / ours, "x the fit", f"{errors:.3f} s", at_most=1)
    shares = {
        task: statistics.mean(r.timings[task] / r.timings["total"] for r in results)
        for task in ("setup", "fom", "enrichment", "rb")
    }
    detail = ", ".join(f"{task} {share:.0%}" for task, share in shares.items())
    record(f"  {name}: time on the full model", 100 * shares["fom"], "%", detail)


def test_one_whole_plain_optimisation(record):
    estimate, whole = (plain_fit(building(), TRUTH, False, each)[0] for each in (False, True))
    detail = f"{whole:.0f} s against {estimate:.0f} s from three evaluations"
    record("A whole plain optimisation of the ramp", whole / estimate, "x its estimate", detail)


def test_setting_up(benchmark, record, plain_evaluation):
    benchmark.pedantic(building, rounds=5)
    ours = benchmark.stats["median"]
    detail = f"{ours:.3f} s against {plain_evaluation:.2f} s"
    record("Setting up the building", ours / plain_evaluation, "evaluations", detail, at_most=0.2)


def test_one_evaluation(record):
    """The solvers take turns, as the machine's speed drifts. Marching is judged by its worst."""
    problem, mu = building(), [0.026, 0.02]
    baseline = plain.Plain(problem)

    def ours(solver):
        return measure.seconds(lambda: trrbml.FullOrderModel(problem, solver).evaluate(mu))

    rounds = [(measure.seconds(baseline, mu), ours("march"), ours("krylov")) for _ in range(5)]
    theirs, march, krylov = np.transpose(rounds)
    for solver, times in ("march", march), ("krylov", krylov):
        detail = f"{np.median(times):.3f} s against {np.median(theirs):.2f} s"
        record(f"One evaluation, {solver}", np.median(theirs / times), "x plain", detail)
    record("  marching: the worst of five", min(theirs / march), "x plain", at_least=2)


def test_29_parameters(benchmark, record, plain_evaluation):
    problem = building(parameters="all")
    truth, ranges = problem.prior.centre, problem.box.upper - problem.box.lower
    ours, results = measure.fits(
        partial(building, parameters="all"), truth, benchmark, 2e-3 * ranges
    )
    record(
        "29 parameters: time", ours / plain_evaluation, "evaluations", f"{ours:.2f} s", at_most=0.5
    )
    most = max(result.evaluations["fom"] for result in results)
    record("29 parameters: FOM evaluations", most, "", "the most of five starts", at_most=20)
    error = max(np.max(np.abs(result.x - truth) / ranges) for result in results)
    record("29 parameters: error", error, "of a range", "the worst of five starts", at_most=2e-3)


@pytest.mark.parametrize(
    ("name", "label", "change", "target"),
    [
        ("ramp", "Ten times the steps, ramp", {"steps": 100_000}, 2),
        ("thermostat", "Ten times the steps, thermostat", {"steps": 100_000}, 2),
        ("plate", "Ten times the steps, plate", {"steps": 100_000}, 2),
        ("ramp", "Sixteen times the nodes", {"cells": 400}, 24),
    ],
)
def test_growth(name, label, change, target, benchmark, record):
    usual, large = measure.fits(*case(name))[0], measure.fits(*case(name, **change), benchmark)[0]
    record(
        label, large / usual, "x the time", f"{large:.3f} s against {usual:.3f} s", at_most=target
    )


@pytest.mark.parametrize("forcing", ["ramp", "thermostat"])
def test_peak_memory(forcing, record):
    script = f"""
import trrbml
assert trrbml.minimize(trrbml.examples.building(forcing={forcing!r}), [0.026, 0.02]).certified
"""
    peak = measure.in_process(script)["megabytes"]
    record(f"Peak memory, {forcing}", peak, "MB", "the whole process", at_most=300)
