"""What instruments and their software write gives the right readings, through a problem."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import trrbml
from trrbml.errors import InputError

LOGS = Path(__file__).with_name("logs")
HOURS, WELL = [0, 3600, 7200, 10800], [8.25, 9.25, 10.25, 11.25]
RISING = [20.5, 21.5, 22.5, 23.5]
EPOCH = 1715680800 + 10 * np.arange(4)
AUTUMN = 1800 * np.arange(6), 20 + np.arange(6)
BENCH = [0, 10, 20, 30], [21.125, 22.125, 23.125, 24.125]
MILLIS = [21, 21.25, 21.5, 21.75]
ROOM = {"where": {"entity_id": "sensor.room"}}
MINUTES = {"time_unit": "min"}
LVM = "X_Value", "Temperature", {}

# The file, `time`, the column, more keys; then the times, the readings and the warnings.
CASES = [
    ("s1", 1, 3, {}, HOURS, WELL, []),
    ("s2a", "t", "101 (C)", {}, [0, 10, 30, 50], [21.5, 21.6, 21.8, 22], ["line 4", "line 6"]),
    ("s2b", 2, 4, {}, [0, 1800], [6.125, 6.25], ["line 2, column 4: -100", "line 4"]),
    ("s2c", "t", "temp", {}, [0, 1, 3], [21, 21.06, 21.12], ["line 4, column 'temp': -127"]),
    ("s3a", "millis", "temp", {}, [0, 1000, 2000, 3000], MILLIS, ['`time_unit = "ms"`']),
    ("s3a", "millis", "temp", {"time_unit": "ms"}, [0, 1, 2, 3], MILLIS, []),
    ("s3b", "time", "value", {}, 1e9 * EPOCH, RISING, ["nanoseconds since 1970"]),
    ("s3b", "time", "value", {"time_unit": "ns"}, EPOCH, RISING, []),
    ("s3c", "time", "T", {}, 45426 + np.arange(4) / 4, RISING, ["a spreadsheet's date"]),
    ("s3c", "time", "T", {"time_unit": "d"}, 45426 * 86400 + 21600 * np.arange(4), RISING, []),
    ("s3d", "date", "T", {}, [20240530, 20240531, 20240601, 20240602], RISING, ["%Y%m%d"]),
    ("s3d", "date", "T", {"date_format": "%Y%m%d"}, 86400 * np.arange(4), RISING, []),
    ("s4", "last_changed", "state", ROOM, [0, 600, 1200], [20, 20.1, 20.2], []),
    (
        "s4", "last_changed", "state", {},
        [0, 60, 600, 660, 1200, 1260], [20, 5, 20.1, 5.1, 20.2, 5.2], ["long format"],
    ),
    ("s5", 1, 3, {}, [0, 1, 2, 3], [21, 22, 23, 24], ["two numbers"]),
    ("s5", 1, 3, {"decimal": "."}, [0, 1, 2, 3], [21, 22, 23, 24], []),
    ("s5", 1, 3, {"decimal": ","}, [0, 1, 2, 3], [21.45, 22.46, 23.47, 24.48], []),
    ("r1", "Time", "101 (C)", {}, *BENCH, []),
    ("r1", 2, 3, {}, *BENCH, []),
    ("r2", "Time", "Celsius(°C)", {}, [0, 60, 120, 180], [21, 21.5, 22.5, 23.5], []),
    ("r2", 2, 3, {}, [0, 60, 120, 180], [21, 21.5, 22.5, 23.5], []),
    ("r3", 1, 3, {}, HOURS, WELL, []),
    ("r4a", *LVM, range(6), 20.5 + np.arange(6), []),
    ("r4b", *LVM, [0, 2, 4, 6], RISING, []),
    ("r4b", None, "Temperature", {"spacing": 5}, [0, 5, 10, 15], RISING, []),
    ("r4c", "X_Value", "T2", {}, range(4), 30.5 + np.arange(4), []),
    ("r4d", *LVM, range(3), RISING[:3], []),
    ("r5a", "Date", "Temp", {}, 1800 * np.arange(4), RISING, []),
    ("r5b", "time", "T", {}, [0, 60, 120, 180], [27, 28, 29, 210], []),
    ("r6a", "Date&Time", "CH1", {}, [0, 0.5, 1, 1.5], [20, 21, 22, 23], []),
    ("r6a", 2, 4, {}, [0, 0.5, 1, 1.5], [20, 21, 22, 23], []),
    ("r6b", "Time", "TEMPERATURE", {}, [0, 2, 3], [8.046, 8.0435, 8.04], ["merged", "averaged"]),
    ("r7a", "last_changed", "state", {}, [0, 600], [20.1, 20.4], []),
    ("r7b", "datetime", "value", {"where": {"sensor": "Temp"}}, [0, 10, 20], RISING[:3], []),
    ("r8", "Time", "T", {}, [0, 30, 60, 90], [20, 21, 22, 23], []),
    ("r9", "Date Time", "T", {"time_zone": "America/Vancouver"}, *AUTUMN, []),
    ("r9", "Date Time", "T", {}, *AUTUMN, ["`time_zone`"]),
    ("r10", "t", "T", {}, [0, 600], [1, 2], []),
    ("r11", "t", "T", {}, HOURS, [20, 21, 22, 23], []),
    ("r12", "time (min)", "head (m)", MINUTES, [30, 60, 120], [-0.11, -0.19, -0.28], []),
    ("r13", "when", "T", {}, [0, 900, 1800], [20.1, 20.3, 20.4], []),
]  # fmt: skip


def problem_with(data, column, **sections):
    return trrbml.heat_problem(
        mesh={"layers": [{"name": "slab", "thickness": 0.1, "cells": 2}]},
        data=data,
        regions={"slab": {"conductivity": 1, "capacity": 1e6}},
        initial={"temperature": 20},
        sensors={"s": {"at": [0.05], "column": column}},
        **sections,
    )


def named(case):
    (path,) = LOGS.glob(f"{case}-*")
    return path


@pytest.mark.parametrize(("case", "time", "column", "keys", "times", "values", "warnings"), CASES)
def test_each_file_gives_its_result(case, time, column, keys, times, values, warnings):
    problem = problem_with({"file": named(case), "time": time, **keys}, column)
    (channel,) = problem.objective.channels
    assert_allclose([channel.times, channel.values], [times, values], rtol=1e-15)
    assert len(problem.warnings) == len(warnings), problem.warnings
    assert all(map(str.__contains__, problem.warnings, warnings)), problem.warnings


def test_every_file_has_a_case():
    assert {named(case[0]) for case in CASES} == set(LOGS.iterdir())


def test_long_format_with_shared_times_is_refused():
    with pytest.raises(InputError, match=r'long format.*`where = \{ sensor = "Temp" \}`'):
        problem_with({"file": named("r7b"), "time": "datetime"}, "value")


def test_events_neither_end_nor_begin_the_run(tmp_path):
    held = {"boundaries": {"left": {"temperature": {"column": "T"}}}}
    problem = problem_with({"file": named("r13"), "time": "when"}, "T", **held)
    assert (problem.dt, problem.steps, problem.warnings) == (900, 2, ())
    path = tmp_path / "hobo.csv"
    path.write_text(named("r13").read_text().replace("\n", "\n0,2024-05-14 09:58,,Logged\n", 1))
    problem = problem_with({"file": path, "time": "when"}, "T", **held)
    assert (problem.objective.start, problem.dt, problem.steps) == (120, 900, 2)
    assert "starts at 120 s" in problem.warnings[0]
    assert problem_with({"file": path, "time": "when"}, "T").objective.start == 0


def test_an_input_that_ends_in_error_codes_says_so():
    data = {"t": range(5), "in": [20, 20.1, 20.2, -9999, -9999], "T": [20.5] * 5}
    with pytest.raises(InputError, match=r"covers 0 to 2 s.*row 4.*error code"):
        problem_with(data, "T", boundaries={"left": {"temperature": {"column": "in"}}})


@pytest.mark.parametrize(
    "preamble",
    [
        "Start Time =14/05/2024 10:00:00",
        "Stop Time = never",
        "Local time: not set",
        "[Data]\n\n2",
        "COMPANY : Wells 4 U\nDATE : 14/05/2024\nTIME : 10:00:00\nRate = 0 1 0\n[DATA]\n2",
    ],
)
def test_a_preamble_shifts_no_column(read, preamble):
    log = read(f"{preamble}\n2024/05/14 10:00:00  3.5  8.25\n2024/05/14 11:00:00  3.6  9.5", 1, [3])
    assert (list(log.columns[3]), log.warnings) == ([8.25, 9.5], ())


def test_a_doubtful_header_for_day_and_clock_is_named(read):
    log = read("Local Time Zone CET\n2024/05/14 10:00 3.5 8\n2024/05/14 11:00 3.6 9\n", 1, [3])
    assert "line 1: this is taken for a header" in log.warnings[0]


@pytest.mark.parametrize("separator", ",;\t")
def test_a_count_of_rows_above_any_separator(read, separator):
    rows = "2024/05/14 10:00:00,1,8\n2024/05/14 11:00:00,2,9\n".replace(",", separator)
    log = read(f"[Data]\n2\n{rows}END OF DATA FILE", 1, [3])
    assert (list(log.columns[3]), log.warnings) == ([8, 9], ())


@pytest.mark.parametrize(
    ("name", "parts", "times"),
    [
        ("ms", [0, 250, 0], [0, 0.25, 1]),
        ("100 ms", [0, 5, 0], [0, 0.5, 1]),
        ("ms", [900, 1900, 2900], [0, 1]),  # A running count is no part of the time.
    ],
)
def test_parts_of_a_second_in_their_own_column(read, name, parts, times):
    rows = (f"5/14/2024,02:19:4{s} pm,{p},1.5" for s, p in zip("334", parts, strict=True))
    text = "\n".join(["Serial_number:", "2169576", f"Date,Time,{name},a", *rows])
    assert_array_equal(read(text, "Date", ["a"]).times, times)


def lvm(*segments, names="X_Value\ta\tComment"):
    text = "LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\t\n"
    for clock, rows in segments:
        text += f"\t\nChannels\t1\nSamples\t2\nDate\t2024/05/14\nTime\t{clock}\nX0\t0.0E+0\n"
        text += f"Delta_X\t0.5\n***End_of_Header***\n{names}\n{rows}\n"
    return text


@pytest.mark.parametrize("marks", ["\t.", "\t,", ",."])
@pytest.mark.parametrize("x", [("0.0", "0.5"), ("", "")])
def test_labview_segments_that_start_again(read, marks, x):
    rows = "{}\t1.5\tdoor open\n{}\t2.5".format(*x)
    text = lvm(("10:00:00.25", rows), ("10:01:00.5", rows))
    log = read(text.translate(str.maketrans("\t.", marks)), "X_Value", ["a"])
    assert_array_equal([log.times, log.columns["a"]], [[0, 0.5, 60.25, 60.75], [1.5, 2.5] * 2])
    assert not log.warnings


def test_labview_with_times_for_each_channel(read):
    text = lvm(("10:00:00", "0\t1\t0\t3\n0.5\t2\t0.5\t4"), names="X_Value\ta\tX_Value\tb\tComment")
    assert list(read(text, "X_Value").columns["b"]) == [3, 4]
    with pytest.raises(InputError, match="both named 'X_Value'"):
        read(text.replace("Delta_X\t0.5", "Delta_X\t0.5\t\t2"), "X_Value")


def test_labview_says_what_it_cannot_know(read):
    (warning,) = read(lvm(("10:00:00", "\t1\n\t2\n\t3")), "X_Value", ["a"]).warnings
    assert "`spacing`" in warning
    assert not read(lvm(("10:00:00", "\t1\n\t2\n\t3")), None, ["a"], spacing=2).warnings
    with pytest.raises(InputError, match="the time is missing"):
        read(lvm(("10:00:00", "0\t1\n\t2\n1\t3")), "X_Value", ["a"])
    with pytest.raises(InputError, match="`spacing` takes its place"):
        read(lvm(("10:00:00", "\t1\n\t2")).replace("Delta_X", "Notes"), "X_Value", ["a"])


@pytest.mark.parametrize("separator", [",", ", ", ";", "\t", " "])
def test_the_serial_monitor(read, separator):
    lines = ["DHT22 ready", "a,b", "21.5,45", "22.5,46", "23.5,47"]
    text = "".join(f"10:00:0{i}.123 -> {line}\n" for i, line in enumerate(lines))
    log = read(text.replace(",", separator), 1)
    assert_array_equal([log.times, log.columns["a"]], [[0, 1, 2], [21.5, 22.5, 23.5]])
    assert not log.warnings


def test_only_a_serial_number_may_lengthen_a_row(read):
    text = "t,a,Serial Number\n0,1.5,007\n1,2.5\n2,3,5\n3,4.5\n4,5.5\n"
    with pytest.raises(InputError, match="line 4: 3 cells"):
        read(text, columns=["a"])
    assert len(read(text.replace("3,5", "3.5,007"), columns=["a"]).times) == 5


@pytest.mark.parametrize("separator", [" ", ",", ";", "\t"])
@pytest.mark.parametrize(
    "header",
    [
        "# t (s), T in (K)",
        "#t (s);T in (K)",
        "% t (s)  T in (K)",
        "// t (s)\tT in (K)",
        "# Run 4\n# Columns: t (s) | T in (K)",
    ],
)
def test_commented_headers(read, header, separator):
    log = read(f"{header}\n0{separator}1.5\n2{separator}2.5\n", "t (s)", ["T in (K)"])
    assert_array_equal([log.times, log.columns["T in (K)"]], [[0, 2], [1.5, 2.5]])
    assert not log.warnings


def test_public_experiments(samples):
    for name, time, keys, skipped, factor in [
        ("piezometer_h30.txt", "time (min)", {"time_unit": "min"}, 1, 60),
        ("piezometer_h90.txt", 1, {"time_unit": "min"}, 1, 60),
        ("MOSFET_tim.txt", 1, {"from": 5e-4}, 2, 1),
        ("Black-Insulation_q50_Temp.csv", "Time", {}, 2, 1),
        ("column-11cm.csv", "t", {}, 1, 1),
    ]:
        path = samples / "experiments" / name
        plain = np.loadtxt(path, skiprows=skipped, delimiter="," if "csv" in name else None)
        plain = plain[plain[:, 0] >= keys.get("from", 0)]
        problem = problem_with({"file": path, "time": time, **keys}, 2, time={"step": 100})
        (channel,) = problem.objective.channels
        assert_array_equal([channel.times, channel.values], [factor * plain[:, 0], plain[:, 1]])
        assert not problem.warnings
