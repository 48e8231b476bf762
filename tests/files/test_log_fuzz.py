"""Damaged logs give the right numbers, a warning or an error, and nothing else."""

import random
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from trrbml.errors import InputError
from trrbml.files.logs import read_log

ROUNDS = 60
TIMES = 3600.0 * np.arange(12)
VALUES = np.array([20.25 + np.arange(12), -3.5 * np.arange(12)])
STYLES = [
    (",", ".", None, True),
    ("\t", ".", None, False),
    (";", ",", "%d.%m.%Y %H:%M", True),
    (" ", ".", "%Y-%m-%d %H:%M:%S", False),
    (",", ".", '"%m/%d/%y %I:%M %p"', True),
    (",", ".", "%d/%m/%Y %H:%M:%S:250", True),
    (",", ".", "%H:%M:%S", True),
    ("|", ".", "%Y-%m-%dT%H:%M:%S+01:00", False),
]


def lines_of(separator, mark, spelling, header):
    lines = [separator.join("tab"), separator.join("sKW")] * header
    for seconds, values in zip(TIMES, VALUES.T, strict=True):
        stamp = datetime(2024, 3, 24, 18) + timedelta(seconds=seconds)
        time = f"{stamp:{spelling}}" if spelling else f"{seconds:.0f}"
        lines.append(separator.join([time, *(f"{v:.2f}".replace(".", mark) for v in values)]))
    return lines


def damaged(whole, chance, most):
    data = bytearray(whole)
    for _ in range(chance.randint(1, most)):
        at, other = chance.randrange(len(data) + 1), chance.randrange(len(data) + 1)
        patch = chance.choice([chance.randbytes(2), data[other : other + 9], b"\n", b""])
        data[at : at + chance.choice([0, 1, 2, 8, 400])] = patch
    return data


def outcome(path, data, header):
    path.write_bytes(data)
    time, *columns = "tab" if header else (1, 2, 3)
    try:
        return read_log(path, time=time, columns=columns)
    except InputError as error:
        assert path.name in str(error)
        assert "\n" not in str(error)
        return None


@pytest.mark.parametrize("style", STYLES)
def test_a_damaged_row_is_never_misread_in_silence(tmp_path, style):
    """The damage is of kinds that cannot turn one valid number into another."""
    chance, separator = random.Random(0), style[0]
    for _ in range(ROUNDS):
        lines = lines_of(*style)
        row = chance.choice([-12, -1, chance.randrange(-12, 0)])
        line = lines[row]
        at = chance.randrange(len(line))
        lines[row] = chance.choice(
            [
                line[:at] + chance.choice('xO@"\0é#') + line[at:],
                line[:at] + chance.choice("xO@\0é") + line[at + 1 :],
                line[: chance.randint(2, line.rindex(separator))],
                line + separator + "7",
                line + lines[row - 1 if row > -12 else -1],
            ]
        )
        log = outcome(tmp_path / "log.csv", "\n".join(lines).encode(), style[3])
        if log is not None and not log.warnings:
            assert_array_equal([log.times, *log.columns.values()], [TIMES, *VALUES], lines[row])


@pytest.mark.parametrize("style", STYLES)
def test_any_damage_gives_a_sound_log_or_an_error(tmp_path, style):
    chance = random.Random(1)
    for _ in range(ROUNDS):
        data = "\n".join(lines_of(*style)).encode(chance.choice(["utf-8", "utf-16"]))
        if log := outcome(tmp_path / "log.csv", damaged(data, chance, most=5), style[3]):
            assert_sound(log)


LOGS = [
    path for path in sorted(Path(__file__).with_name("logs").iterdir()) if path.suffix != ".xlsx"
]
KEYS = [
    {"time": 1},
    {"time": 2},
    {"time": 1, "time_unit": "ms", "missing": ["x", 21]},
    {"time": 1, "time_zone": "America/Vancouver", "last": "2024-11-03 01:30"},
    {"time": 1, "date_format": "%Y-%m-%d %H:%M:%S"},
    {"time": 1, "where": {"2": "Temp"}},
    {"time": 3, "where": {"entity_id": "sensor.room"}},
    {"spacing": 2},
    {"spacing": 2, "separator": " ", "first": 2},
]


def assert_sound(log):
    assert np.isfinite(log.times).all()
    assert (np.diff(log.times) > 0).all()
    for values in log.columns.values():
        assert values.shape == log.times.shape == log.lines.shape
        assert not np.isinf(values).any()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("original", LOGS, ids=lambda path: path.name)
def test_damaged_exports_with_any_keys(tmp_path, original):
    chance, path = random.Random(original.name), tmp_path / "log.csv"
    for _ in range(ROUNDS // 3):
        path.write_bytes(damaged(original.read_bytes(), chance, most=2))
        try:
            assert_sound(read_log(path, columns=[chance.randint(1, 3)], **chance.choice(KEYS)))
        except InputError as error:
            assert path.name in str(error) and "\n" not in str(error)


@pytest.mark.parametrize("keys", [{"spacing": 3600}, {"time": "t", "where": {"id": "A"}}])
def test_counted_or_filtered_rows_are_never_misread_in_silence(tmp_path, keys):
    chance, path = random.Random(2), tmp_path / "log.csv"
    for _ in range(2 * ROUNDS):
        lines = [
            "t,id,a,b",
            *(f"{t:.0f},A,{a},{b}" for t, a, b in zip(TIMES, *VALUES, strict=True)),
        ]
        row = chance.randrange(1, len(lines))
        line, at = lines[row], chance.randrange(len(lines[row]))
        if line[at] == "A" or line[at - 1] == "A":
            continue  # Another label is another sensor.
        lines[row] = chance.choice([line[:at] + chance.choice("xO@é") + line[at + 1 :], line[:-6]])
        path.write_text("\n".join(lines), encoding="utf-8")
        with suppress(InputError):
            if not (log := read_log(path, columns=["a", "b"], **keys)).warnings:
                assert_array_equal([log.times, *log.columns.values()], [TIMES, *VALUES], lines[row])
