"""These tables hold the words and codes that instruments and their software write."""

import re

MISSING_WORDS = frozenset({
    "", "nan", "-nan", "+nan", "na", "n/a", "n.a.", "<na>", "null", "none", "nil", "missing",
    "no data", "nodata", "–", "—", "?",
    "#n/a", "#na", "#nv", "#n/d", "#n/b",  # Spreadsheets, in several languages.
    "unavailable", "unknown",  # Home Assistant.
    "burnout", "burn out", "+over", "-over", "overload", "overrange", "underrange",  # Recorders.
    *("-" * length for length in range(1, 13)),
    *(sign * length for sign in "+*" for length in range(3, 13)),  # Out of range, or of digits.
})  # fmt: skip
"""In a column of readings these mean that there is none. Case does not matter."""

ROUND_CODES = (-200, -100, -99, 85, 185, 999)
"""These error codes are also values that someone might set, as a temperature or a power.

TOMST loggers write -100 and -200, and a DS18B20 gives 85 °C, or 185 °F, after a reset.
"""
ERROR_CODES = (
    *ROUND_CODES,
    -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999,
    999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999,
    -6999, 6999, -7999, 7999,  # Campbell Scientific.
    -888, -888.8, -888.88, -888.9, 888.88, -8888, 8888,  # HOBO and others.
    -127, -196.6,  # A disconnected DS18B20, in °C and °F.
    -273.15, -459.67,  # Absolute zero, from a thermistor's formula with an open circuit.
    -999.25,  # Well logs.
    -32768, -32767, 32767, 65535,  # The limits of 16 bits, and below the same with decimals.
    -3276.8, 3276.7, 6553.5, -327.68, 327.67, 655.35,
)  # fmt: skip
"""Instruments write these values in place of a failed reading."""
OVERLOADS = 1e30, 1e39
"""Values of a size in this range are error codes too, such as 9.9E+37 from a SCPI multimeter."""

MORNING = "am a.m fm vorm vm dop ap öö πμ π.μ дп ص 上午 午前 오전".split()  # noqa: SIM905
AFTERNOON = "pm p.m em nachm nm odp ip ös μμ μ.μ пп م 下午 午後 오후".split()  # noqa: SIM905
"""These are the marks of a 12-hour clock, which exports take from the computer's language."""

ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1,
    "mesz": 2, "eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13,
    "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip
"""These abbreviations of time zones are taken to be this many hours ahead of UTC."""
OTHER_ZONE = r"[A-Z]{2,4}T|MSK|WIB|WITA"
"""Other abbreviations have this form. Some, such as IST, stand for several zones."""

UNIT_WORDS = {
    "ns": "ns nsec nano nanos nanosec nanosecond nanosekunde",
    "us": "us μs usec μsec micro micros microsec microsecond mikrosekunde",
    "ms": "ms msec msek milli millis millisec millisecond millisekunde milliseconde milisegundo мс",
    "s": "s sec sek second sekunde seconde segundo secondi с сек 秒",
    "min": "m mn min minute minuut minuto minuti minuter minuty мин 分 分钟",
    "h": "h hr hour std stunde heure hora ore uur uren timmar timer godz ч час 小时",
    "d": "d day doy jd mjd julian tag tage jour día dia giorni dag dage dagar сут дни 天",
    "": "week wk month year yr woche monat jahr hhmm hhmmss tick",
}
"""A header names each unit of time by these words, with or without a plural -s or -n.

No `time_unit` converts those of the last line.
"""

FRACTION_COLUMNS = {"ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3, "milliseconds": 1e-3}
FRACTION_COLUMNS |= {"100 ms": 0.1, "us": 1e-6, "μs": 1e-6}
"""Graphtec and Solinst put parts of a second beside the time, in a column of such a name."""

DATE_NAME = re.compile(r"dat[eauo]|day|tag|jour|fecha|yy|dd", re.IGNORECASE)
CLOCK_NAME = re.compile(r"time|clock|hour|hh|utc|zeit|heure|\bh?ora|tijd|\btid", re.IGNORECASE)
TIME_NAME = re.compile(
    rf"{CLOCK_NAME.pattern}|date|datum|elapsed|epoch|temps\b|tiempo|x_value|^\W*(?-i:t)(?![a-z])",
    re.IGNORECASE,
)
"""These find the names of columns of dates, of times of day, and of times of any kind."""

LABEL_NAME = re.compile(
    r"_?(sensor|entity|ch|chan|channel|device|probe|node|logger|station|series|variable|parameter|"
    r"quantity|field|measurement|metric|topic|tag|addr|address|kanal|fühler|capteur|location|id|name)"
    r"[ _-]?(id|name|no\.?|number)?",
    re.IGNORECASE,
)
"""In long format, a column of such a name says which sensor a row belongs to."""

OPTIONAL_NAME = re.compile(
    r"s[eé]ri[ae]|sensor type|comment|note|event|coupler|host connect|stopped|end of file|batt",
    re.IGNORECASE,
)
"""Lascar, HOBO and others name such columns last in the header, and omit them from most rows."""
