"""The laws at given parameters, as the kernels evaluate them.

Here a temperature is the change from the reference. A table has a function for the law, and one for
its derivative by each input. Where a law is undefined or has the wrong sign, its table holds a
harmless value, so that Newton's method may pass through. A solution that gets there is refused.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from trrbml.errors import NotDefiniteError
from trrbml.models.general.pieces import Pieces, Samples, resolve
from trrbml.problem.expressions.expression import Operation
from trrbml.problem.expressions.intervals import enclosure
from trrbml.problem.general import Term
from trrbml.problem.laws import TEMPERATURE, FormulaLaw, RampLaw, TableLaw, is_symbol

_FIRST_REACH, _SECOND_REACH, _GROWTH = 16.0, 512.0, 4.0
"""A formula is tabulated so far to each side at first, and later by the last factor further."""
_FARTHEST, _LARGEST = 1e15, 1e100
"""Beyond this temperature a run has run away, and beyond this value a law has overflowed."""
_PROMINENT, _MOST_STOPS = 3.0, 8
"""Newton's method stops at a peak of capacity that has this multiple of the lows on both sides."""
_INSIDE = 1e-6
"""It enters a latent heat's range by this share."""
_EDGE = 1e-9
"""A law may end within this share of the temperature from the end of a run's range."""
_POLYNOMIAL = {"+", "-", "*", "negative"}
_POINTS, _WEIGHTS = legendre.leggauss(24)
"""A law that changes its shape in time is integrated by this rule, as long as it is smooth."""
_TO_TAIL = _WEIGHTS[:, None] * legendre.legvander(_POINTS, 23)[:, -2:] * [22.5, 23.5]
_SMOOTH = 1e-8
"""It is, while its last two Legendre coefficients are below this share of its values."""
_KEPT_TABLES, _WILD = 4, 1e5
"""If not, it has a table for each stage of a step, which reaches no further than the second."""
_BETWEEN = 65
"""A conductivity is checked at so many temperatures between those of the nodes."""


class Fault(NamedTuple):
    """A temperature at which a law has no admissible value."""

    change: float
    what: str


class Table:
    """A law as ``pieces``, which are right for all temperatures."""

    covered = -np.inf, np.inf

    def __init__(self, pieces: Pieces, stops: np.ndarray) -> None:
        self.pieces, self.stops = pieces, stops
        """From at most a row's first entry, Newton's method rises no further than the second. From
        at least the fourth, it falls no further than the third."""

    def fault(self, low: float, high: float) -> Fault | None:
        """Return the fault in a range that is nearest to the reference, if there is one."""
        return None


class FormulaTable(Table):
    """A formula, tabulated over the temperatures that have been asked for."""

    def __init__(self, term: Term, inputs: np.ndarray, reference: float, reach: np.ndarray) -> None:
        assert isinstance(term.law, FormulaLaw)
        self._term, self._reference, self._expression = term, reference, term.law.expression
        names = [each.names[0] for each in term.law.inputs]
        self._inputs = dict(zip(names, inputs, strict=True))
        operations = {
            token.name for token in self._expression.program if isinstance(token, Operation)
        }
        self._is_polynomial = operations <= _POLYNOMIAL
        self._filler, self._is_sound = 0.0, True
        if term.integrated:  # A potential must keep rising.
            near = np.abs(self._values(np.linspace(-_FIRST_REACH, _FIRST_REACH, 9)))
            self._filler = float(np.nan_to_num(near, posinf=0).max())
        self._samples: Samples | None = None
        self.covered = 0.0, 0.0
        self._extend(*np.maximum(np.abs(reach), _FIRST_REACH))

    def cover(self, low: float, high: float) -> None:
        """Extend the table towards a range, though not far, as that came from extrapolating it."""
        below, above = -self.covered[0], self.covered[1]
        self._extend(
            *(
                max(_GROWTH * old, _SECOND_REACH) if new > old else old
                for old, new in ((below, -low), (above, high))
            )
        )

    def fault(self, low: float, high: float) -> Fault | None:
        if self._samples is None or self._is_sound:
            return None
        near, far, _ = self._samples
        edge = _EDGE * (abs(self._reference) + abs(low) + abs(high))
        inside = (np.minimum(near, far) < high - edge) & (np.maximum(near, far) > low + edge)
        # The edges of a fault are breaks, so a piece's middle speaks for all of it.
        values = self._values(np.append((near + far)[inside] / 2, middle := (low + high) / 2))
        changes = np.append(np.clip(near[inside], low, high), middle)
        return _nearest_fault(changes, values, self._term.signed)

    def _extend(self, below: float, above: float) -> None:
        """Add pieces between powers of two, so that no piece depends on the table's extent."""
        if max(below, above) > _FARTHEST:
            raise NotDefiniteError(f"{self._term.place}: the temperature runs away without limit")
        edges = []
        for sign, old, new in ((-1, -self.covered[0], below), (1, self.covered[1], above)):
            powers = np.append(0, 2.0 ** np.arange(np.ceil(np.log2(new)) + 1))
            edges.append(sign * powers[powers >= old])
        near, far = (
            np.concatenate([side[part] for side in edges]) for part in (slice(-1), slice(1, None))
        )
        found = resolve(self, near, far)
        if found is None:
            low, high = (self._reference + side[-1] for side in edges)
            raise NotDefiniteError(
                f"{self._term.place}: changes too fast to be tabulated from T = {low:g} to {high:g}"
            )
        self._samples = samples = found if self._samples is None else found.joined(self._samples)
        self.covered = float(edges[0][-1]), float(edges[1][-1])
        pieces, self.stops = samples.pieces(sloped=self._term.signed), np.empty((0, 4))
        self.pieces = pieces.integral() if self._term.integrated else pieces
        if self._term.kind == "storage":
            self.stops = _peaks(pieces.origins, pieces.coefficients[0, :, 0])

    def _values(self, changes: np.ndarray) -> np.ndarray:
        return np.asarray(
            self._expression.value(self._inputs | {TEMPERATURE: self._reference + changes})
        )

    def sampled(self, changes: np.ndarray) -> np.ndarray:
        variables = self._inputs | {TEMPERATURE: self._reference + changes}
        value, slopes = self._expression.derivatives(variables, self._inputs)
        found = np.empty((1 + len(self._inputs), *changes.shape))
        for row, each in zip(found, (value, *(slopes[name] for name in self._inputs)), strict=True):
            row[:] = each
        if not np.abs(found).max() < _LARGEST:
            undefined = ~(np.abs(found) < _LARGEST)
            found[undefined | undefined[0]] = 0
            found[0, undefined[0]], self._is_sound = self._filler, False
        if not self._term.signed and found[0].min() < 0:
            found, self._is_sound = found * np.where(found[0] < 0, -1, 1), False
        return found

    def rounding(self, changes: np.ndarray) -> np.ndarray:
        variables = self._inputs | {TEMPERATURE: self._reference + changes}
        return np.asarray(self._expression.rounding(variables, TEMPERATURE))

    def bounds(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._is_polynomial:
            return low * np.nan, high * np.nan
        ranges = {name: (value, value) for name, value in self._inputs.items()}
        ranges[TEMPERATURE] = self._reference + low, self._reference + high
        below, above = enclosure(self._expression, ranges)
        sure = (above < _LARGEST) & (below > (-_LARGEST if self._term.signed else 0))
        return np.where(sure, below, np.nan), np.where(sure, above, np.nan)


class ChangingFormula:
    """A formula whose shape in temperature changes with time. The kernels call back for it."""

    def __init__(self, term: Term, inputs: np.ndarray, reference: float) -> None:
        assert isinstance(term.law, FormulaLaw)
        self._term, self._inputs, self._reference = term, inputs, reference
        self._expression, self._names = term.law.expression, [e.names[0] for e in term.law.inputs]
        self._faults: list[tuple[np.ndarray, np.ndarray]] = []
        self._tables: dict[bytes, FormulaTable] = {}

    def evaluate(self, node: int, changes: np.ndarray) -> np.ndarray:
        """Return a row of values, and one of slopes."""
        value, slope = self._at(node, changes, TEMPERATURE)
        return np.array(
            [self._integral(node, changes, None), value]
            if self._term.integrated
            else [value, slope]
        )

    def partial(self, node: int, changes: np.ndarray, index: int) -> np.ndarray:
        if self._term.integrated:
            return self._integral(node, changes, self._names[index])
        return self._at(node, changes, self._names[index])[1]

    def check(self, node: int, changes: np.ndarray) -> None:
        """Note where a solution meets a fault."""
        if self._term.integrated:
            changes = np.append(changes, np.linspace(changes.min(), changes.max(), _BETWEEN))
        values = self._expression.value(self._variables(node, changes))
        if (bad := ~_is_admissible(values, self._term.signed)).any():
            self._faults.append((changes[bad], values[bad]))

    def fault(self, low: float, high: float) -> Fault | None:
        if not self._faults:
            return None
        changes, values = np.hstack(self._faults)
        inside = (low <= changes) & (changes <= high)
        return _nearest_fault(changes[inside], values[inside], self._term.signed)

    def _variables(self, node: int, changes: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self._names, self._inputs[node], strict=True)) | {
            TEMPERATURE: self._reference + changes
        }

    def _at(self, node: int, changes: np.ndarray, by: str | None) -> tuple[np.ndarray, np.ndarray]:
        value, slopes = self._expression.derivatives(
            self._variables(node, changes), [by] if by else []
        )
        signs = np.where(value < 0, 1.0 if self._term.signed else -1.0, 1.0)
        value, slope = (
            signs * np.where(np.abs(a) < _LARGEST, a, 0) for a in (value, slopes.get(by or "", 0))
        )
        return value, slope

    def _integral(self, node: int, changes: np.ndarray, by: str | None) -> np.ndarray:
        if not self._tables:
            values, slopes = self._at(node, np.outer(changes, (_POINTS + 1) / 2), by)
            if not np.abs(values @ _TO_TAIL).max() > _SMOOTH * np.abs(values).max():
                return np.asarray((slopes if by else values) @ _WEIGHTS * changes / 2)
        function = 1 + self._names.index(by) if by else 0
        return self._table(node, changes).pieces.at(changes, function)

    def _table(self, node: int, changes: np.ndarray) -> FormulaTable:
        """Return the law's table at a node, where a kink or a peak defeats the Gauss rule."""
        reach = np.clip(np.nan_to_num([changes.min(), changes.max()]), -_WILD, _WILD)
        if (key := self._inputs[node].tobytes()) not in self._tables:
            if len(self._tables) == _KEPT_TABLES:
                del self._tables[next(iter(self._tables))]
            self._tables[key] = FormulaTable(self._term, self._inputs[node], self._reference, reach)
        table = self._tables[key]
        while reach[0] < table.covered[0] or reach[1] > table.covered[1]:
            table.cover(*reach)
        return table


def is_changing(term: Term) -> bool:
    """Tell whether a term's law changes its shape with time."""
    return bool(term.law and any(is_symbol(n) for each in term.law.inputs for n in each.names))


def table(term: Term, inputs: np.ndarray, reference: float, reach: np.ndarray) -> Table:
    """Tabulate a law. ``reach`` is the range that a run is expected to need."""
    if isinstance(term.law, RampLaw):
        return _ramp(term, *(inputs - reference))
    if isinstance(term.law, TableLaw):
        return _polyline(term, np.array(term.law.temperatures) - reference, inputs)
    return FormulaTable(term, inputs, reference, reach)


def _polyline(term: Term, points: np.ndarray, values: np.ndarray) -> Table:
    edges = np.union1d(points, 0.0)
    hats = np.array([np.interp(edges, points, unit) for unit in np.eye(len(points))])
    at_edges = np.vstack([values @ hats, hats])
    slopes = np.pad(np.diff(at_edges) / np.diff(edges), ((0, 0), (1, 1)))
    nearer = np.arange(len(edges) + 1) - (np.append(edges, np.inf) > 0)
    pieces = Pieces(
        np.r_[-np.inf, edges, np.inf], edges[nearer], np.stack([at_edges[:, nearer], slopes], 2)
    )
    stops = _peaks(points, values) if term.kind == "storage" else np.empty((0, 4))
    return Table(pieces.integral() if term.integrated else pieces, stops)


def _ramp(term: Term, first: float, last: float) -> Table:
    if not (width := last - first) > 0:
        raise NotDefiniteError(
            f"{term.place}: `to` must be above `from`, but is {-width:g} below it"
        )
    coefficients = np.zeros((3, 3, 2))
    coefficients[0, 2, 0] = 1
    coefficients[:, 1] = np.array([[0, width], [-width, 1], [0, -1]]) / width**2
    pieces = Pieces(
        np.array([-np.inf, first, last, np.inf]), np.array([first, first, last]), coefficients
    )
    return Table(pieces, np.array([[first, first + _INSIDE * width, last - _INSIDE * width, last]]))


def _peaks(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the stops at the highest peaks of a capacity."""
    lows = np.maximum(np.minimum.accumulate(values), np.minimum.accumulate(values[::-1])[::-1])
    before, after = np.diff(values, prepend=np.inf), np.diff(values, append=np.inf)
    peaks = np.flatnonzero(
        (before >= 0) & (after <= 0) & (before > after) & (values > _PROMINENT * lows)
    )
    at = points[peaks[np.argsort(-values[peaks])[:_MOST_STOPS]]]
    return at[:, None] + np.outer(1e-9 * (1 + np.abs(at)), [-1, 0, 0, 1])


def _is_admissible(values: np.ndarray, signed: bool) -> np.ndarray:
    return np.asarray((np.abs(values) < _LARGEST) & (signed | (values >= 0)))


def _nearest_fault(changes: np.ndarray, values: np.ndarray, signed: bool) -> Fault | None:
    if not len(bad := np.flatnonzero(~_is_admissible(values, signed))):
        return None
    first = bad[np.argmin(np.abs(changes[bad]))]
    what = "turns negative" if -_LARGEST < values[first] < 0 else "has no finite value"
    return Fault(float(changes[first]), what)
