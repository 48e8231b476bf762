"""The default method where there is no reduced model: Levenberg-Marquardt on the full one."""

from collections.abc import Iterator

import numpy as np

from trrbml.models.protocol import FULL_ACCURACY
from trrbml.optimize.gauss_newton import GaussNewton
from trrbml.optimize.kinks import along_kinks, negligible_gain
from trrbml.optimize.optimiser import Optimiser
from trrbml.optimize.progress import Progress
from trrbml.optimize.steps import backtrack
from trrbml.optimize.tiers import ROUGH, Point

_FIRST_RADIUS = 0.5
_ROUGHEST_STATE, _ROUGHEST_DERIVATIVES = 1e-5, 1e-3
"""Far from the optimum, the state and its derivatives are solved to these relative errors."""
_SAFETY = 1e-3
"""Errors of the model are kept to this share of the distance that is expected to remain."""
_LAST_DISTANCE = 1e-6
"""A point this near the optimum may be the last, and is solved as its certificate will need."""
_SETBACKS, _SLIGHT = 3, 30.0
"""J is taken to have kinks after so many steps that shrank the trust region, and gained less than
this multiple of what is negligible."""


class FullOrderGaussNewton(Optimiser):
    """Each iteration is one step. Its solves are only as accurate as the next step requires."""

    _PATIENCE = 60
    _secant_in_use, _setbacks = False, 0

    @property
    def _scaled(self) -> bool:
        return True

    def iterations(self) -> Iterator[bool]:
        while self.status is None:
            start, progress = self.full, self.progress
            is_kinked = self._setbacks >= _SETBACKS
            new = self._along_kinks(start) if is_kinked else self._step(start)
            if new is start:
                self.status = "converged"
            elif new is None and start.solution.tolerance > FULL_ACCURACY:
                self._make_exact(start)  # Perhaps the rough solves are to blame.
            else:
                if found := new is not None:
                    self._move(new, new)
                stuck = progress.record(found, found, self.full.improves_on(start))
                self._test_convergence(stuck)
                if self.status == "stalled" and not is_kinked:
                    self.status, self._setbacks, progress.futile = None, _SETBACKS, 0
            yield self.full is not start

    def _step(self, start: Point) -> Point | None:
        progress, strategy = self.progress, GaussNewton(*start.room(), self.tiers.box.is_knot)
        strategy.radius, strategy.secant_in_use = progress.radius, self._secant_in_use
        strategy.secant = strategy.secant if progress.hessian is None else progress.hessian
        new = backtrack(strategy, start, True, self._trial, start.rounding)
        if new is not None:
            strategy.update(start, new)
            is_slight = start.value - new.value < _SLIGHT * negligible_gain(new)
            self._setbacks += is_slight and strategy.radius < progress.radius
            progress.radius, progress.hessian = strategy.radius, strategy.secant
            self._secant_in_use = strategy.secant_in_use
        return new

    def _along_kinks(self, start: Point) -> Point | None:
        self._make_exact(start)
        if start.solution.cancellation > ROUGH:
            return None
        new = along_kinks(start, self._trial)
        if new is not None and start.value - new.value > _SLIGHT * negligible_gain(new):
            self._setbacks, self.progress.radius = (
                _SETBACKS - 1,
                float(np.linalg.norm(new.x - start.x)),
            )
        return new

    def _make_exact(self, point: Point) -> None:
        self._tighten(0.0)
        point.solution.refine(self.progress.tolerance, self.progress.adjoint_tolerance)

    def save(self) -> dict[str, np.ndarray]:
        return super().save() | {"strategy": np.array([self._secant_in_use, self._setbacks])}

    def _restored_at(self, full: Point, arrays: dict[str, np.ndarray]) -> Point:
        self._secant_in_use, self._setbacks = (
            bool(arrays["strategy"][0]),
            int(arrays["strategy"][1]),
        )
        full.solution.refine(self.progress.tolerance, self.progress.adjoint_tolerance)
        return full

    def _trial(self, mu: np.ndarray) -> Point | None:
        step = float(np.abs(self.tiers.coordinates.to_x(mu) - self.full.x).max())
        self._tighten(step**2)
        if point := self.tiers.full.trial(mu, self.progress.tolerance):
            point.solution.refine(self.progress.tolerance, self.progress.adjoint_tolerance)
        return point

    def _tighten(self, remaining: float) -> None:
        progress, needed = self.progress, _SAFETY * remaining * (remaining > _LAST_DISTANCE)
        progress.tolerance = min(progress.tolerance, max(needed, FULL_ACCURACY))
        certificate = self.rule.adjoint_tolerance(self.full, self.full.gauss_newton)
        progress.adjoint_tolerance = min(
            progress.adjoint_tolerance, max(needed / _SAFETY**0.5, certificate / 2)
        )

    def _first_progress(self, mu: np.ndarray) -> Progress:
        self._secant_in_use, self._setbacks = False, 0
        radius = _FIRST_RADIUS * float(np.sqrt(np.count_nonzero(~self.tiers.box.is_knot) or 1))
        return Progress(mu, radius, self.options.max_step, _ROUGHEST_STATE, _ROUGHEST_DERIVATIVES)

    def _test_convergence(self, stuck: bool = False) -> None:
        full, rule = self.full, self.rule
        if not stuck and not rule.is_accurate(full, full.gauss_newton):
            return
        stationary = self._certify(full, full.gauss_newton)
        self._tighten(0.0)
        if stationary and (stuck or rule.is_accurate(full, full.gauss_newton)):
            self.status = "converged"
        elif stuck:
            self.status = "stalled"
