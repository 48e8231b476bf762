"""Logs in .xlsx workbooks."""

import re
import zipfile
from datetime import date, datetime, time

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from trrbml import limits
from trrbml.errors import InputError
from trrbml.files.logs import read_log

ROWS = [
    ["Wall test"],
    [],
    ["t", "a", "b"],
    [None, "°C", "W"],
    [datetime(2024, 2, 1, 23, 55), 1.234, "2,5"],
    [datetime(2024, 2, 2), "1,5"],
    [datetime(2024, 2, 2, 0, 5), 3, "#N/A"],
]


@pytest.fixture
def save(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "log.xlsx")
        return tmp_path / "log.xlsx"

    return save


def test_stored_values_and_text_mix(save):
    log = read_log(save(Notes=[["See the next sheet"]], Data=ROWS), time="t", columns=["a", 3])
    assert_array_equal([log.times, log.lines], [[0, 300, 600], [5, 6, 7]])
    assert_array_equal(list(log.columns.values()), [[1.234, 1.5, 3], [2.5, np.nan, np.nan]])
    assert (log.origin, log.warnings) == ("2024-02-01T23:55:00", ())


def test_day_and_clock_in_two_columns(save):
    rows = [[date(2024, 2, 1), time(23, 59), 1], [date(2024, 2, 2), time(0), 2]]
    assert_array_equal(read_log(save(Data=rows), time=1, columns=[3]).times, [0, 60])


def test_choice_of_sheet(save):
    path = save(One=[["t", "a"], [0, 1]], Two=[["t", "a"], [0, 2], [1, "#DIV/0!"]])
    log = read_log(path, time="t", columns=["a"])
    assert list(log.columns["a"]) == [1]
    assert "`sheet`" in log.warnings[0]
    assert list(read_log(path, time="t", columns=["a"], sheet=2, last=0).columns["a"]) == [2]
    with pytest.raises(InputError, match="sheet 'Two', row 3, column 'a': '#DIV/0!'"):
        read_log(path, time="t", columns=["a"], sheet="Two")
    with pytest.raises(InputError, match="did you mean 'Two'"):
        read_log(path, time="t", columns=["a"], sheet="Twoo")


def test_understated_extent(save, tmp_path):
    path = tmp_path / "understated.xlsx"
    with zipfile.ZipFile(save(Data=ROWS)) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb'ref="A1:\w+"', b'ref="A1:B5"', old.read(name)))
    assert len(read_log(path, time="t", columns=["b"]).times) == 3


def test_unpacked_size_is_limited(save, monkeypatch):
    path = save(Data=ROWS)
    monkeypatch.setattr(limits, "MAX_LOG_BYTES", path.stat().st_size)
    with pytest.raises(InputError, match="unpacked bytes"):
        read_log(path, time="t", columns=["a"])


def test_damaged_workbooks(save):
    path = save(Data=ROWS)
    whole, random = path.read_bytes(), np.random.default_rng(0)
    for at in random.integers(4, len(whole), 40):
        path.write_bytes(whole[:at] + random.bytes(2) + whole[at + 2 :])
        try:
            assert list(read_log(path, time="t", columns=["a"]).columns["a"]) == [1.234, 1.5, 3]
        except InputError as error:
            assert "log.xlsx" in str(error)
