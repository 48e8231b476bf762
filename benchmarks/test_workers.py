"""The same search on a Dask cluster of one worker and of two, each a process with one thread."""

import pytest

import trrbml
from trrbml.runs.starts import multistart

distributed = pytest.importorskip("distributed", reason="needs the extra [dask]")

CELLS, STEPS, STARTS = 100, 10_000, 32
SECONDS = {}


@pytest.mark.parametrize("workers", [1, 2])
def test_workers(benchmark, record, workers):
    problem = trrbml.examples.building(cells=CELLS, steps=STEPS)
    benchmark.group = f"{STARTS} starts on a cluster"
    with distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        place = {"scheduler": cluster.scheduler_address}
        multistart(problem, 2 * workers, **place)  # The workers import their modules.
        search = benchmark.pedantic(multistart, (problem, STARTS), place, rounds=3)
    assert all(result.success for result in search.results)
    assert search.best.x == pytest.approx([0.05, 0.05], rel=1e-3)
    SECONDS[workers] = benchmark.stats["median"]
    if len(SECONDS) == 2:
        detail = f"{STARTS} starts: {SECONDS[2]:.2f} s against {SECONDS[1]:.2f} s"
        record("Two Dask workers", SECONDS[1] / SECONDS[2], "x one", detail)
