"""Hold and check the keys of a [data] section that say how to read a log."""

import math
import re
import zoneinfo
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from datetime import time as time_of_day

from trrbml.errors import InputError, suggestion
from trrbml.files.logs.dates import ORDERS
from trrbml.files.logs.numbers import to_number
from trrbml.files.logs.source import Key
from trrbml.files.logs.units import SECONDS_IN

Bound = float | str | date | time_of_day | None
"""The keys `from` and `to` have values of these types."""

_CHOICES = {"date_order": ORDERS, "decimal": (".", ","), "time_unit": tuple(SECONDS_IN)}
_EXCLUSIVE = (
    *(("spacing", key) for key in ("time", "time_unit", "date_order", "date_format", "time_zone")),
    ("date_format", "date_order"),
    ("date_format", "time_unit"),
)
"""With the first key of each pair, the second could have no effect."""


@dataclass(frozen=True)
class Settings:
    """These are the keys of [data] but for `file`. ``first`` and ``last`` are `from` and `to`."""

    time: Key | None = None
    spacing: float | None = None
    first: Bound = None
    last: Bound = None
    time_unit: str | None = None
    date_order: str | None = None
    date_format: str | None = None
    time_zone: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: Key | None = None
    missing: Sequence[str | float] = ()
    where: Mapping[str, str | int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for key, choices in _CHOICES.items():
            if (value := getattr(self, key)) not in (None, *choices):
                listed = " or ".join(f'"{choice}"' for choice in choices)
                raise InputError(f"`{key}` must be {listed}, not {value!r}")
        for key, other in _EXCLUSIVE:
            if getattr(self, key) is not None and getattr(self, other) is not None:
                raise InputError(f"give `{key}` or `{other}`, not both")
        if self.separator is not None and not re.fullmatch(r'[^\w"\r\n.]|_', self.separator):
            raise InputError(
                f'`separator` must be one character, such as ";" or "\\t", not {self.separator!r}'
            )
        _check_date_format(self.date_format)
        self.zone()

    def zone(self) -> zoneinfo.ZoneInfo | None:
        """Return the rules of `time_zone`, if it is set."""
        try:
            return None if self.time_zone is None else zoneinfo.ZoneInfo(self.time_zone)
        except (LookupError, ValueError, OSError, ImportError, TypeError):
            hint = suggestion(str(self.time_zone), sorted(zoneinfo.available_timezones()))
            hint = hint if hint.endswith("?") else '"America/Vancouver" is an example'
            raise InputError(f"the `time_zone` {self.time_zone!r} is unknown; {hint}") from None

    def refuse(self, keys: Sequence[str], reason: str) -> None:
        """Raise an `InputError` if one of ``keys`` is set, since it could have no effect."""
        for key in keys:
            if getattr(self, key) is not None:
                raise InputError(f"`{key}` {reason}")

    def missing_texts(self) -> set[str]:
        """Return the texts of `missing`, in lower case."""
        return {entry.strip().lower() for entry in self.missing if isinstance(entry, str)}

    def missing_numbers(self) -> list[float]:
        """Return the values of `missing`, so that -99 also stands for a cell of -99.00."""
        values = (to_number(str(entry), ".") for entry in self.missing)
        return list(filter(math.isfinite, values))

    def labels(self) -> dict[Key, str]:
        """Return `where` by column. As TOML's keys are texts, one of digits is a position."""
        return {
            int(name) if re.fullmatch("[0-9]{1,6}", name) else name: str(label)
            for name, label in self.where.items()
        }


def _check_date_format(pattern: str | None) -> None:
    if pattern is None:
        return
    try:
        datetime.strptime("", pattern)
    except (ValueError, re.error) as error:
        if "does not match" not in str(error) or not re.search("%[^%]", pattern):
            raise InputError(
                f"`date_format` {pattern!r} is not a pattern for strptime, "
                'such as "%d.%m.%Y %H:%M:%S"'
            ) from None
