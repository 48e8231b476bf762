import multiprocessing
import os
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

import trrbml
from trrbml import InputError
from trrbml.runs.batch import Fit, minimize_many, run
from trrbml.runs.starts import multistart


def decay(truth, hook=lambda: None):
    """The coefficient calls ``hook`` at every point but the start."""
    rate = trrbml.Coefficient(lambda mu: (mu[0] != 3 and hook()) or mu[0], lambda mu: [1.0])
    target = trrbml.Tracking((1 + 0.1 * truth) ** -np.arange(1.0, 9))
    parameters = [trrbml.Parameter("k", 1, 5)]
    return trrbml.Problem(
        parameters, [[1]], [(rate, [[1]])], dt=0.1, steps=8, initial=[1], objective=target
    )


@pytest.fixture(scope="module", params=["serial", "threads", "spawn"])
def executor(request):
    if request.param == "serial":
        yield None
        return
    spawn = multiprocessing.get_context("spawn")
    pool = ThreadPoolExecutor(2) if request.param == "threads" else ProcessPoolExecutor(2, spawn)
    with pool:
        yield pool


def test_results_come_in_order_and_a_failure_costs_no_other(executor):
    problems = [decay(1.5), decay(2.0, lambda: 1 / 0), decay(4.0)]
    results = minimize_many(iter(problems), executor=executor)
    assert [result.status for result in results] == ["converged", "failed", "converged"]
    assert results[1].message.startswith("ZeroDivisionError")
    assert (results[1].success, results[1].fun) == (False, np.inf)
    for index in (0, 2):
        assert results[index].x == trrbml.minimize(problems[index]).x
        assert results[index].problem is problems[index]
    assert executor is None or executor.submit(abs, -1).result() == 1


def test_a_search_is_the_same_on_every_executor(executor, tmp_path):
    problem = decay(2.0)
    here = multistart(problem, 4)
    there = multistart(problem, 4, executor=executor, checkpoint=tmp_path)
    assert [(r.x[0], r.fun) for r in here.results] == [(r.x[0], r.fun) for r in there.results]


def test_the_uncertainty_is_computed_only_when_asked_for(executor, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("trrbml.runs.result.assess", lambda *_: pytest.fail("assessed"))
        search = multistart(decay(2.0), 2, executor=executor, checkpoint=tmp_path)
        resumed = multistart(decay(2.0), 2, checkpoint=tmp_path, resume=True)
        assert "2 of 2" in str(search)
    assert search.best.stderr == resumed.best.stderr
    assert search.best.stderr["k"] < 1e-3


def test_only_other_processes_need_a_problem_that_pickles(executor):
    lock = threading.Lock()
    first, second = minimize_many([decay(2.0, lambda: lock.locked()), decay(2)], executor=executor)
    assert second.success
    if isinstance(executor, ProcessPoolExecutor):
        assert "cannot be sent" in first.message
    else:
        assert first.success


def test_a_broken_pool_keeps_the_finished_results():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        first, second = minimize_many([decay(2), decay(2, lambda: os._exit(1))], executor=pool)
        [late] = minimize_many([decay(2)], executor=pool)
    assert first.success
    assert "BrokenProcessPool" in second.message
    assert "BrokenProcessPool" in late.message


def test_leaving_early_cancels_the_waiting_fits():
    gate, reached = threading.Event(), []
    problems = [decay(2), decay(2, lambda: not gate.wait(30)), decay(2, lambda: reached.append(1))]
    fit = Fit(np.array([3.0]), "auto", trrbml.Options())
    with ThreadPoolExecutor(1) as pool:
        with closing(run([(problem, fit) for problem in problems], pool, None)) as arrivals:
            assert next(arrivals)[0] == 0
        gate.set()
    assert reached == []


def test_bad_input_is_refused_before_any_fit():
    assert minimize_many([]) == []
    with pytest.raises(InputError, match="problems: expected a list"):
        minimize_many(decay(2))
    with pytest.raises(InputError, match=r"problems\[1\]: problem: expected a Problem"):
        minimize_many([decay(2), "wall.toml"])
    with pytest.raises(InputError, match="scheduler: expected an address"):
        minimize_many([decay(2)], scheduler=8786)
    with ThreadPoolExecutor(1) as pool, pytest.raises(InputError, match="one or the other"):
        minimize_many([decay(2)], executor=pool, scheduler="")


def test_a_scheduler_without_dask_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "trrbml.runs.cluster", raising=False)
    with pytest.raises(InputError, match=r"trrbml\[dask\]"):
        minimize_many([decay(2)], scheduler="")
