"""Runs the compiled time loop of the general model."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from trrbml import _kernels
from trrbml.errors import NotDefiniteError
from trrbml.limits import available_memory, check_memory
from trrbml.models.general import findings, laws
from trrbml.models.general.coefficients import Catalogue, Clock, Coefficients, Ranges, by_place
from trrbml.models.general.kept import Factoriser
from trrbml.models.general.layout import Layout
from trrbml.models.protocol import FULL_ACCURACY
from trrbml.problem.general import Equations, GeneralExperiment, Term
from trrbml.problem.laws import RampLaw
from trrbml.problem.parameters import Box

_SHARE_FOR_STATES = 0.15
"""The states are kept, to spare a later pass its work, if they fit in this share of memory."""
_SPARE_REACH = 1.3
"""A table is made so much wider than the last run needed."""
_EPSILON = float(np.finfo(float).eps)

_Law = laws.Table | laws.ChangingFormula


class Request(NamedTuple):
    """What a pass is to compute."""

    mu: np.ndarray
    tolerance: float
    derivative_tolerance: float | None = None
    """Without this, it finds no derivatives."""
    relaxation: bool = False
    """Whether a last derivative is by a uniform change of the initial state."""
    states: bool = False
    """Whether it must keep the states."""


@dataclass(frozen=True, eq=False)
class Pass:
    """A solution, with a row for each node in time."""

    tolerance: float
    outputs: np.ndarray
    is_direct: bool
    """Whether its derivatives are exact, whatever their tolerance."""
    states: np.ndarray | None
    """These are in the order of the layout, where ``places`` finds the experiment's unknowns."""
    places: np.ndarray
    cuts: np.ndarray
    amplitude: float
    cancellation: float
    warnings: list[str]
    ranges: Ranges
    is_whole: bool
    """Whether it has the terms with an onset."""


class _Structure:
    """A layout with the factoriser that it may need. Neither depends on the time grid."""

    def __init__(self, terms: list[Term], size: int, catalogue: Catalogue) -> None:
        self.layout = Layout(terms, size, catalogue)

    @cached_property
    def factoriser(self) -> Factoriser:
        return Factoriser(self.layout)


class _Derivatives:
    """The arrays for the outputs' derivatives, in blocks of SIMD lanes."""

    def __init__(self, request: Request, coefficients: Coefficients, outputs: np.ndarray) -> None:
        self._request, self._coefficients = request, coefficients
        self._count = len(request.mu) + request.relaxation
        # Half the lanes move half the memory.
        self._variant = min(_kernels.VARIANT, 1) if self._count <= 4 else _kernels.VARIANT
        self.lanes = 2 << self._variant
        self._slopes = coefficients.derivatives(self.lanes, request.relaxation)
        check_memory(
            "sensitivities", 3.0 * outputs.nbytes * (width := self._slopes.steady.shape[1])
        )
        self._raw = np.zeros((*outputs.T.shape, width))

    def kernel(
        self, sites: _kernels.Sites, jacobian: _kernels.Jacobian, layout: Layout
    ) -> _kernels.Tangents:
        request, stages = self._request, len(self._coefficients.clock.rule.points)
        assert request.derivative_tolerance is not None
        start = 1.0 * (np.arange(self._raw.shape[2]) == len(request.mu)) * request.relaxation
        settings = stages, request.derivative_tolerance, self._variant
        return _kernels.Tangents(sites, jacobian, layout, self._slopes, start, self._raw, *settings)

    def calibrated(self, equations: Equations, outputs: np.ndarray) -> np.ndarray:
        """Return them by node, output and parameter, given the outputs before their gains."""
        found, coefficients = self._raw.transpose(1, 0, 2), self._coefficients
        if equations.gains:
            rows = map(coefficients.clock.catalogue.indices, (equations.gains, equations.levels))
            gains, levels = (self._slopes.steady[each] for each in rows)
            found = found * coefficients.of(equations.gains)[:, :, None]
            found += outputs[:, :, None] * gains + levels
        return found[:, :, : self._count]


_KNOWN = WeakKeyDictionary[Equations, tuple[Catalogue, dict[bytes, _Structure]]]()


class Solver:
    """Solves one experiment at any parameters."""

    def __init__(self, experiment: GeneralExperiment, box: Box) -> None:
        self._equations = equations = experiment.equations
        if equations not in _KNOWN:
            _KNOWN[equations] = Catalogue(equations), {}
        self._catalogue, self._structures = _KNOWN[equations]
        self.clock, self._span = Clock(experiment, box, self._catalogue), experiment.scheme.span
        self._tables: dict[Term, tuple[bytes, laws.Table]] = {}
        self._reaches: dict[Term, np.ndarray] = {}
        self._last: tuple[bytes, Coefficients] | None = None

    @property
    def backend(self) -> str:
        usual = [not (term.optional or term.onset) for term in self._equations.terms]
        structure = self._structure(np.array(usual))
        return "band" if structure.layout.is_band else structure.factoriser.backend

    def coefficients(self, mu: np.ndarray) -> Coefficients:
        """Evaluate the expressions, and refuse parameters at which there can be no solution."""
        if self._last is None or self._last[0] != mu.tobytes():
            for matrices in self._equations.semidefinite:
                matrices.check_semidefinite(mu)
            coefficients = Coefficients(self.clock, mu)
            for failure in coefficients.failures(self._equations.requirements):
                raise NotDefiniteError(failure)
            self._last = mu.tobytes(), coefficients
        return self._last[1]

    def solve(
        self, request: Request, earlier: Pass | None = None
    ) -> tuple[Pass, np.ndarray | None]:
        """Return a pass, and any derivatives by node, output and parameter.

        An ``earlier`` pass at the same parameters spares it most of its work.
        """
        onsets = [term.onset for term in self._equations.terms if term.onset]
        if earlier or not onsets:
            return self._pass(request, earlier, is_whole=bool(earlier and earlier.is_whole))
        coefficients = self.coefficients(request.mu)
        with suppress(NotDefiniteError):  # Those terms may be what a solution needs.
            found, derivatives = self._pass(request, None, is_whole=False)
            if not coefficients.failures(onsets, found.ranges):
                return found, derivatives
        return self._pass(request, None, is_whole=True)

    def _pass(
        self, request: Request, earlier: Pass | None, is_whole: bool
    ) -> tuple[Pass, np.ndarray | None]:
        equations, rule, coefficients = (
            self._equations,
            self.clock.rule,
            self.coefficients(request.mu),
        )
        needed = [
            is_whole if t.onset else not t.optional or coefficients.of([t.scale]).any()
            for t in equations.terms
        ]
        layout = (structure := self._structure(np.array(needed))).layout
        found = [self._law(term, coefficients) for term in layout.terms]
        reached = np.tile([np.inf, -np.inf], (len(found) + 1, 1))
        sites = _kernels.Sites(layout, found, coefficients.values, reached)
        outputs = np.empty((rule.size, layout.matrix.shape[0] - layout.size))
        check_memory("sensors", 3.0 * outputs.nbytes)
        wanted = (
            None
            if request.derivative_tolerance is None
            else _Derivatives(request, coefficients, outputs)
        )
        jacobian = self._jacobian(structure, sites, wanted.lanes if wanted else 1)
        tangents = wanted.kernel(sites, jacobian, layout) if wanted else None
        # Within a latent heat, a small error in temperature is a large one in heat.
        is_sharp = any(isinstance(term.law, RampLaw) for term in layout.terms)
        tolerance = FULL_ACCURACY if is_sharp else request.tolerance
        states, cuts, known = self._room(request, earlier, tolerance)
        zero = max((-term.coldest for term in layout.terms if term.coldest > -np.inf), default=0.0)
        settings = tolerance, abs(equations.reference) + zero, _kernels.VARIANT
        stepper = _kernels.Stepper(
            sites, jacobian, tangents, rule, outputs, states, cuts, *settings
        )
        done = stepper.run(equations.steady, known)
        reached, changes = reached[:-1], reached[-1]
        self._check(layout, found, reached, changes, coefficients, done)
        ranges = by_place(layout.terms, reached + equations.reference)
        derivatives = wanted.calibrated(equations, outputs) if wanted else None
        if equations.gains:
            outputs = outputs * coefficients.of(equations.gains) + coefficients.of(equations.levels)
        return Pass(
            min(tolerance, earlier.tolerance) if known and earlier else tolerance,
            outputs,
            layout.is_band,
            states,
            layout.places,
            cuts,
            stepper.amplitude,
            self._cancellation(layout, sites.weights()),
            self._warnings(ranges, coefficients),
            ranges,
            is_whole,
        ), derivatives

    def learn_from(self, other: "Solver") -> None:
        """Share the tables of a solver for the same equations."""
        self._tables, self._reaches = other._tables, other._reaches

    def _structure(self, needed: np.ndarray) -> _Structure:
        if (key := needed.tobytes()) not in self._structures:
            if len(self._structures) > 2:
                self._structures.clear()
            terms = [
                term for term, is_in in zip(self._equations.terms, needed, strict=True) if is_in
            ]
            self._structures[key] = _Structure(terms, self._equations.size, self._catalogue)
        return self._structures[key]

    def _law(self, term: Term, coefficients: Coefficients) -> _Law | None:
        if term.law is None:
            return None
        inputs, reference = coefficients.of(term.law.inputs), self._equations.reference
        if laws.is_changing(term):
            return laws.ChangingFormula(term, inputs, reference)
        if term not in self._tables or self._tables[term][0] != inputs[0].tobytes():
            reach = _SPARE_REACH * self._reaches.get(term, np.zeros(2))
            self._tables[term] = inputs[0].tobytes(), laws.table(term, inputs[0], reference, reach)
        return self._tables[term][1]

    def _jacobian(
        self, structure: _Structure, sites: _kernels.Sites, lanes: int
    ) -> _kernels.Jacobian:
        layout, stages = structure.layout, len(self.clock.rule.points)
        if layout.is_band:
            return _kernels.BandJacobian(sites, layout.reach, layout.positions, _kernels.VARIANT)
        own = layout.own_weights
        return _kernels.KeptJacobian(
            sites, own, structure.factoriser, stages, lanes, _kernels.VARIANT
        )

    def _room(
        self, request: Request, earlier: Pass | None, tolerance: float
    ) -> tuple[np.ndarray | None, np.ndarray, int]:
        """Return the arrays for the states and the cuts, and how much of them is known."""
        if earlier and earlier.states is not None:
            return earlier.states, earlier.cuts, 2 if earlier.tolerance <= tolerance else 1
        shape = self.clock.rule.size, self._equations.size
        if request.states:
            check_memory("the states at all steps", 32.0 * shape[0] * shape[1])
        size = 8.0 * shape[0] * shape[1]
        keeps = request.states or size < 1e7 or size < _SHARE_FOR_STATES * available_memory()
        return (
            np.empty(shape) if keeps else None,
            np.zeros(len(self.clock.rule.lengths), np.int32),
            0,
        )

    def _check(
        self,
        layout: Layout,
        found: list[_Law | None],
        reached: np.ndarray,
        changes: np.ndarray,
        coefficients: Coefficients,
        done: int,
    ) -> None:
        """Refuse a run that has met a law's fault, or has solved only ``done`` of its nodes."""
        reference, failed = self._equations.reference, done < self.clock.rule.size
        run = findings.Run(reference, max(-changes[0], 0), max(changes[1], 0), failed)
        for number, (term, law) in enumerate(zip(layout.terms, found, strict=True)):
            if law is not None:
                stated = partial(coefficients.stated_range, term, max(done, 1))
                findings.check_law(term, law, reached[number], stated, run)
        if not failed:
            for term, (low, high) in zip(layout.terms, reached, strict=True):
                self._reaches[term] = np.array([min(low, 0), max(high, 0)])
            return
        if done == 0:
            raise NotDefiniteError(
                "[initial] temperature: no steady state was found for the conditions at the start; "
                "give a temperature instead"
            )
        low, high = reference + reached[:, 0].min(), reference + reached[:, 1].max()
        where = (
            f", where the temperatures reach from {low:.5g} to {high:.5g}" if low <= high else ""
        )
        raise NotDefiniteError(
            f"the model has no solution beyond {self.clock.when(done - 1)}{where}, however short "
            "the steps; a source that grows with the temperature may have made it run away"
        )

    def _cancellation(self, layout: Layout, weights: np.ndarray) -> float:
        """Estimate the state's relative error from rounding, as the linear model does."""
        weights[: layout.stored] *= 0.0 if self._equations.steady else 1 / self._span
        traces, sums = (
            np.add.reduceat(part, layout.table[:, 0])
            for part in (np.abs(layout.own_weights * weights), layout.sums * np.abs(weights))
        )
        uniform, trace = np.abs(sums)[np.abs(sums) > 4 * _EPSILON * traces].sum(), traces.sum()
        return float(_EPSILON * trace / max(uniform, _EPSILON * trace)) if trace else 0.0

    def _warnings(self, ranges: Ranges, coefficients: Coefficients) -> list[str]:
        found = coefficients.failures(self._equations.notices, ranges)
        tables = {term.place: term for term in self._equations.terms if term.table}
        for place, term in tables.items():
            found += findings.unreached_entries(term, *ranges[place])
        ramps = {t.place: t for t in self._equations.terms if isinstance(t.law, RampLaw)}
        for place, term in ramps.items():
            assert term.law
            ends = coefficients.of(term.law.inputs)[0]
            found += findings.unreached_latent_heat(term, ends, *ranges[place])
        return found
