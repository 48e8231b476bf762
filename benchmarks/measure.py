"""Ways to time a call and to weigh a process."""

import json
import statistics
import subprocess
import sys
import time
from pathlib import Path

import cases
import numpy as np

import trrbml

# A child's own getrusage would count the pages of the process that started it.
_REPORT = """
import json, re
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024 / 1e6
print(json.dumps({"megabytes": peak, "seconds": globals().get("seconds")}))
"""


def seconds(function, *arguments, rounds=1):
    """The median time of some calls."""
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        function(*arguments)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def in_process(script):
    """Run a script afresh. Gives its peak ``megabytes``, and the ``seconds`` that it sets."""
    command = [sys.executable, "-c", script + _REPORT]
    run = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parent)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout.splitlines()[-1])


def fits(state, truth, benchmark=None, accuracy=cases.ACCURACY, method="auto"):
    """The median time of ``minimize`` from five starts, each on a fresh problem; the results.

    Each result's ``timings`` gain "load" and "errors".
    """
    starts, results, times = iter(cases.starts(state())), [], []

    def setup():
        began = time.perf_counter()
        return (state(), next(starts), time.perf_counter() - began), {}

    def fit(problem, start, load):
        times.append(
            seconds(lambda: results.append(trrbml.minimize(problem, start, method=method)))
        )

        results[-1].timings.update(load=load, errors=seconds(lambda: results[-1].stderr))

    if benchmark:
        benchmark.pedantic(fit, setup=setup, rounds=5)
    else:
        for _ in range(5):
            fit(*setup()[0])
    for result in results:
        assert result.certified
        assert np.all(np.abs(result.x - truth) <= accuracy)
    return statistics.median(times), results


def median_of(results, task):
    return statistics.median(result.timings[task] for result in results)


def counts(results):
    medians = {t: statistics.median(r.evaluations[t] for r in results) for t in ("fom", "rb", "ml")}
    return ", ".join(f"{count:g} {tier.upper()}" for tier, count in medians.items() if count)
