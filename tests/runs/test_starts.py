import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import trrbml
from trrbml import Coefficient, InputError, Options, Parameter
from trrbml.runs import batch
from trrbml.runs.starts import multistart

STEPS = 12


def cooling(parameters, rate, mass=1.0, noise=0.0, unit=1.0):
    """One body that cools from ``unit``. The data are those of rate / mass = 1."""
    data = 1.2 ** -np.arange(1.0, STEPS + 1) + noise * np.cos(5.0 * np.arange(STEPS))
    return trrbml.Problem(
        parameters,
        mass=[(mass, np.eye(1))],
        stiffness=[(rate, np.eye(1))],
        dt=0.2,
        steps=STEPS,
        initial=[unit],
        objective=trrbml.Tracking(unit * data),
    )


def plain(**changes):
    return cooling([Parameter("k", 0.1, 10.0, start=6.0)], "k", **changes)


def mirrored(scale=1.0, idle=False, **changes):
    """The rate is (a / scale)^2, so that a = scale and a = -scale fit equally well."""
    parameters = [Parameter("a", -2 * scale, 3 * scale)] + [Parameter("idle", 0, 1)] * idle
    rate = Coefficient(
        lambda mu: (mu[0] / scale) ** 2, lambda mu: [2 * mu[0] / scale**2] + [0] * idle
    )
    return cooling(parameters, rate, **changes)


@pytest.fixture
def runs(monkeypatch):
    """The start of each fit."""
    seen = []

    def counting(problem, start, **settings):
        seen.append(start)
        return trrbml.minimize(problem, start, **settings)

    monkeypatch.setattr(batch, "minimize", counting)
    return seen


def starts_of(problem, count, **settings):
    search = multistart(problem, count, options=Options(max_iterations=0), **settings)
    return np.array([result.x for result in search.results])


def test_starts_are_seeded_and_cover_every_range():
    problem = cooling([Parameter("k", 1e-2, 1e2, start=3.0), Parameter("c", 0.5, 2)], "k", "c")
    points = starts_of(problem, 7)
    assert points[0] == pytest.approx([3.0, 1.25])
    slots = np.sort((6 * problem.box.to_unit(points[1:])).astype(int), axis=0)
    assert slots.T.tolist() == [list(range(6))] * 2
    assert np.array_equal(points, starts_of(problem, 7))
    assert not np.allclose(points, starts_of(problem, 7, seed=1))


def test_one_minimum_is_listed_once():
    problem = plain()
    search = multistart(problem, [[0.1], {"k": 10.0}, [2.0]])
    assert [minimum.count for minimum in search.minima] == [3]
    assert search.best.fun == min(result.fun for result in search.results)
    assert search.best.parameters["k"] == pytest.approx(1.0, rel=1e-5)
    assert search.best.problem is problem
    assert search.warnings == []
    assert str(search).startswith("3 of 3 starts converged, to 1 distinct minimum.")
    assert len(multistart(problem, 1).results) == 1


@pytest.mark.parametrize("idle", [False, True])
@pytest.mark.parametrize(
    ("scale", "unit", "noise"), [(1, 1, 0), (1e-9, 1e6, 0.02), (1e9, 1e-6, 0.02)]
)
def test_equal_minima_stay_apart_in_any_units(scale, unit, noise, idle):
    search = multistart(mirrored(scale, idle, unit=unit, noise=noise), 6)
    assert sorted(m.result.x[0] / scale for m in search.minima) == pytest.approx([-1, 1], abs=0.02)
    assert sum(minimum.count for minimum in search.minima) == 6


def test_evenly_spaced_equal_minima_stay_apart():
    rate = Coefficient(lambda mu: 1 + 0.5 * np.sin(mu[0]), lambda mu: [0.5 * np.cos(mu[0])])
    problem = cooling([Parameter("a", -1, 14)], rate)
    search = multistart(problem, [[0.2], [4 * np.pi + 0.2], [2 * np.pi + 0.2]])
    assert [minimum.count for minimum in search.minima] == [1, 1, 1]


def test_a_minimum_on_a_bound_comes_after_a_lower_one():
    rate = Coefficient(lambda mu: mu[0] ** 2, lambda mu: [2 * mu[0]])
    search = multistart(cooling([Parameter("a", -0.5, 2)], rate), [[-0.3], [0.5], [-0.4]])
    assert [m.result.x[0] for m in search.minima] == pytest.approx([1, -0.5], rel=1e-5)
    assert [m.count for m in search.minima] == [1, 2]


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize("shape", ["ratio", "product", "arc"])
def test_a_flat_valley_is_one_minimum(shape, noise):
    parameters = [Parameter("k", 0.1, 4), Parameter("c", 0.4, 2.5)]
    rate, mass = {
        "ratio": ("k", "c"),
        "product": (Coefficient(np.prod, lambda mu: mu[::-1]), 1.0),
        "arc": (Coefficient(lambda mu: mu @ mu / 4, lambda mu: mu / 2), 1.0),
    }[shape]
    search = multistart(cooling(parameters, rate, mass, noise), 5)
    assert np.ptp([result.x[1] for result in search.results]) > 0.3
    assert [minimum.count for minimum in search.minima] == [5]


def test_a_loose_stopping_rule_does_not_multiply_minima():
    options = Options.paper(first_step=0.25, max_step=0.25, tolerance=1e-3)
    search = multistart(plain(), [[0.5], [0.8], [2.0]], method="fom", options=options)
    assert np.ptp([result.x for result in search.results]) > 1e-4
    assert [minimum.count for minimum in search.minima] == [3]


def test_a_start_without_a_solution_is_reported():
    problem = cooling([Parameter("k", -20, 30)], "k")
    search = multistart(problem, [[-10.0], [2.0]])
    assert [result.status for result in search.results] == ["failed", "converged"]
    assert search.best is search.results[1]
    assert search.warnings[0].startswith("Start 1 failed: stiffness")
    assert search.warnings[0] in str(search)
    with pytest.raises(InputError, match=r"every one failed.*stiffness"):
        multistart(problem, [[-10.0], [-15.0]])


def test_without_convergence_the_lowest_is_best():
    search = multistart(plain(), [[9.0], [1.5], [0.1]], options=Options(max_iterations=0))
    assert search.minima == []
    assert search.best is search.results[1]
    assert "Starts 1, 2, 3 did not converge" in str(search)


def test_a_folder_that_cannot_be_opened_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot be"):
        multistart(plain(), 2, checkpoint=tmp_path / ("x" * 300), resume=True)


def test_progress_goes_to_standard_error(capsys):
    multistart(plain(), 2, progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert "start 2 of 2  converged" in err


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"starts": 0}, "starts: must be a whole number"),
        ({"starts": 2.5}, "starts: must be a whole number"),
        ({"starts": True}, "starts: expected a real number"),
        ({"starts": 10**9}, "starts: .* limit"),
        ({"starts": []}, "starts: the list is empty"),
        ({"starts": {"k": 1}}, "starts: expected a list"),
        ({"starts": [[1], [99]]}, r"starts\[1\]: 99 lies outside"),
        ({"seed": -1}, "seed"),
        ({"method": "best"}, "method"),
        ({"resume": True}, "resume: needs"),
        ({"checkpoint": 3}, "checkpoint: expected a folder"),
        ({"executor": 2}, "executor: expected"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        multistart(plain(), **{"starts": 2} | settings)


def test_finished_starts_are_not_run_again(tmp_path, runs):
    first = multistart(plain(), 3, checkpoint=tmp_path, resume=True)
    (tmp_path / "start-2.json").unlink()
    with ThreadPoolExecutor(2) as pool:
        again = multistart(plain(), 3, checkpoint=tmp_path, resume=True, executor=pool)
    assert len(runs) == 4
    assert np.array_equal(runs[3], runs[1])
    for a, b in zip(first.results, again.results, strict=True):
        assert (a.x.tolist(), a.fun, a.evaluations) == (b.x.tolist(), b.fun, b.evaluations)
        assert [step.x.tolist() for step in a.history] == [step.x.tolist() for step in b.history]
        assert b.problem is not None
    assert {file.suffix for file in tmp_path.iterdir()} == {".json"}


def test_an_interrupted_start_goes_on_from_its_own_checkpoint(tmp_path):
    armed = []

    def rate(mu):
        state = tmp_path / "start-2.npz"
        if armed and state.exists() and trrbml.load_checkpoint(state):
            raise KeyboardInterrupt
        return mu[0]

    problem = cooling([Parameter("k", 0.1, 10)], Coefficient(rate, lambda mu: [1]))
    settings = {"starts": [[2.0], [9.0], [0.2]], "method": "fom"}
    whole = multistart(problem, **settings)
    armed.append(True)
    with pytest.raises(KeyboardInterrupt):
        multistart(problem, **settings, checkpoint=tmp_path)
    armed.clear()
    [done] = trrbml.load_checkpoint(tmp_path / "start-2.npz")
    resumed = multistart(problem, **settings, checkpoint=tmp_path, resume=True)
    assert resumed.results[1].history[0].seconds == done.seconds
    for a, b in zip(whole.results, resumed.results, strict=True):
        assert b.x == pytest.approx(a.x, rel=1e-6)


def test_results_under_other_options_are_not_taken_for_finished(tmp_path):
    short = multistart(plain(), 2, checkpoint=tmp_path, options=Options(max_iterations=0))
    assert short.minima == []
    assert multistart(plain(), 2, checkpoint=tmp_path, resume=True).minima[0].count == 2


def test_a_new_search_replaces_only_its_own_files(tmp_path, runs):
    (tmp_path / "start-notes.json").write_text("mine")
    multistart(plain(), 3, checkpoint=tmp_path)
    multistart(plain(noise=0.1), 2, checkpoint=tmp_path)
    assert len(runs) == 5
    names = sorted(file.stem for file in tmp_path.iterdir())
    assert names == ["search", "start-1", "start-2", "start-notes"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problem": plain(noise=1e-4)}, r"different problem \(changed: data\)"),
        ({"method": "fom"}, "method 'auto', not 'fom'"),
        ({"options": Options.paper()}, "scaled True, not False"),
        ({"starts": 3}, "2 starts, not 3"),
        ({"seed": 1}, "other starts"),
    ],
)
def test_a_changed_search_is_refused(tmp_path, change, message):
    settings = {"problem": plain(), "starts": 2, "checkpoint": tmp_path}
    multistart(**settings)
    with pytest.raises(InputError, match=message):
        multistart(**settings | change, resume=True)


def test_damaged_files_are_refused(tmp_path):
    def refused(message):
        with pytest.raises(InputError, match=message):
            multistart(plain(), 2, checkpoint=tmp_path, resume=True)

    multistart(plain(), 2, checkpoint=tmp_path)
    for name in ("search.json", "start-1.json"):
        file = tmp_path / name
        text = file.read_text()
        for damaged in ("", "[]", text[:-20], text.replace('"auto"', '"fom"')):
            file.write_text(damaged)
            refused(f"{name}: the checkpoint is damaged")
        file.write_text(json.dumps(json.loads(text) | {"version": 99}))
        refused("version 99")
        file.write_text(text)
    (tmp_path / "start-1.json").replace(tmp_path / "start-2.json")
    refused("another search or start")
    (tmp_path / "start-1.npz").write_text("not an archive")
    refused("start-1.npz: the checkpoint is damaged")
    (tmp_path / "search.json").unlink()
    refused("search.json: the checkpoint is damaged")


def test_importing_loads_neither_dask_nor_statistics():
    code = "import sys, trrbml.runs.starts; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"dask", "distributed", "scipy.stats"} & set(loaded)
