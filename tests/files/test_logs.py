"""Logs in the forms that people save them in give the numbers of a clean file."""

import subprocess
import sys
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from trrbml import limits
from trrbml.errors import InputError
from trrbml.files.logs import read_log

NAN = np.nan
CLEAN = "t,a,b\n0,1.5,-2\n60,2.25,3\n120,1234.5,4\n"
TIMES, A, B = [0, 60, 120], [1.5, 2.25, 1234.5], [-2, 3, 4]


def dated(stamps, separator=";"):
    rows = [("t", "a", "b"), *((stamp, f"{i}.5", "-5") for i, stamp in enumerate(stamps))]
    return "".join(separator.join(row) + "\n" for row in rows)


FORMS = {
    "clean": CLEAN,
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in [*";\t| ", "   ", ", ", " ; "]},
    **{f"commas {mark!r}": CLEAN.replace(",", mark).replace(".", ",") for mark in ";\t| "},
    **{f"newline {end!r}": CLEAN.replace("\n", end) for end in ["\r\n", "\r", "\n\n", ",\n"]},
    "declared": "sep=~\n" + CLEAN.replace(",", "~"),
    "quoted commas": 't,a,b\n0,"1,5",-2\n60,"2,25",3\n120,"1.234,5",4\n',
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "spaced thousands": "t;a;b\n0;1,5;−2\n60;2,25;3\n120;1\u202f234,5;4\n",
    "exponents": "t a b\n0 1.5E0 -2\n6e1 +2.25 3.\n120 1.2345D+03 4\n",
    "titles": "Wall test, site 4\nSerial,1234\n\n" + CLEAN,
    "channel list": "Channels,a,b\n" + CLEAN,
    "units": CLEAN.replace("b\n", "b\ns,°C,W/m2\n,Avg,Avg\n"),
    "comments": "# made 2024-01-05\n" + CLEAN.replace("60,", "# door opened at 12\n60,"),
    "commented header": "# " + CLEAN.replace(",", " "),
    "repeated header": CLEAN.replace("60,", "t,a,b\n60,"),
    "footer": CLEAN + ",,\nEnd of data\nExported 2024-01-05 12:00:00\n",
    "newest first": "t,a,b\n120,1234.5,4\n60,2.25,3\n0,1.5,-2\n",
    "notes": 't,a,b,note\n0,1.5,-2,"two\nlines"\n60,2.25,3,open, then shut\n120,1234.5,4\n',
    "stray quotes": 't,x,a,b\n0,"open,1.5,-2\n60,ERR,2.25,3\n120,shut",1234.5,4\n',
    "padded by a power cut": CLEAN + "\0" * 50,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("by_name", [True, False])
def test_forms_give_the_clean_numbers(read, form, by_name):
    keys = ["t", "a", "b"] if by_name or form == "stray quotes" else [1, 2, 3]
    log = read(FORMS[form], keys[0], keys[1:])
    assert_array_equal([log.times, *log.columns.values()], [TIMES, A, B])
    assert (log.origin, log.warnings) == (None, ())


@pytest.mark.parametrize(
    "codec", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"]
)
def test_encodings_keep_the_names(read, codec):
    log = read(CLEAN.replace("a", " Té  °C "), columns=["Te\u0301 °C"], saved_as=codec)
    assert_array_equal(log.columns["Te\u0301 °C"], A)


def test_no_header_and_lines(read):
    log = read("#1\n\n0 1.5 -2\n\n60 2.25 3\n", 1, [3])
    assert_array_equal([log.times, log.columns[3], log.lines], [[0, 60], [-2, 3], [3, 5]])


def test_names_with_spaces_between_spaces(read):
    assert_array_equal(read("t  T in  b\n0  1  2\n", columns=["T in"]).columns["T in"], [1])
    assert_array_equal(read("t [s] T [K]\n0 1\n", "t [s]", ["T [K]"]).columns["T [K]"], [1])


def test_missing_readings(read):
    log = read('t,a,b\n0,,NAN\n1,#N/A,2\n2,"NAN",\n3,4,-\n')
    assert_array_equal(list(log.columns.values()), [[NAN, NAN, NAN, 4], [NAN, 2, NAN, NAN]])


def test_campbell(read):
    log = read(
        '"TOA5","Wall","CR1000","1234","Std.32","CPU:w.CR1","99","Table"\n'
        '"TIMESTAMP","RECORD","a","b"\n"TS","RN","Deg C","W/m^2"\n"","","Avg","Avg"\n'
        '"2024-01-05 23:59:59.5",0,1.5,"NAN"\n"2024-01-05 24:00:00",1,2,3\n',
        "TIMESTAMP",
    )
    assert_array_equal([log.times, log.columns["b"]], [[0, 0.5], [NAN, 3]])
    assert log.origin == "2024-01-05T23:59:59.500000"


def test_hobo_events_merge_with_readings(read):
    log = read(
        '"Plot Title: 12"\n"#","Date Time, GMT-05:00","Temp, °C","Host","End"\n'
        "1,10/25/14 11:00:00 AM,20.5,,\n2,10/25/14 12:00:00 PM,21,,\n"
        "3,10/25/14 12:00:00 PM,,Logged,\n4,10/25/14 01:00:00 PM,22,,Logged\n",
        2,
        ["Temp, °C"],
    )
    assert_array_equal([log.times, log.columns["Temp, °C"]], [[0, 3600, 7200], [20.5, 21, 22]])
    assert "line 5: rows that repeat a time are merged" in log.warnings[0]


@pytest.mark.parametrize("separator", [";", " "])
@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y/%m/%d %H:%M +0100",
        "%d.%m.%Y %H:%M CET",
        "%d.%m.%Y %H.%M.%S",
        "%d/%m/%y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%y-%m-%d %H:%M:%S,000",
        "%d-%b-%y %H:%M",
        "%d %B %Y %H:%M",
        "%b %d, %Y %I:%M %p",
        "%a %b %d %H:%M:%S %Y",
        "%H:%M:%S %d/%m/%Y",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M%S",
    ],
)
def test_dates(read, spelling, separator):
    times = np.arange(9) * 6 * 3600.0
    stamps = [f"{datetime(2024, 1, 31, 6) + timedelta(seconds=t):{spelling}}" for t in times]
    log = read(dated(stamps, separator))
    assert_array_equal([log.times, log.columns["a"]], [times, np.arange(9) + 0.5])
    assert log.origin.startswith("2024-01-31T06:00:00")
    assert not log.warnings


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize("time", ["Date", "Time"])
def test_day_and_clock_in_two_columns(read, separator, time):
    text = "Date,Time,a\n31/01/2024,23:30,1\n01/02/2024,00:15,2\n".replace(",", separator)
    log = read(text, time, [3])
    assert_array_equal([log.times, log.columns[3]], [[0, 2700], [1, 2]])


def test_day_and_clock_of_several_words_between_spaces(read):
    log = read("Date Time a b\n1/31/24 11:30 AM 1 2\n1/31/24 1:30 PM 3 4\n", "Date")
    assert_array_equal([log.times, *log.columns.values()], [[0, 7200], [1, 3], [2, 4]])


def test_dated_title_without_header(read):
    log = read("2024-01-05\n0,1\n60,2\n", 1, [2])
    assert_array_equal([log.times, log.columns[2]], [[0, 60], [1, 2]])
    assert "line 1: '2024-01-05' is taken for a title" in log.warnings[0]


def test_clocks_without_days(read):
    assert_array_equal(read(dated(["23:59:00", "24:00:30", "100:00:00"])).times, [0, 90, 273660])


def test_daylight_saving(read):
    text = dated(["2024-10-27 02:30+02:00", "2024-10-27 02:00+01:00", "2024-10-27 02:30+01:00"])
    assert_array_equal(read(text).times, [0, 1800, 3600])
    log = read(text, first=datetime(2024, 10, 27, 1, tzinfo=UTC), last="2024-10-27 02:30")
    assert (log.origin, list(log.times)) == ("2024-10-27T02:00:00+01:00", [0, 1800])
    with pytest.raises(InputError, match=r"line 3.*backwards.*clocks changed"):
        read(text.replace("+01:00", "").replace("+02:00", ""))
    with pytest.raises(InputError, match=r"line 2.*no time zone"):
        read(text.replace("+02:00", ""))


def test_day_against_month(read):
    daily = dated(["01/02/2024", "02/02/2024", "03/02/2024"])
    with pytest.raises(InputError, match=r"line 2.*'01/02/2024'.*`date_order`"):
        read(daily)
    assert read(daily, date_order="dmy").times[-1] == 2 * 86400
    assert read(daily, date_order="mdy").times[-1] == 60 * 86400
    assert read(daily + "13/02/2024;1;1\n").times[-1] == 12 * 86400
    assert read(daily, first="2024-02-03", last="2024-02-29").origin == "2024-02-03T00:00:00"
    assert list(read(dated(["01/02/24 10:00", "01/02/24 11:00"])).times) == [0, 3600]


def test_midnight_settles_day_against_month_and_says_so(read):
    text = dated(["01/02/2024 23:00", "01/02/2024 23:30", "01/03/2024 00:00"])
    log = read(text)
    assert list(log.times) == [0, 1800, 3600]
    assert "month first" in log.warnings[0]
    with pytest.raises(InputError, match=r"line 5.*is not a date"):
        read(text + "13/03/2024 00:30;1;1\n")


@pytest.mark.parametrize(
    ("first", "last"),
    [
        ("2024-01-14", "2024-01-14"),
        (date(2024, 1, 14), date(2024, 1, 14)),
        (datetime(2024, 1, 14), "14/01/2024 12:00"),
        (43200, 86400),
    ],
)
def test_range_of_dates_is_inclusive(read, first, last):
    stamps = ["13/01/2024 12:00", "14/01/2024", "14/01/2024 12:00", "15/01/2024 00:00"]
    log = read(dated(stamps), first=first, last=last)
    assert (log.origin, list(log.times)) == ("2024-01-14T00:00:00", [0, 43200])


def test_flaws_outside_the_range_do_no_harm(read):
    text = "t,a,b\n5,ERR,1\n2,1\n3x,1,1\n10,1,2\n20,3,4\n30,1,2,3\n30,9,9\n25,1,1\n4"
    log = read(text, first=10, last=20)
    assert_array_equal([log.times, *log.columns.values()], [[10, 20], [1, 3], [2, 4]])
    assert not log.warnings


def test_decimal_mark_in_doubt(read):
    text = "t\ta\tb\n0\t1,234\t1\n1\t2,500\t2\n"
    with pytest.raises(InputError, match=r"line 2, column 'a': '1,234'.*`decimal`"):
        read(text)
    assert list(read(text, decimal=",").columns["a"]) == [1.234, 2.5]
    assert list(read(text, decimal=".").columns["a"]) == [1234, 2500]
    assert list(read(text.replace("\t2\n", "\t2,5\n")).columns["a"]) == [1.234, 2.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("t,a,b\n", "line 1: there are no rows below"),
        ("0,1,2\n1,2,3\n", "no header"),
        ("t,A,b\n0,1,2\n", "line 1: there is no column 'a'; did you mean 'A'"),
        ("t,a,b,a\n0,1,2,3\n", "columns 2 and 4 are both named 'a'"),
        ("t,a,b\nx,1,2\ny,1,2\n", "neither seconds nor a date"),
        ("t,a,b\n0,1,5,2\n1,2,5,3\n", "line 2: 4 cells, but the header.*decimal commas"),
        ("t a b T in\n2024-01-15 10:00 1 2 3\n", "line 2: 4 cells, but the header.*5 names"),
        (CLEAN.replace("2.25", "2.2S"), r"log\.csv, line 3, column 'a': '2\.2S' is not a number"),
        (CLEAN.replace("2.25", "INF"), "line 3, column 'a'"),
        (CLEAN.replace("2.25", "2_25"), "line 3, column 'a'"),
        ('t,a,b\n0,1.5,1\n1,"2,250",1\n', "line 3, column 'a'.*`decimal`"),
        (CLEAN.replace("2.25", "2,25"), "line 3: 4 cells where other rows have 3"),
        (CLEAN.replace(",2.25", ""), "line 3: 2 cells"),
        (CLEAN + "180,12", "line 5: 2 cells"),
        (CLEAN.replace("\n0,", "\n0x,"), "line 2, column 't': '0x' is not a number"),
        (CLEAN.replace("120,", "12O,"), "line 4, column 't'"),
        (CLEAN.replace("60,", ","), "line 3, column 't': the time is missing"),
        (CLEAN.replace("60,", "####,"), "line 3, column 't'"),
        (CLEAN + "90,1,1\n", "line 5, column 't': time runs backwards"),
        (CLEAN + "t,b,a\n180,1,2\n", "line 5: a new header"),
    ],
)
def test_flaws_name_their_place(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": [4]}, "no column 4"),
        ({"columns": [0]}, "no column 0"),
        ({"first": 500}, "no row lies between"),
        ({"last": "2024-01-01"}, "`to` is '2024-01-01', not a number"),
        ({"date_order": "ydm"}, "`date_order` must be"),
        ({"decimal": ";"}, "`decimal` must be"),
        ({"encoding": "morse"}, "`encoding` 'morse' is unknown"),
        ({"sheet": "Data"}, r"not an \.xlsx"),
    ],
)
def test_bad_settings_are_named(read, options, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, **options)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (CLEAN + "Mean,2,3\n", "line 5: 'Mean,2,3' has no readable time"),
        (CLEAN.replace("\n0,", "\nO,"), "line 2: 'O,1.5,-2' has no readable time"),
        (CLEAN.replace("60,", "restarted\n60,"), "line 3: 'restarted'"),
        (CLEAN.replace("2.25", "-9999"), "looks like an error code"),
        (CLEAN.replace("b\n", "b\nmin,K,K\n"), "the times are read as seconds"),
        ("t,a,b\n1700000000000,1,1\n", "milliseconds"),
        (CLEAN.replace("b\n", "b,c\n"), "3 cells for 4 names"),
        ("t,a,b\n45000.5,1,1\n45000.5034722,1,1\n", "a spreadsheet's date"),
    ],
)
def test_doubts_are_warned_of(read, text, warning):
    (found,) = read(text).warnings
    assert warning in found


@pytest.mark.parametrize("damaged", ["O,1.5,-2", "0x,1.5,-2", "0;1.5;-2", "0,1.5", "0,x,y"])
def test_damaged_first_row_is_no_header(read, damaged):
    try:
        told = read(f"{damaged}\n1,2,3\n2,3,4\n3,4,5\n", 1, [2, 3]).warnings[0]
    except InputError as error:
        told = str(error)
    assert "line 1" in told


def test_size_limit(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_LOG_BYTES", 10)
    with pytest.raises(InputError, match="bytes are more than the limit"):
        read(CLEAN)


def test_text_needs_no_heavy_library():
    code = "import sys, trrbml.files.logs; print({'pandas', 'openpyxl'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_public_samples(samples):
    folder = samples / "measured"
    wall = read_log(folder / "DataOWall.csv", time=1, columns=["Q_in", "T_ext"])
    assert_array_equal(wall.times, 300 * np.arange(864))
    assert (wall.columns["Q_in"][0], wall.columns["T_ext"][-1]) == (10.994, 16.22)
    assert (wall.origin, wall.warnings) == ("2014-10-05T16:30:00", ())
    for name, skipped in (("Beier_Smith_Spitler_2011_SandBox.txt", 2), ("nafems-t3.csv", 1)):
        plain = np.loadtxt(folder / name, skiprows=skipped, delimiter="\t" if skipped > 1 else ",")
        log = read_log(folder / name, time=1, columns=range(2, plain.shape[1] + 1))
        assert_array_equal([log.times, *log.columns.values()], plain.T)
        assert not log.warnings
