"""A fit in progress: an optimiser, which is replaced whenever the problem is refined or revised."""

import time
from contextlib import suppress
from functools import partial

import numpy as np

from trrbml.errors import InputError, NotDefiniteError
from trrbml.models.hierarchy import hierarchy, solver_again
from trrbml.models.local import kept
from trrbml.models.protocol import FULL_ACCURACY, Workers
from trrbml.optimize.history import Step
from trrbml.optimize.methods import find_method
from trrbml.optimize.optimiser import Optimiser
from trrbml.optimize.options import Options
from trrbml.optimize.smoothing import Smoother
from trrbml.problem.problem import Problem
from trrbml.problem.roughness import chosen_weights, with_chosen_weights
from trrbml.runs import latest, revisions
from trrbml.runs.checkpoint import Saved
from trrbml.runs.result import MESSAGES, Result
from trrbml.solvers.threads import one_blas_thread
from trrbml.uncertainty.taylor import wrong_derivatives

_BETWEEN_CHECKS = 8
"""A general model's grids are checked after so many iterations, even if the fit goes on."""
_MOST_NAMED = 8
"""An error at the start names the values of so many parameters."""


class Run:
    """One fit, from a start or from a checkpoint."""

    def __init__(
        self,
        problem: Problem,
        method: str,
        options: Options,
        mu: np.ndarray,
        saved: Saved | None,
        began: float,
        workers: Workers | None = None,
    ) -> None:
        latest.release()
        self._method, self._options, self._began = method, options, began
        self._stopped, self._reason = False, ""
        self._workers, self._revises = workers, not revisions.is_held(problem)
        self.problem = revisions.with_state(problem, saved.arrays) if saved else problem
        self.optimiser = self._new_optimiser(saved.solver if saved else "")
        self.history = saved.restore(self.optimiser) if saved else []
        self._began -= self.history[-1].seconds if self.history else 0.0
        if not saved:
            self._start(mu)
        self._iterations = self.optimiser.run()

    def _start(self, mu: np.ndarray) -> None:
        try:
            self.optimiser.start(mu)
        except NotDefiniteError as error:
            box = self.problem.box
            plain = [
                f"{n} = {v:.4g}"
                for n, v, knot in zip(box.names, mu, box.is_knot, strict=True)
                if not knot
            ]
            values = ", ".join(plain[:_MOST_NAMED]) + ", ..." * (len(plain) > _MOST_NAMED)
            raise type(error)(
                f"{error}. This is at the fit's start{f' ({values})' * bool(plain)}"
            ) from None

    def has_ended(self) -> bool:
        """Tell whether no iteration is due. A converged fit first checks its grids and settings."""
        with one_blas_thread():
            if self._doubts_grids():
                with suppress(InputError):  # The fitted values may yet be easier.
                    self._go_on_with(self._on_finer_grids())
            while self.optimiser.status == "converged" and (self._refine() or self._revise()):
                pass
        out_of_time = self._stopped or len(self.history) >= self._options.max_iterations
        return self.optimiser.status is not None or out_of_time

    def stop(self) -> None:
        self._stopped = True

    def iterate(self, exact: bool) -> Step:
        """Take an iteration. Far from the optimum its J is rough, unless it must be ``exact``."""
        accepted, optimiser = next(self._iterations), self.optimiser
        tiers, solution, fun = optimiser.tiers, optimiser.full.solution, optimiser.current.value
        if exact:
            with tiers.timed("fom"):  # A separate solve leaves the run as it is without a callback.
                rough = solution.tolerance > FULL_ACCURACY
                fun = (tiers.models.full.at(solution.mu) if rough else solution).value
            fun += tiers.roughness.value(solution.mu)
        counts, seconds = dict(tiers.evaluations), time.perf_counter() - self._began
        nit, x = len(self.history) + 1, np.array(solution.mu)
        self.history.append(Step(nit, x, fun, accepted, counts, optimiser.basis_size, seconds))
        return self.history[-1]

    def result(self) -> Result:
        problem, tiers, point = self.problem, self.optimiser.tiers, self.optimiser.full
        status = self.optimiser.status or ("stopped" if self._stopped else "max-iterations")
        # A point is only as stationary as the caller's own derivatives are right.
        wrong = wrong_derivatives(problem, point.mu)
        status = "wrong-gradient" if wrong and status != "stopped" else status
        converged = status == "converged"
        if not converged:
            point.solution.refine(FULL_ACCURACY, FULL_ACCURACY)
        fun, jac = point.value, point.jacobian
        result = Result(
            x=np.array(point.mu),
            fun=fun,
            jac=jac,
            success=converged,
            status=status,
            message=" ".join([MESSAGES[status], *map(str, wrong[:1]), self._reason]).strip(),
            nit=len(self.history),
            parameters=dict(zip(problem.box.names, point.mu.tolist(), strict=True)),
            evaluations=dict(tiers.evaluations),
            certified=converged,
            timings=tiers.timings | {"total": time.perf_counter() - self._began},
            history=self.history,
            method=self._method,
            solver=tiers.models.full.solver,
            backend=tiers.models.full.backend,
            problem=with_chosen_weights(problem, tiers.roughness.weights),
        )
        models = kept(point.solution, vars(tiers).get("surrogate"))
        latest.keep(result, "models", (result.problem, result.x.copy(), models))
        return result

    def _new_optimiser(self, solver: str = "") -> Optimiser:
        """A resumed run keeps its ``solver``, unless the options name one."""
        began, problem = time.perf_counter(), self.problem
        asked = self._options.solver
        solver = solver_again(problem, solver) if asked == "auto" else asked
        models = hierarchy(problem, solver, self._workers)
        smoother = Smoother(problem, None if self._revises else chosen_weights(problem))
        optimiser = find_method(self._method)(models, problem.box, self._options, smoother)
        optimiser.tiers.timings["setup"] = time.perf_counter() - began
        return optimiser

    def _doubts_grids(self) -> bool:
        """Tell whether a nonlinear fit may be held up by grids so coarse that they roughen J."""
        status, count = self.optimiser.status, len(self.history)
        is_slow = status is None and count > 0 and count % _BETWEEN_CHECKS == 0
        return bool(self.optimiser.tiers.models.irreducible) and (is_slow or status == "stalled")

    def _on_finer_grids(self) -> Problem:
        old, models = self.optimiser, self.optimiser.tiers.models
        course = models.course and partial(models.course, old.full.solution)
        with old.tiers.timed("setup"):
            return revisions.on_finer_grids(self.problem, old.full.mu, course)

    def _refine(self) -> bool:
        """Go on with finer grids if the fitted values need them, and tell whether they did."""
        try:
            finer = self._on_finer_grids()
        except InputError as error:
            self.optimiser.status, self._reason = "too-coarse", f"{error}."
            return False
        return self._go_on_with(finer)

    def _revise(self) -> bool:
        """Go on with other settings if the fitted residuals call for them, and tell if they did."""
        old = self.optimiser
        if old.status != "converged":
            return False
        with old.tiers.timed("setup"):
            revised = revisions.revised(self.problem, old.full.solution)
        return self._go_on_with(revised)

    def _go_on_with(self, problem: Problem) -> bool:
        if problem is self.problem:
            return False
        old, self.problem = self.optimiser, problem
        self.optimiser = new = self._new_optimiser()
        new.tiers.evaluations.update(old.tiers.evaluations)
        for task, seconds in old.tiers.timings.items():
            new.tiers.timings[task] += seconds
        new.start(old.full.mu)
        self._iterations = new.run()
        return True
