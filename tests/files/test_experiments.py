"""Constants, several logs, the public experiments, and the mistakes that stating one can hold."""

import copy
import re

import numpy as np
import pytest
from fem.bodies import UNIT, box, readings
from numpy.testing import assert_allclose

import trrbml

BENCH = {
    "version": 2,
    "constants": {"L": 0.1},
    "mesh": {"layers": [{"name": name, "thickness": "L", "cells": 2} for name in "abc"]},
    "data": {"file": {"t": [0, 1, 2], "T": [1, 2, 3], "u": [0.1, 0, 0.1]}, "time": "t"},
    "parameters": {"k": {"min": 1, "max": 5}},
    "regions": {"a": {"conductivity": "k", "capacity": 1}, "b": dict(UNIT), "c": dict(UNIT)},
    "boundaries": {"right": {"temperature": 0}},
    "nodes": {"heater": {"capacity": 1, "power": 1}},
    "links": {"film": {"between": ["heater", "left"], "conductance": 10}},
    "initial": {"temperature": 0},
    "sensors": {"s": {"at": [0.1], "column": "T"}},
}
HISTORY = {"parameters.q": {"min": 0, "max": 1, "knots": 3}, "nodes.heater.power": "q"}
LOGS = [BENCH["data"] | {"name": name} for name in ("one", "two")]
GAP = {"between": ["a", "b"], "conductance": 1}
PAIR = {
    "nodes.x": {"capacity": 1},
    "nodes.y": {"capacity": 1},
    "links.xy": {"between": ["x", "y"], "conductance": 1},
}


def bench(changes):
    sections = copy.deepcopy(BENCH)
    for path, value in copy.deepcopy(changes).items():
        *parents, key = path.split(".")
        table = sections
        for parent in parents:
            table = table.setdefault(parent, {})
        table[key] = value
    return trrbml.heat_problem(**sections)


MISTAKES = [
    ({"regions.a.capacity": "2 * kk"}, "[regions.a] capacity: 'kk' in '2 * kk' is not among the"),
    ({"regions.a.capacity": "k - 2"}, "capacity: must not be negative, but within the ranges"),
    ({"nodes.heater.capacity": "4 - k"}, "[nodes.heater] capacity: must not be negative"),
    ({"regions.a.capacity": "sqrt(k - 2)"}, "'sqrt(k - 2)' is undefined at k = "),
    ({"links.film.conductance": -np.inf}, "[links.film] conductance: has the factor -inf"),
    ({"sensors.s.lag": "2 - k"}, "[sensors.s] lag: must not be negative"),
    ({"sensors.s.gain": "1 + t"}, "gain: must be constant in time, but uses the time t"),
    ({"links.film.conductance": "1 + T"}, "conductance: may not depend on the temperature"),
    ({"regions.a.conductivity": ["k", 1]}, "conductivity: has 2 values, but the mesh is 1D"),
    (
        {"constants.L": "2 * M", "constants.M": "L"},
        "[constants] L: is defined by itself: L → M → L",
    ),
    ({"constants.M": "2 * k"}, "[constants] M: 'k' is found by the fit"),
    ({"data.from": "LL"}, "[data] from: is not a date, and 'LL' is not among the [constants]"),
    ({"data.to": "2 * k"}, "[data] to: is not a date, and 'k' is found by the fit"),
    ({"constants.k": 1}, "[parameters] k: is declared in [constants] too"),
    ({"constants.L": "-0.1"}, "thickness: expected a positive number, got 'L'; that is -0.1"),
    ({"constants.L": {"value": 1, "sigma": -1}}, "[constants] L: its `sigma` is -1"),
    ({"sensors.s.at": ["L / k"]}, "[sensors.s] at: expected a list of coordinates"),
    ({"derived.R": "L / kk"}, "[derived] R: 'kk' in 'L / kk' is not among"),
    ({"derived.R": "1 / k", "regions.b.capacity": "R"}, "capacity: 'R' is [derived]"),
    ({"nodes.heater.power": "1 / sqrt(t)"}, "power: the expression has no finite value at t = 0 s"),
    ({"nodes.heater.power": "1 / (t - 0.7001)"}, "power: the expression grows without limit near"),
    ({"nodes.heater.power": "sin(1e7 * t)"}, "power: the expression changes too fast"),
    ({"nodes.heater.power": {"t": [0, 1], "values": [1]}}, "has 2 times in `t` and 1 `values`"),
    ({"nodes.heater.power": {"t": [1, 0], "values": [1, 2]}}, "power t: the times must not fall"),
    ({"nodes.heater.power": {"t": [1] * 3, "values": [0, 1, 0]}}, "1 is there three times"),
    (
        {"nodes.heater.power": {"t": [1], "value": [1]}},
        "unknown key 'value'; did you mean 'values'",
    ),
    ({"nodes.heater.temperature": 3}, "[nodes.heater]: a prescribed `temperature` excludes"),
    ({"boundaries.right.power": 3}, "[boundaries.right]: a prescribed `temperature` excludes"),
    ({"nodes.lonely": {"capacity": 1}}, "[nodes.lonely]: nothing reaches this node"),
    ({"nodes.lonely": {"capacity": 1, "power": 1}}, "[nodes.lonely]: nothing reaches this node"),
    (
        PAIR | {"nodes.x": {"power": 1}, "nodes.y": {}},
        "[nodes]: nothing sets the temperature of the node 'x'",
    ),
    (PAIR, "[nodes.x]: nothing reaches this node, as its links lead only to 'y'"),
    (PAIR | {"sensors.x.node": "x"}, "[nodes.x]: nothing reaches this node"),
    ({"links.gap": GAP | {"between": ["a", "c"]}}, "between: the regions 'a' and 'c' do not touch"),
    ({"links.gap": GAP | {"between": ["a", "all"]}}, "the regions 'a' and 'all' overlap"),
    ({"links.gap": GAP | {"between": ["heater", "b"]}}, "node 'heater' and the region 'b' do not"),
    ({"links.gap": GAP | {"between": ["left", "right"]}}, "the boundary 'right' do not touch"),
    ({"links.gap": GAP | {"between": ["heater"] * 2}}, "between: joins 'heater' to itself"),
    ({"links.gap": GAP | {"between": ["heatr", "left"]}}, "region 'heatr'; did you mean 'heater'"),
    ({"links.gap": GAP | {"between": ["a"]}}, "[links.gap] between: expected two names, got 1"),
    (
        {"links.gap": GAP | {"conductance": 1e20}},
        "[links.gap] conductance: 1e+20 is 2e+18 times what else carries heat there",
    ),
    ({"links.film.conductance": 1e20}, "between 'heater' and 'left', conductance: 1e+20 is"),
    (
        PAIR | {"nodes.x.power": 1, "links.xy.conductance": 1e16},
        "which is lost in its rounding; state the two nodes as one",
    ),
    ({"links.gap": GAP}, "[sensors.s] at: [0.1] lies in the contact [links.gap]"),
    ({"links.gap": GAP, "links.again": GAP}, "[links.gap] and [links.again]: both are the contact"),
    ({"nodes.left": {"capacity": 1}}, "'left' is the name of several things; say which"),
    (
        {"links.film": {"between": ["heater", "right"], "conductance": np.inf}},
        "[boundaries.right] temperature: the boundary is also tied to the node 'heater'",
    ),
    (
        {"nodes.x": {}, "links.x": {"between": ["heater", "x"], "conductance": np.inf}},
        "[links.x] conductance: inf would make one node",
    ),
    (
        {
            "mesh.y": {"length": 1, "cells": 1},
            "sensors.s.at": [0, 0],
            "links.film": {"between": ["heater", "top"], "conductance": "inf"},
        },
        "'top' is tied to the node 'heater', but at [0.3, 1] it touches one that has a prescribed",
    ),
    ({"mesh": None}, "[mesh]: this section is missing, but [regions.a] needs it"),
    ({"initial": None, "regions.a.initial": 1}, "and the node 'heater' has none"),
    ({"initial.temperature": "steady", "nodes.heater.initial": 1}, '"steady" is for the whole'),
    ({"initial.temperature": "reading"}, "did you mean 'readings'"),
    ({"initial.temperature": "readings"}, "\"readings\" finds none for the node 'heater'"),
    ({"regions.a.initial": 1, "regions.all.initial": 2}, "has two initial temperatures"),
    ({"sensors.s": {"node": "heatr"}}, "node: 'heatr' is not among the [nodes]; did you mean"),
    ({"sensors.s.gain": 0}, "[sensors.s] gain: must not be zero"),
    ({"sensors.s.sigma": {"column": "u"}}, "[sensors.s] sigma: column 'u' has 0 in row 2"),
    ({"sensors.s.sigma": {"column": "v"}}, "[sensors.s] sigma: there is no column 'v'"),
    ({"data": LOGS}, "[sensors.s]: there are several logs, so `data` must say which"),
    ({"data": LOGS, "sensors.s.data": "tow"}, "data: no log is called 'tow'; did you mean 'two'"),
    ({"data": [LOGS[0], BENCH["data"]]}, "[[data]], entry 2: the key `name` is missing"),
    ({"data": [LOGS[0]] * 2}, "entry 2 name: another log is called 'one' too"),
    (HISTORY | {"parameters.q.knots": 501}, "[parameters] q knots: a history has from 2 to 500"),
    (HISTORY | {"parameters.q.knots": [0, 1, 1]}, "knots: the times must rise"),
    (HISTORY | {"parameters.q.knots": [2, 9]}, "q knots: all lie outside the run"),
    (HISTORY | {"parameters.q.smoothing": 3}, 'q smoothing: expected "auto" or 0, got 3'),
    (HISTORY | {"sensors.s.lag": "q"}, "must be constant in time, but uses the history 'q'"),
    (HISTORY | {"derived.x": "2 * q"}, "[derived] x: uses the history 'q'"),
    ({"parameters.k.smoothing": 0}, "[parameters] k smoothing: is for a history"),
]


@pytest.mark.parametrize(("changes", "message"), MISTAKES, ids=[text[:45] for _, text in MISTAKES])
def test_a_mistake_is_refused_with_its_place_and_its_cause(changes, message):
    with pytest.raises(trrbml.InputError, match=re.escape(message)):
        bench(changes)


def test_two_nodes_apart_from_the_rest_may_even_out_their_own_start():
    problem = bench(PAIR | {"nodes.x.initial": 2, "sensors.x.node": "x"})
    assert_allclose(readings(problem, [2])["x"], 1 + np.exp(-2 * np.arange(3)), atol=1e-4)


def test_a_strong_link_is_exact_or_draws_a_warning():
    pair = PAIR | {"nodes.x.power": 1, "sensors.x.node": "x", "time.scheme": "euler"}
    problem = bench(pair | {"links.xy.conductance": 1e9})
    assert not problem.warnings
    assert_allclose(readings(problem, [2])["x"], [0, 0.5, 1], atol=1e-6)
    (warning,) = bench(pair | {"links.xy.conductance": 1e14}).warnings
    assert "rounding may change the results by 2.2%" in warning
    held = bench(pair | {"links.xy.conductance": 1e30, "nodes.y": {"temperature": 3}})
    assert not held.warnings
    assert_allclose(readings(held, [2])["x"], [0, 3, 3])


def test_a_boundary_in_a_contact_is_refused():
    mesh = box("quad", 2)
    mesh.point_sets["middle"] = np.flatnonzero(mesh.points[:, 0] == 0.5)
    with pytest.raises(trrbml.InputError, match="the boundary 'middle' lies in this contact"):
        trrbml.heat_problem(
            mesh=mesh,
            time={"step": 1, "end": 1},
            regions={"all": UNIT},
            boundaries={"middle": {"flux": 1}},
            links={"gap": {"between": ["near", "far"], "conductance": 1}},
            initial={"temperature": 0},
        )


def test_definitions_that_double_in_size_are_refused_at_once():
    derived = {f"derived.d{i + 1}": f"d{i} * d{i} + d{i}" for i in range(60)}
    with pytest.raises(trrbml.InputError, match=r"\[derived\] d\d: is too large"):
        bench(derived | {"derived.d0": "k"})


def test_a_section_may_be_named_where_a_name_has_two_meanings():
    twice = {"nodes": {"left": BENCH["nodes"]["heater"]}}
    for ends in (["left", "left"], ["nodes.left", "boundaries.left"]):
        found = readings(bench(twice | {"links.film.between": ends}), [2])["s"]
        assert_allclose(found, readings(bench({}), [2])["s"])


def test_any_number_may_be_an_expression_in_constants():
    written = bench(
        {
            "constants": {"n": "4 / two", "two": {"value": 2, "unit": "m"}, "L": "1 / (5 * n)"},
            "mesh.layers": [{"name": name, "thickness": "L", "cells": "n"} for name in "abc"],
            "data.to": "two * 1",
            "time": {"end": "two", "step": "two / 2", "tolerance": "L ** 4"},
            "parameters.k": {"min": "two - 1", "max": "5", "start": "two"},
            "sensors.s": {"at": ["L"], "column": "T", "scale": "two / n", "sigma": "L"},
            "fit": {"skip": "0 * L"},
        }
    )
    plain = bench({"time.tolerance": 1e-4, "parameters.k.start": 2, "sensors.s.sigma": 0.1})
    assert written.parameters == plain.parameters
    values = [trrbml.FullOrderModel(problem).evaluate([3]).value for problem in (written, plain)]
    assert values[0] == pytest.approx(values[1], rel=1e-12)


@pytest.mark.parametrize("power", ["(t / k) ** 2", "(k - t) ** 3", "(k / (1 + t)) ** -2"])
def test_a_whole_power_of_a_signal_is_multiplied_out(power):
    fitted, known = (bench({"nodes.heater.power": x}) for x in (power, power.replace("k", "3")))
    expected = readings(known, [3])["s"]
    assert_allclose(readings(fitted, [3])["s"], expected, atol=2e-4 * np.ptp(expected))


@pytest.mark.parametrize(
    ("power", "message"),
    [
        ("5 / (k - 2)", "'5 / (k - 2)' has no finite value at k = 2; narrow the range"),
        ("1 + sqrt(max(-k + 2, k - 2))", "'1 + sqrt(max((-k) + 2, k - 2))' has no finite deriv"),
    ],
)
def test_an_expression_that_fails_at_the_start_is_quoted(power, message):
    with pytest.raises(trrbml.InputError, match=re.escape(message)):
        trrbml.minimize(bench({"nodes.heater.power": power, "parameters.k.start": 2}))


def test_a_count_may_miss_a_whole_number_by_rounding():
    layers = [{"name": name, "thickness": "L", "cells": "0.07 / 0.01"} for name in "abc"]
    assert len(bench({"mesh.layers": layers, "version": np.int64(2)}).mesh.points) == 22


@pytest.mark.parametrize("end", ["3/2", "3 / 2", "1+0.5", "(1.5)", "2 - 0.5", "1.5", "15e-1"])
@pytest.mark.parametrize("in_file", [False, True])
def test_the_end_of_a_log_may_be_any_expression(tmp_path, end, in_file):
    (tmp_path / "log.csv").write_text("t,T\n0,1\n1,2\n2,3\n")
    source = {"data.file": tmp_path / "log.csv"} if in_file else {}
    problem = bench(source | {"data.to": end, "data.time_unit": "min"})
    assert problem.objective.channels[0].times.tolist() == [0, 60]


def test_a_sigma_may_be_an_expression():
    changes = {"constants.L": {"value": 0.1, "sigma": "L / 100"}}
    problem = bench(changes | {"nodes.heater.power": {"column": "T", "sigma": 0.1}})
    assert problem.quantities.sigmas == {"L": 0.001} and not problem.warnings


def two_logs(folder, power, probe, **keys):
    """A tank whose power is in one file, and whose temperature is in another."""
    (folder / "power.csv").write_text("when,P\n" + "".join(f"{t},2\n" for t in power))
    (folder / "probe.csv").write_text("when;T\n" + "".join(f"{t};1\n" for t in probe))
    logs = [{"name": n, "file": folder / f"{n}.csv", "time": "when"} for n in ("probe", "power")]
    return trrbml.heat_problem(
        version=2,
        data=[logs[0] | keys, logs[1]],
        nodes={"tank": {"capacity": 1, "power": {"data": "power", "column": "P"}}},
        initial={"temperature": 0},
        sensors={"T": {"node": "tank", "data": "probe", "column": "T"}},
    )


DAY = ["2024-07-01 10:00:00", "2024-07-01 11:00:00"]


@pytest.mark.parametrize(
    ("power", "probe", "keys"),
    [
        (DAY, ["01.07.2024 10:00:30", "01.07.2024 10:20:00"], {"date_order": "dmy"}),
        (DAY, ["2024-07-01 09:00", "2024-07-01 10:00:30", "2024-07-01 10:20"], {"from": DAY[0]}),
        (
            [f"{t}Z" for t in DAY],
            ["2024-07-01 12:00:30", "2024-07-01 12:20"],
            {"time_zone": "Europe/Berlin"},
        ),
        (["10:00:00", "11:00:00"], ["10:00:30", "10:20:00"], {}),
        (["23:59:50", "00:20:00", "00:40:00", "00:59:50"], ["00:00:20", "00:19:50"], {}),
        ([0, 3600], [0.5, 20], {"time_unit": "min"}),
    ],
)
def test_logs_share_one_clock(tmp_path, power, probe, keys):
    problem = two_logs(tmp_path, power, probe, **keys)
    assert not problem.warnings
    assert problem.dt * problem.steps == pytest.approx(3600)
    misfit = trrbml.FullOrderModel(problem).evaluate([]).value
    assert misfit == pytest.approx((2 * 30 - 1) ** 2 + (2 * 1200 - 1) ** 2)


@pytest.mark.parametrize(
    ("probe", "message"),
    [
        ([f"{t}+02:00" for t in DAY], "cannot share a clock; give both a `time_zone`"),
        (["10:00:00", "11:00:00"], "cannot share a clock; give both dates"),
        (["2024-07-01 09:00", "2024-07-01 11:00"], "covers 3600 to 7200 s, but the run is from 0"),
    ],
)
def test_logs_that_do_not_fit_together_are_refused(tmp_path, probe, message):
    with pytest.raises(trrbml.InputError, match=message):
        two_logs(tmp_path, DAY, probe)


def test_a_doubtful_clock_draws_a_warning(tmp_path):
    (warning,) = two_logs(tmp_path, DAY, [30, 60]).warnings
    assert warning.startswith("[data.probe]: its times are numbers, and are taken to count from")
    logs = [
        {"name": name, "file": {"t": [f"{day} 10:00", f"{day} 11:00"], "T": [1, 2]}, "time": "t"}
        for name, day in (("one", "2024-03-04"), ("two", "2024-04-03"))
    ]
    other = {"at": [0], "column": "T", "data": "two"}
    problem = bench({"data": logs, "sensors.s.data": "one", "sensors.other": other})
    assert problem.date == "2024-03-04T10:00:00"
    assert problem.warnings[0].startswith("[data.two]: begins 2588400 s after all earlier logs")


def test_a_log_that_nothing_reads_draws_a_warning():
    (warning,) = bench({"data": LOGS, "sensors.s.data": "one"}).warnings
    assert warning.startswith('[data.two]: nothing has data = "two"')


def test_the_pumping_test_gives_the_published_values(samples):
    result = trrbml.minimize(problem := trrbml.load(samples / "experiments/pumping-test.toml"))
    assert result.certified
    assert result.parameters == pytest.approx({"k": 7.649e-4, "Ss": 2.541e-5}, rel=5e-4)
    assert result.derived == pytest.approx({"k_per_day": 66.09}, rel=5e-4)
    assert 0 < result.intervals["Ss"][0] < 2.541e-5 < result.intervals["Ss"][1]
    count = sum(len(channel.times) for channel in problem.objective.channels)
    assert np.sqrt(result.fun / count) == pytest.approx(0.0501, rel=1e-3)


def test_the_transistor_gives_the_independent_values(samples):
    result = trrbml.minimize(trrbml.load(samples / "experiments/transistor.toml"))
    assert result.certified
    expected = [0.8416, 2.465, 1.851, 0.4361, 2.666e-3, 3.230e-2, 0.1366, 8.847, 2.604]
    assert_allclose(result.x, expected, rtol=5e-4)
