import os
import signal
import socket
import threading
from collections import Counter
from contextlib import suppress

import numpy as np
import pytest
from bars import Bar

import trrbml
from trrbml import InputError
from trrbml.runs.batch import minimize_many
from trrbml.runs.starts import multistart

distributed = pytest.importorskip("distributed", reason="needs the extra [dask]")

STARTS = [[k] for k in np.linspace(0.6, 3.4, 12)]


def local_cluster(workers):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=2,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(2) as cluster:
        yield cluster


def watched(folder, fatal=None):
    """A problem that notes each process that unpickles it, and kills one at the point ``fatal``."""
    client = os.getpid()

    class Rate:  # Local, so that it travels by value.
        def __init__(self):
            self.log = folder / "unpickled"

        def __setstate__(self, state):
            vars(self).update(state)
            with self.log.open("a") as file:
                print(os.getpid(), file=file)

        def __call__(self, mu):
            marker = folder / "killed"
            if os.getpid() != client and mu[0] == fatal and not marker.exists():
                marker.write_text(str(os.getpid()))
                os.kill(os.getpid(), signal.SIGKILL)
            return mu[0]

    return trrbml.Problem(
        [trrbml.Parameter("k", 0.5, 3.4)],
        mass=[[1]],
        stiffness=[(trrbml.Coefficient(Rate(), lambda mu: [1.0]), [[1]])],
        dt=0.5,
        steps=6,
        initial=[64],
        objective=trrbml.Tracking([32, 16, 8, 4, 2, 1]),
    )


def unpickled(folder):
    return Counter((folder / "unpickled").read_text().split())


def answers(search):
    return [(result.status, result.x[0], result.fun) for result in search.results]


def test_a_problem_reaches_each_worker_once_and_leaves_no_trace(cluster, tmp_path):
    problem = watched(tmp_path)
    search = multistart(problem, STARTS, scheduler=cluster.scheduler_address)
    assert answers(search) == answers(multistart(problem, STARTS))
    assert search.best.problem is problem
    assert list(unpickled(tmp_path).values()) == [1, 1]
    assert str(os.getpid()) not in unpickled(tmp_path)  # Here the scheduler runs too.
    assert not [name for name in cluster.scheduler.worker_plugins if "trrbml" in name]


def test_the_client_is_never_the_default(cluster):
    from trrbml.runs.cluster import Cluster

    connection = Cluster(cluster.scheduler_address)
    try:
        with pytest.raises(ValueError, match="No clients found"):
            distributed.default_client()
    finally:
        connection.close()


def test_several_problems_run_by_address_and_on_an_executor(cluster, tmp_path):
    problems = [watched(tmp_path), watched(tmp_path)]
    by_address = minimize_many(problems, scheduler=cluster.scheduler_address)
    with distributed.Client(cluster, set_as_default=False) as client:
        executor = client.get_executor()
        on_executor = minimize_many(problems, executor=executor)
        search = multistart(problems[0], STARTS[:3], executor=executor)
        assert executor.submit(abs, -1).result() == 1
    assert [r.x[0] for r in by_address + on_executor] == pytest.approx([2] * 4, rel=1e-5)
    assert answers(search) == answers(multistart(problems[0], STARTS[:3]))


def test_the_client_keeps_the_checkpoint(cluster, tmp_path, monkeypatch, capsys):
    problem, folder = watched(tmp_path), tmp_path / "search"
    settings = {"scheduler": cluster.scheduler_address, "checkpoint": folder}
    # Without the tidying, any file that a worker wrote would still be there.
    monkeypatch.setattr(type(folder), "unlink", lambda *_, **__: None)
    first = multistart(problem, STARTS[:3], **settings)
    monkeypatch.undo()
    assert {file.suffix for file in folder.iterdir()} == {".json"}
    (folder / "start-3.json").unlink()
    again = multistart(problem, STARTS[:3], **settings, resume=True, progress=True)
    assert answers(again) == answers(first)
    assert [line[:12] for line in capsys.readouterr().err.splitlines()] == ["start 3 of 3"]


def test_a_killed_worker_loses_no_result(cluster, tmp_path):
    problem = watched(tmp_path, fatal=STARTS[6][0])
    search = multistart(problem, STARTS, scheduler=cluster.scheduler_address)
    assert answers(search) == answers(multistart(problem, STARTS))
    counts = unpickled(tmp_path)
    assert (tmp_path / "killed").read_text() in counts
    assert set(counts.values()) == {1}


def test_an_empty_cluster_is_reported_and_a_late_worker_is_used(tmp_path, monkeypatch):
    problem = watched(tmp_path)
    with local_cluster(0) as empty:
        with monkeypatch.context() as patch:
            patch.setattr("trrbml.runs.cluster._WORKER_WAIT_SECONDS", 0.2)
            with pytest.raises(InputError, match=r"no workers.*dask worker"):
                multistart(problem, 2, scheduler=empty.scheduler_address)
        later = threading.Timer(0.5, empty.scale, [1])
        later.start()
        search = multistart(problem, 3, scheduler=empty.scheduler_address)
        later.join()
    assert search.minima[0].count == 3
    assert list(unpickled(tmp_path).values()) == [1]


def test_a_lost_scheduler_ends_the_wait(tmp_path, monkeypatch):
    monkeypatch.setattr("trrbml.runs.cluster._CONNECT_SECONDS", 1.0)
    with local_cluster(0) as doomed:
        monkeypatch.setattr("trrbml.runs.cluster.Cluster.timeout_reason", lambda _: doomed.close())
        [result] = minimize_many([watched(tmp_path)], scheduler=doomed.scheduler_address)
    assert result.status == "failed"
    assert "cluster was lost" in result.message


def test_an_unreachable_scheduler_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr("trrbml.runs.cluster._CONNECT_SECONDS", 0.5)
    with socket.socket() as placeholder:
        placeholder.bind(("127.0.0.1", 0))
        place = f"127.0.0.1:{placeholder.getsockname()[1]}"
    with pytest.raises(
        InputError, match=f"no Dask scheduler answers at tcp://{place} within 0.5 s"
    ):
        multistart(watched(tmp_path), 2, scheduler=f"tcp://{place}")
    with pytest.raises(InputError, match=r"cannot connect.*pigeon"):
        multistart(watched(tmp_path), 2, scheduler=f"pigeon://{place}")


@pytest.mark.parametrize("address", ["", "tcp://", "two words", "tcp://127.0.0.1:99999"])
def test_a_malformed_address_is_refused(tmp_path, address):
    with pytest.raises(InputError, match="expected an address as tcp://HOST:PORT"):
        multistart(watched(tmp_path), 2, scheduler=address)


def experiments(folder, fatal_call=None):
    """Two experiments that note who solves them. A worker may die at one of the solves."""
    client, log = os.getpid(), folder / "solves"

    def problem(bar):
        index = bar.names.index("k")

        def conductivity(mu):
            if os.getpid() != client:
                with log.open("a") as file:
                    print(os.getpid(), file=file)
                if len(log.read_text().split()) >= (fatal_call or np.inf):
                    with suppress(FileExistsError):
                        (folder / "killed").mkdir()
                        os.kill(os.getpid(), signal.SIGKILL)
            return mu[index]

        coefficient = trrbml.Coefficient(conductivity, lambda mu: np.eye(2)[index])
        # The workers cannot import the tests, so nothing of theirs may travel by reference.
        stated = bar.problem()
        sources = [(bar.power, bar.heater, bar.profile)]
        grid = {"dt": bar.dt, "steps": stated.steps, "objective": stated.objective}
        return trrbml.Problem(
            stated.parameters, bar.mass, [(coefficient, bar.stiffness)], sources, **grid
        )

    volts = Bar("pk", "p", size=40, steps=2000, gain=1e-3, noise=5e-6, seed=1)
    return trrbml.joint([problem(Bar("kq", noise=0.02)), problem(volts)])


@pytest.mark.parametrize("fatal_call", [None, 4])
def test_experiments_are_solved_on_all_workers_with_the_same_numbers(cluster, tmp_path, fatal_call):
    problem = experiments(tmp_path, fatal_call)
    with distributed.Client(cluster, set_as_default=False) as client:
        client.wait_for_workers(2)
    remote = trrbml.minimize(problem, scheduler=cluster.scheduler_address)
    local = trrbml.minimize(problem)
    assert remote.certified and remote.solver == "krylov and march"
    assert (remote.x.tolist(), remote.fun) == (local.x.tolist(), local.fun)
    assert (remote.evaluations, remote.weights) == (local.evaluations, local.weights)
    assert len(set((tmp_path / "solves").read_text().split())) >= 2
    assert (tmp_path / "killed").exists() == bool(fatal_call)
    assert not [name for name in cluster.scheduler.worker_plugins if "trrbml" in name]


def test_a_worker_reports_a_singular_model_as_a_local_solve_does(cluster):
    singular = trrbml.Problem(
        [trrbml.Parameter("k", 0.5, 3.4)],
        mass=[[1, 1], [1, 1]],
        stiffness=[("k", [[1, 1], [1, 1]])],
        dt=0.5,
        steps=2,
        objective=trrbml.Tracking(np.ones((2, 2))),
    )
    with pytest.raises(InputError, match=r"^experiment 1: mass and stiffness: .* singular"):
        trrbml.minimize(trrbml.joint([singular] * 2), scheduler=cluster.scheduler_address)


def test_a_joint_fit_gives_up_on_an_empty_cluster(tmp_path, monkeypatch):
    monkeypatch.setattr("trrbml.runs.cluster._WORKER_WAIT_SECONDS", 0.2)
    with local_cluster(0) as empty, pytest.raises(InputError, match=r"^scheduler: .*no workers"):
        trrbml.minimize(experiments(tmp_path), scheduler=empty.scheduler_address)
