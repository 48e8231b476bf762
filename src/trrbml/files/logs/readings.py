"""Read the cells of a column as readings, one for each time."""

import numpy as np

from trrbml.files.logs.dates import is_date, split_timestamp
from trrbml.files.logs.numbers import NumberReader
from trrbml.files.logs.outliers import screen
from trrbml.files.logs.settings import Settings
from trrbml.files.logs.source import Key, shown, toml_value
from trrbml.files.logs.table import Table

_OFTEN = 0.25
"""If more than this share of the times have several readings, the times are too coarse."""
_HOUR = 3600


class ColumnReader:
    """This reads columns in the selected ``rows``, and merges rows that have the same time."""

    def __init__(
        self,
        table: Table,
        rows: np.ndarray,
        times: np.ndarray,
        numbers: NumberReader,
        settings: Settings,
    ) -> None:
        self._table, self._rows, self._times = table, rows, times
        self._numbers, self._missing = numbers, settings.missing_numbers()
        self._source, self._lines = table.source, table.lines[rows]
        self.starts = np.flatnonzero(np.r_[True, times[1:] > times[:-1]])
        """Each distinct time begins at one of these places among the rows."""
        if (repeats := len(rows) - len(self.starts)) > 0:
            line = self._lines[np.argmax(times[1:] == times[:-1]) + 1]
            self._source.warn(line, f"rows that repeat a time are merged ({repeats:,} in all)")

    def read(self, key: Key) -> np.ndarray:
        """Return the readings of a column, with NaN where one is missing or is an error code."""
        written = self._parse(key)
        written[np.isin(written, self._missing)] = np.nan
        values, findings = screen(written)
        if self._is_one_sensor(key, values):
            for at, cause in findings:
                self._source.warn(self._lines[at], cause, repr(key))
        return values if len(self.starts) == len(values) else self._merge(key, values)

    def _parse(self, key: Key) -> np.ndarray:
        column, rows = self._table.columns[key], self._rows
        unbroken = rows[-1] - rows[0] == len(rows) - 1
        cells = column[rows[0] : rows[-1] + 1] if unbroken else [column[i] for i in rows.tolist()]
        values = self._numbers.read(cells, self._lines, repr(key))
        for at in np.flatnonzero(np.isinf(values))[:1]:
            cause = f"{shown(cells[at])} is not a number"
            if self._numbers.declared:
                cause += f' with `decimal` "{self._numbers.declared}"'
            entry = toml_value([shown(cells[at])[1:-1]])
            cause += f"; if it means no reading, set `missing = {entry}` in [data]"
            raise self._source.error(self._lines[at], cause, repr(key))
        return values

    def _is_one_sensor(self, key: Key, values: np.ndarray) -> bool:
        """Return whether a column is one series. Long format draws a warning, or an error."""
        layout = self._table.layout
        for column, labels in zip(layout.labels, self._table.labels, strict=True):
            if column != layout.index[key] and labels.separate(self._rows, self._times, values):
                rows = self._rows[~np.isnan(values)]
                self._source.advice |= labels.advice(rows)
                if self._conflicts(values).size:
                    raise self._source.error(self._lines[0], labels.message(rows), repr(key))
                cause = f"{labels.message(rows)}, as they are now read as one series"
                self._source.warn(self._lines[0], cause, repr(key))
                return False
        return True

    def _conflicts(self, values: np.ndarray) -> np.ndarray:
        """Return which of the distinct times have readings that differ."""
        lowest = np.fmin.reduceat(values, self.starts)
        return np.flatnonzero(lowest < np.fmax.reduceat(values, self.starts))

    def _merge(self, key: Key, values: np.ndarray) -> np.ndarray:
        merged = np.fmin.reduceat(values, self.starts)
        if not (conflicts := self._conflicts(values)).size:
            return merged
        counts = np.add.reduceat(~np.isnan(values), self.starts, dtype=int)[conflicts]
        with np.errstate(over="ignore"):
            sums = np.add.reduceat(np.nan_to_num(values), self.starts)[conflicts]
        merged[conflicts] = np.nan_to_num(sums / counts)
        self._report_conflicts(key, conflicts)
        return merged

    def _report_conflicts(self, key: Key, conflicts: np.ndarray) -> None:
        """Warn that readings are averaged, or refuse to average whole days."""
        at = self.starts[conflicts[0]]
        line, time = self._lines[at + 1], self._table.times[self._rows[at]]
        cause = f"the time {shown(time)} has different readings"
        is_coarse = len(conflicts) > _OFTEN * len(self.starts)
        if is_coarse and is_date(time) and not split_timestamp(time)[1]:
            cause += ", and no clock beside it is in a known spelling; in [data], `date_format` "
            cause += (
                "joins the next columns to it, `spacing` replaces it, or `where` picks a sensor"
            )
            raise self._source.error(line, cause, repr(key))
        cause += ", which are averaged" + f" ({len(conflicts):,} such times)" * (len(conflicts) > 1)
        if is_date(time) and np.median(np.diff(self._times)) == _HOUR:
            cause += "; if the clocks went back, set `time_zone` in [data]"
        elif is_coarse:
            cause += "; in [data], `spacing` replaces a coarse clock, and `where` picks a sensor"
        self._source.warn(line, cause, repr(key))
