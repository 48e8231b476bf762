"""The mesh readers share these array operations."""

from collections.abc import Iterator

import numpy as np

from trrbml.errors import InputError


def row_keys(rows: np.ndarray) -> np.ndarray:
    """Return one integer for each row of node numbers, equal for rows that hold the same nodes."""
    base = int(rows.max(initial=0)) + 1
    keys, bound = np.zeros(len(rows), np.int64), 1
    for column in np.sort(rows, axis=1).T:
        if bound * base >= 2**63:
            distinct, keys = np.unique(keys, return_inverse=True)
            bound = len(distinct)
        keys = keys * base + column
        bound *= base
    return keys


def distinct(values: np.ndarray) -> np.ndarray:
    """Return the distinct values in rising order; for nearly sorted ones, far faster than
    np.unique.
    """
    values = np.sort(values, axis=None)
    return values[np.concatenate([[True], values[1:] != values[:-1]])[: len(values)]]


def split_by(values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each distinct value, with the positions that hold it."""
    order = np.argsort(values, kind="stable")
    ranked = values[order]
    for rows in np.split(order, np.flatnonzero(ranked[1:] != ranked[:-1]) + 1):
        if len(rows):
            yield int(values[rows[0]]), rows


def gather(values: np.ndarray, starts: np.ndarray, width: int) -> np.ndarray:
    """Return the rows of ``width`` values that begin at ``starts``."""
    return np.lib.stride_tricks.sliding_window_view(values, width)[starts]


def whole(values: np.ndarray, place: str) -> np.ndarray:
    """Convert numbers to integers, and refuse any that is not whole."""
    if values.dtype.kind == "f" and not (good := is_whole(values)).all():
        raise InputError(f"{place}: expected a whole number, found {values[~good][0]:g}")
    return values.astype(np.int64, copy=False)


def is_whole(values: np.ndarray) -> np.ndarray:
    return (np.rint(values) == values) & (np.abs(values) < 2.0**53)


class Labels:
    """This index finds rows by the numbers that a file gives them, however sparse those are."""

    def __init__(self, labels: np.ndarray, noun: str) -> None:
        self._noun = noun
        self._order = np.argsort(labels, kind="stable")
        self.sorted = labels[self._order]
        if (twice := self.sorted[1:][self.sorted[1:] == self.sorted[:-1]]).size:
            raise InputError(f"{noun} {twice[0]} is defined twice")
        self._gapless = len(labels) and int(self.sorted[-1]) - int(self.sorted[0]) < len(labels)

    def rows(self, labels: np.ndarray, place: str) -> np.ndarray:
        ranks = labels - self.sorted[0] if self._gapless else self.sorted.searchsorted(labels)
        missing = labels.ravel()
        if len(self.sorted):
            missing = labels[self.sorted.take(ranks, mode="clip") != labels]
        if missing.size:
            raise InputError(f"{place}: {self._noun} {missing[0]} is used but never defined")
        return self._order[ranks]
