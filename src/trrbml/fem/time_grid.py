"""Chooses the cells in time, from the inputs' kinks and the times at which outputs are needed."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from trrbml.fem.waveforms import Outline, just_after
from trrbml.schemes.galerkin import Galerkin

_FEWEST_CELLS = 8
_FEW_CELLS = 120
"""A grid of up to so many cells has degree 3, and a longer one degree 2."""
_FEW_KINKS = 60
"""Up to so many kinks all end a cell. Of more, only those that a polynomial could not follow."""
_STRAIGHT = 1e-10
"""An input is straight where it departs from a line by less than this share of its range."""
_SHARP, _SHARP_IN_A_FLUX = (0.01, 8.0), (1e-3, 2.5)
"""A kink is sharp beyond this share of the range, and this multiple of the median kink. A flux
through a held face needs two cells before its next reading after such a kink."""
_FOLLOWED, _SCATTERS = 0.5, 5.0
"""At first, a cell follows an input to this share of the tolerance, or to so many median kinks."""
_ALL_OF_IT = 0.25
"""The grid for checking another follows every input to this share of the tolerance."""
_GROWTH = 0.7, 0.35
"""After the start or a sharp kink, a cell is at most this share of the time since then: the first
for degree 3, and the second for degree 2."""
_CELLS_AFTER_START = 8
"""The first cell is so many times shorter than the wait for an output, but for a steady start."""
_DISTINCT = 1e-11
"""Two edges are one if they differ by less than this share of their time."""
_MOST_CELLS_CUT = 0.5
"""If more than this share of the cells are too coarse for a noisy input, every kink ends one."""
_FAR_OFF, _MOST_PARTS = 8.0, 4
"""A cell whose error exceeds the tolerance by this factor is cut into so many parts, not two."""


class _Input(NamedTuple):
    """An input within the run."""

    knots: np.ndarray
    values: np.ndarray
    due: float
    """The tolerance times its range."""
    scatter: float
    """The median distance of a value from the line through its neighbours, if there are many."""
    curve: Callable[[np.ndarray], np.ndarray] | None
    """The function itself, if it is curved between the knots."""

    def on(self, scheme: Galerkin) -> np.ndarray:
        """Return the values at the knots, as a scheme represents them."""
        if self.curve:
            coordinates = scheme.projection(self.curve, self.knots)
        else:
            coordinates = scheme.coordinates(self.knots, self.values)
        return scheme.sampling(self.knots) @ np.append(self.values[0], coordinates)


def _grid(edges: np.ndarray) -> Galerkin:
    return Galerkin(edges, 3 if len(edges) <= _FEW_CELLS else 2)


class TimeGrids:
    """The grids for a run of length ``span``. The inputs' times count from its start."""

    def __init__(
        self,
        start: float,
        span: float,
        inputs: Sequence[Outline],
        tolerance: float,
        every_kink: bool,
    ) -> None:
        """With ``every_kink``, no kink is too slight to end a cell."""
        self._start, self._span, self._inputs = start, span, list[_Input]()
        kinks, sharp, corners, jumps = ([np.empty(0)] for _ in range(4))
        self._spacings = [span]
        for knots, values, size, own_corners, own_jumps, curve in inputs:
            corners.append(own_corners)
            jumps.append(own_jumps)
            if len(knots) > 2 and (size or len(own_corners)):
                self._spacings.append(float(np.median(np.diff(knots))))
            if len(knots) < 3 or not size:
                continue
            if curve:
                sharp.append(own_corners)
                self._inputs.append(_Input(knots, values, tolerance * size, 0.0, curve))
                continue
            gaps, slopes = np.diff(knots), np.diff(values) / np.diff(knots)
            bends = np.abs(np.diff(slopes)) * gaps[1:] * gaps[:-1] / (gaps[1:] + gaps[:-1]) / size
            scatter = float(np.median(bends)) if len(bends) > _FEW_KINKS else 0.0
            kinks.append(knots[1:-1][bends > _STRAIGHT])
            share, scatters = _SHARP_IN_A_FLUX if every_kink else _SHARP
            sharp.append(knots[1:-1][bends > max(share, scatters * scatter)])
            self._inputs.append(_Input(knots, values, tolerance * size, scatter * size, None))
        self._kinks, self._sharp, self._corners, self._jumps = (
            np.unique(np.concatenate(part))
            for part in (kinks, [np.zeros(1), *sharp, *jumps], corners, jumps)
        )
        self._curves = [each for each in self._inputs if each.curve]
        self._cells_after_kink = 2 if every_kink else 1
        self._every_kink = every_kink or len(self._kinks) <= _FEW_KINKS
        self._noisy = any(_SCATTERS * each.scatter > _ALL_OF_IT * each.due for each in self._inputs)

    def shortest_time(self, outputs: np.ndarray) -> float:
        """Return the least time that the start or an input has to act before it is seen."""
        first = float(outputs[outputs > 0].min(initial=self._span))
        waits = self._waits(self._jumps, outputs) if len(self._jumps) else [first]
        return min(first, float(np.median(waits)), *self._spacings)

    def first(self, outputs: np.ndarray, steady: bool) -> Galerkin:
        """Return a grid that most bodies need not refine, for outputs at these rising times."""
        edges = self._joined(self._kinks if self._every_kink else self._sharp, self._corners)
        if inputs := self._curves if self._every_kink else self._inputs:
            allowed = [
                (each, max(_FOLLOWED * each.due, _SCATTERS * each.scatter)) for each in inputs
            ]
            # An output is out of phase with its input, and so bends where that has a smooth peak.
            straight = [(e, 2 * (np.ptp(e.values) * miss**2) ** (1 / 3)) for e, miss in allowed]
            edges = self._following(self._following(edges, straight, 1), allowed, 2)
        waits = self._waits(self._sharp, outputs)
        shortest = np.maximum(waits, _DISTINCT * self._sharp * _CELLS_AFTER_START)
        cells = np.full(len(waits), self._cells_after_kink)
        cells[0] = 1 if steady else _CELLS_AFTER_START
        shortest /= np.where(np.isin(self._sharp, self._jumps), _CELLS_AFTER_START, cells)
        growth = _GROWTH[len(edges) > _FEW_CELLS]
        while True:
            latest = np.searchsorted(self._sharp, edges[:-1], "right") - 1
            allowed = np.maximum(growth * (edges[:-1] - self._sharp[latest]), shortest[latest])
            long = np.diff(edges) > 1.01 * np.minimum(allowed, self._span / _FEWEST_CELLS)
            if not long.any():
                return _grid(edges)
            edges = self._split(edges, np.where(long, 2, 1))

    def reference(self, scheme: Galerkin) -> Galerkin:
        """Return a grid that is finer everywhere, and that misses nothing of the inputs."""
        dues = [(each, _ALL_OF_IT * each.due) for each in self._inputs]
        if not (self._every_kink or self._noisy):
            halved = self._split(scheme.edges, np.full(len(scheme.edges) - 1, 2))
            return Galerkin(self._following(halved, dues, 2), scheme.degree)
        edges = self._joined(scheme.edges, self._kinks)
        whole = np.diff(np.searchsorted(edges, scheme.edges)) == 1
        middles = (scheme.edges[:-1] + scheme.edges[1:])[whole] / 2
        curves = [(each, due) for each, due in dues if each.curve]
        return Galerkin(self._following(self._joined(edges, middles), curves, 2), scheme.degree)

    def finer(self, scheme: Galerkin, times: np.ndarray, excess: np.ndarray) -> Galerkin:
        """Cut the cells at and before the times where the error is ``excess`` times too large."""
        parts, cells = np.ones(len(scheme.edges) - 1, int), scheme.cells_at(times)
        parts[np.maximum(cells - 1, 0)] = 2
        np.maximum.at(parts, cells, np.where(excess > _FAR_OFF, _MOST_PARTS, 2))
        edges = self._split(scheme.edges, parts)
        if self._noisy and not self._every_kink and np.mean(parts > 1) > _MOST_CELLS_CUT:
            # The noise of an input shows in the outputs, and no polynomial can follow that.
            whole = self._joined(scheme.edges, self._kinks)
            edges = whole if len(whole) > len(edges) else edges
        return _grid(edges)

    def _waits(self, times: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """Return how long after each of these times the next output is."""
        over = np.where(np.isin(times, self._jumps), just_after(times, self._start), times)
        return np.append(outputs, self._span)[np.searchsorted(outputs, over, "right")] - times

    def _following(
        self, edges: np.ndarray, misses: list[tuple[_Input, float]], degree: int
    ) -> np.ndarray:
        """Halve the cells until a polynomial on each follows these inputs, to within the misses."""
        while misses:
            scheme, parts = Galerkin(edges, degree), np.ones(len(edges) - 1, int)
            for each, allowed in misses:
                off = np.abs(each.on(scheme) - each.values) > allowed
                parts[scheme.cells_at(each.knots[off])] = 2
            if len(finer := self._split(edges, parts)) == len(edges):
                break
            edges = finer
        return edges

    def _split(self, edges: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """Cut each cell into about so many parts, at kinks where it has any."""
        cell = np.repeat(np.arange(len(parts)), parts - 1)
        rank = np.arange(len(cell)) - np.searchsorted(cell, cell) + 1
        low, high = edges[cell], edges[cell + 1]
        cuts = low + (high - low) * rank / parts[cell]
        if len(kinks := self._kinks):
            nearest = kinks[np.searchsorted((kinks[1:] + kinks[:-1]) / 2, cuts)]
            inside = (nearest > low * (1 + 2 * _DISTINCT)) & (nearest < high * (1 - 2 * _DISTINCT))
            cuts = np.where(inside, nearest, cuts)
        return self._joined(edges, cuts)

    def _joined(self, *parts: np.ndarray) -> np.ndarray:
        edges = np.unique(np.concatenate([[0.0], *parts]))
        edges = edges[edges < self._span * (1 - _DISTINCT)]
        return np.append(edges[np.diff(edges, prepend=-1) > _DISTINCT * edges], self._span)
