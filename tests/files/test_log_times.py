"""Units of time, spellings of clocks, midnight, daylight saving time and fixed spacing."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from trrbml.errors import InputError


def log_of(times, name="t", separator=","):
    rows = [(name, "a", "b"), *((time, f"{i}.5", "-5") for i, time in enumerate(times))]
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


UNITS = {
    "ns": ["t_ns", "nanos"],
    "us": ["time_us", "t/µs", "Time [μs]", "micros"],
    "ms": ["Time (msec)", "Time (milliseconds)", "timeMs", "tMs", "TIME_MS", "milli seconds"],
    "min": ["Time(min.)", "Minute", "Zeit [Minuten]", "t (min) since day 2", "elapsedMinutes"],
    "h": ["Elapsed Time (hour)", "Zeit (Std)", "t/h", "Temps (heures)", "hour of day"],
    "d": ["Time (day)", "Days", "DOY", "Zeit in Tagen"],
}


@pytest.mark.parametrize(("unit", "name"), [(u, name) for u in UNITS for name in UNITS[u]])
def test_headers_that_suggest_a_unit(read, unit, name):
    text = log_of([0, 5, 10], name)
    for time, columns in ((name, "ab"), (1, [2])):
        (warning,) = read(text, time, columns).warnings
        assert f'`time_unit = "{unit}"`' in warning
    assert not read(text, name, time_unit="s").warnings


@pytest.mark.parametrize(
    "name", ["t", "Time (s)", "timestamp", "seconds of day", "Zeit [Sekunden]", "Times", "admin_t"]
)
def test_headers_that_do_not(read, name):
    assert not read(log_of([0, 5, 10], name), name).warnings


@pytest.mark.parametrize(
    ("start", "step", "advice"),
    [
        (1715680800_000, 10_000, '"ms"'),
        (1715680800_000_000, 10**7, '"us"'),
        (45426, 1, '"d"'),
        (45426.5, 0.125, '"d"'),
        (2460444.5, 0.25, '"d"'),
        (2024051410, 1, '"%Y%m%d%H"'),
        (1715680800, 10, None),
        (45426, 10, None),
        (0, 1, None),
    ],
)
def test_sizes_that_suggest_a_unit(read, start, step, advice):
    warnings = read(log_of(start + step * i for i in range(4))).warnings
    assert [advice in warning for warning in warnings] == [True] * bool(advice)


@pytest.mark.parametrize(
    ("unit", "seconds"), {"ns": 3e-7, "us": 3e-4, "ms": 0.3, "min": 18e3, "h": 1.08e6}.items()
)
def test_time_unit_converts_the_range_too(read, unit, seconds):
    log = read(log_of([0, 300, 600, 900]), time_unit=unit, first=300, last=600)
    assert list(log.times) == [seconds, 2 * seconds]


@pytest.mark.parametrize("separator", [";", " "])
@pytest.mark.parametrize(
    "clocks",
    [
        ("11:59:30 dop.", "12:00:00 odp.", "1:00:00 odp."),
        ("11:59:30 fm", "12:00:00 em", "01:00:00 em"),
        ("11:59:30 vorm.", "12:00:00 nachm.", "01:00:00 nachm."),
        ("11:59:30 a. m.", "12:00:00 p. m.", "01:00:00 p. m."),
        ("11:59:30 π.μ.", "12:00:00 μ.μ.", "1:00:00 μ.μ."),
        ("오전 11:59:30", "오후 12:00:00", "오후 1:00:00"),
        ("上午11:59:30", "下午12:00:00", "下午01:00:00"),
        ("上午11时59分30秒", "下午12时00分00秒", "下午01时00分00秒"),
        ("11:59:30:250", "12:00:00:250", "13:00:00:250"),
        ("11:59:30", "12:0:0", "13:0:0"),
    ],
)
def test_spellings_of_clocks(read, clocks, separator):
    log = read(log_of([f"2024/5/14 {clock}" for clock in clocks], separator=separator))
    assert (list(log.times), list(log.columns["a"])) == ([0, 30, 3630], [0.5, 1.5, 2.5])
    assert not log.warnings


@pytest.mark.parametrize("separator", [",", "\t", " "])
@pytest.mark.parametrize(
    "pattern",
    ["%Y-%j %Hh%M", "%d%m%y_%H%M%S", "%y%m%d%H%M", "day %d of %b %Y %H:%M", "%m.%d.%y %H:%M%z"],
)
def test_date_format(read, pattern, separator):
    moments = [datetime(2024, 1, 2, 22, tzinfo=UTC) + timedelta(hours=i) for i in range(4)]
    stamps = [f"{moment:{pattern}}" for moment in moments]
    log = read(log_of(stamps, separator=separator), date_format=pattern, first=stamps[1])
    assert (list(log.times), list(log.columns["a"])) == ([0, 3600, 7200], [1.5, 2.5, 3.5])
    assert log.origin.startswith("2024-01-02T23:00:00") and not log.warnings


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        ("t,clock,a\n2024|031,23:30,1\n2024|032,00:15,2\n", "%Y|%j"),
        ("t,clock,a\n31/01/24,23h30,1\n01/02/24,00h15,2\n", "%d/%m/%y %Hh%M"),
        ("t,month,day,h,m,a\n2024,1,31,23,30,1\n2024,2,1,0,15,2\n", "%Y %m %d %H %M"),
        ("t,a\n233000,1\n001500,2\n001501,\n001502,\n", "%H%M%S"),
        ("t,a\n05:00.5,1\n50:00.5,2\n", "%M:%S.%f"),
    ],
)
def test_date_format_over_columns_and_for_clocks(read, text, pattern):
    log = read(text, columns=["a"], date_format=pattern)
    assert (list(log.times[:2]), list(log.columns["a"][:2])) == ([0, 2700], [1, 2])
    assert not log.warnings


def test_an_unknown_spelling_names_its_key(read):
    text = log_of([f"2024/5/14 10h0{i}" for i in range(3)])
    with pytest.raises(InputError, match=r"'2024/5/14 10h01'.*`date_format`"):
        read(text)
    with pytest.raises(InputError, match="does not match the `date_format`"):
        read(text, date_format="%Y/%m/%d %H:%M")
    with pytest.raises(InputError, match=r"line 3.*not a date with `date_format`"):
        read(text.replace("10h01", "10:01"), date_format="%Y/%m/%d %Hh%M")


def clocks_from(hour, count, step):
    return [f"{(hour + step * i) % 24:02}:00:00" for i in range(count)]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("step", [1, 6])
def test_clocks_pass_several_midnights(read, order, step):
    log = read(log_of(clocks_from(22, 60, step)[::order]))
    assert_array_equal(log.times, 3600 * step * np.arange(60))


def test_a_range_across_midnight(read):
    night, days = log_of(clocks_from(20, 10, 1)), log_of(clocks_from(20, 40, 1))
    assert list(read(night, first="23:00", last="01:00").columns["a"]) == [3.5, 4.5, 5.5]
    assert list(read(night, first="04:00").columns["a"]) == [8.5, 9.5]
    assert len(read(night, first="19:00").times) == 10
    assert list(read(days, first="25:00", last="26:00").columns["a"]) == [5.5, 6.5]
    with pytest.raises(InputError, match="let the hours pass 24"):
        read(days, first="01:00")


def test_midnight_in_a_gap_or_between_two_rows(read):
    log = read(log_of(["22:00:00", "22:01:00", "07:00:00", "07:01:00"]))
    assert list(log.times) == [0, 60, 32400, 32460]
    assert "line 4" in log.warnings[0] and "passed midnight" in log.warnings[0]
    assert list(read(log_of(["23:59:30", "00:00:00"])).times) == [0, 30]


def test_days_are_not_averaged_for_want_of_a_clock(read):
    text = "t,clock,a\n2024-05-14,10.00.00,1\n2024-05-14,10.30.00,2\n2024-05-15,10.00.00,3\n"
    with pytest.raises(InputError, match=r"line 3.*no clock beside it.*`date_format`"):
        read(text, columns=["a"])
    log = read(text, columns=["a"], date_format="%Y-%m-%d %H.%M.%S")
    assert list(log.times) == [0, 1800, 86400]


@pytest.mark.parametrize(
    "comment", ["# time in minutes", "# Time (min)  T\n# run of May", "% t/min"]
)
def test_a_comment_that_gives_the_unit(read, comment):
    (warning,) = read(f"{comment}\nx y\n0 1.5\n1 2.5\n", 1, [2]).warnings
    assert '`time_unit = "min"`' in warning


@pytest.mark.parametrize("then", ["00:00:00", "01:00:00", "12:58:30"])
def test_a_restart_is_no_midnight(read, then):
    with pytest.raises(InputError, match=r"line 5.*backwards"):
        read(log_of(["12:57:00", "12:58:00", "12:59:00", then]))


def local_log(zone, start, count, minutes):
    moments = (start + timedelta(minutes=minutes * i) for i in range(count))
    return [f"{moment.astimezone(ZoneInfo(zone)):%Y-%m-%d %H:%M}" for moment in moments]


CHANGES = [
    ("Europe/Berlin", datetime(2024, 10, 27, 1, tzinfo=UTC)),
    ("Europe/Berlin", datetime(2024, 3, 31, 1, tzinfo=UTC)),
    ("America/Vancouver", datetime(2024, 11, 3, 9, tzinfo=UTC)),
    ("Australia/Sydney", datetime(2024, 4, 6, 16, tzinfo=UTC)),
    ("Australia/Lord_Howe", datetime(2024, 4, 6, 15, tzinfo=UTC)),
]


@pytest.mark.parametrize(("zone", "change"), CHANGES)
@pytest.mark.parametrize("minutes", [10, 45, 60, 120])
def test_time_zone_wherever_the_log_begins_and_ends(read, zone, change, minutes):
    for before, count, order in [(4, 9, 1), (4, 9, -1), (1, 9, 1), (-1, 9, 1), (9, 9, 1)]:
        stamps = local_log(zone, change - timedelta(minutes=minutes * before), count, minutes)
        log = read(log_of(stamps[::order]), time_zone=zone)
        assert_array_equal(log.times, 60 * minutes * np.arange(count))
        assert not log.warnings


@pytest.mark.parametrize("minutes", [15, 60])
def test_a_steady_log_shows_the_changes_itself(read, minutes):
    count = 160 * 24 * 60 // minutes
    text = log_of(local_log("Europe/Paris", datetime(2023, 10, 28, tzinfo=UTC), count, minutes))
    log = read(text, last="2024-04-01 12:00")
    assert_array_equal(np.diff(log.times), 60 * minutes)
    assert log.times[-1] == (156 * 24 + 10) * 3600
    assert ["go back an hour" in warning for warning in log.warnings] == [True]


def test_spring_alone_may_be_a_gap(read):
    text = log_of(local_log("Europe/Paris", datetime(2024, 3, 31, tzinfo=UTC), 12, 10))
    log = read(text)
    assert log.times[-1] == 110 * 60 + 3600
    assert "line 8" in log.warnings[0] and "`time_zone`" in log.warnings[0]


def test_a_step_back_on_another_night_is_refused(read):
    text = log_of(local_log("Europe/Paris", datetime(2024, 10, 27, tzinfo=UTC), 12, 10))
    with pytest.raises(InputError, match=r"backwards.*`time_zone`"):
        read(text.replace("10-27", "10-23"))


def test_a_log_that_ignores_the_zone_is_refused(read):
    text = log_of(["2024-03-31 01:30", "2024-03-31 02:30", "2024-03-31 03:30"])
    with pytest.raises(InputError, match=r"line 3.*skip.*leave out `time_zone`"):
        read(text, time_zone="Europe/Berlin")


@pytest.mark.parametrize(
    ("zone", "stamps"),
    [
        ("Europe/Dublin", ["2024-03-31 00:50 GMT", "2024-03-31 02:00 IST"]),
        ("America/Anchorage", ["2024-03-10 01:50 AKST", "2024-03-10 03:00 AKDT"]),
    ],
)
def test_unknown_abbreviations_that_change_need_the_zone(read, zone, stamps):
    with pytest.raises(InputError, match="`time_zone`"):
        read(log_of(stamps))
    assert list(read(log_of(stamps), time_zone=zone).times) == [0, 600]


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("a\n1.5\nNAN\n3.5\n4.5\n", "a"),
        ("1.5\nErr\n3.5\n4.5\n", 1),
        ("Rate,2\na,b\nK,K\n1.5,1\n,\n# door\n3.5,1\na,b\n4.5,1\nEnd\n", "a"),
        ("Serial,12\nb,a\n1,1.5\n1,\n1,3.5\n1,4.5\n", 2),
        ("when;a\n10:00;1,5\n10:00;-\n10:00;3,5\n9:00;4,5\n", "a"),
        ("name a\nx 1.5\nx NaN\nx 3.5\nx 4.5\n", "a"),
    ],
)
def test_spacing_counts_rows_without_readings_too(read, text, column):
    log = read(text, None, [column], spacing=2, missing=["Err"])
    assert_array_equal([log.times, log.columns[column]], [[0, 2, 4, 6], [1.5, np.nan, 3.5, 4.5]])
    assert not log.warnings


def test_spacing_never_loses_count_in_silence(read):
    def spaced(text, **keys):
        return read(text, None, [1], spacing=0.1, **keys)

    assert list(spaced("1\n2\n3\n4\n5\n", first=0.1, last=0.3).columns[1]) == [2, 3, 4]
    assert "line 4: `spacing` does not count" in spaced("1\n2\n\n4\n").warnings[0]
    assert "`decimal`" in spaced("1,5\n2,5\n").warnings[0]
    assert list(spaced("1,5\n2,5\n", decimal=",").columns[1]) == [1.5, 2.5]
    assert (
        "'Mean,2' has no readable time"
        in read("1.5,2\n2.5,2\nMean,2\n", None, [2], spacing=1).warnings[0]
    )
    with pytest.raises(InputError, match="line 2: 'ERR' is not a row of readings"):
        spaced("1\nERR\n3\n")


def test_separator_overrules_the_guess(read):
    assert list(read(log_of([0, 1], separator="~"), separator="~").columns["a"]) == [0.5, 1.5]


@pytest.mark.parametrize(
    ("times", "keys", "message"),
    [
        ([0, 1], {"time_unit": "hours"}, '`time_unit` must be "ns" or'),
        ([0, 1], {"spacing": 1}, "`spacing` or `time`, not both"),
        ([0, 1], {"separator": "tab"}, "one character"),
        ([0, 1], {"date_format": "YYYY-MM-DD"}, "not a pattern for strptime"),
        ([0, 1], {"date_format": "%Y %Q"}, "not a pattern for strptime"),
        ([0, 1], {"date_format": "%Y %Y"}, "not a pattern for strptime"),
        ([0, 1], {"time_zone": "Europe/Berlim"}, "did you mean 'Europe/Berlin'"),
        ([0, 1], {"time_zone": "Europe"}, "`time_zone` 'Europe' is unknown"),
        ([0, 1], {"time_zone": "UTC"}, "`time_zone` is for dates"),
        (["10:00:00"], {"time_zone": "UTC"}, "`time_zone` needs dates"),
        (["2024-01-31"], {"time_unit": "d"}, "`time_unit` is for numbers"),
    ],
)
def test_keys_that_cannot_apply_are_refused(read, times, keys, message):
    with pytest.raises(InputError, match=f"log.csv: .*{message}"):
        read(log_of(times), **keys)
