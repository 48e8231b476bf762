"""The optimiser's settings."""

from dataclasses import dataclass
from typing import Any

from trrbml.errors import InputError
from trrbml.models.hierarchy import check_solver
from trrbml.problem import checks


@dataclass(frozen=True, kw_only=True)
class Options:
    """The optimiser's settings, which cannot be changed. The defaults work in any units.

    The settings from `error_radius` on concern the paper's four methods alone.

    Parameters
    ----------
    solver : {"auto", "march", "krylov", "multigrid"}
        The solver of the `FullOrderModel`.
    tolerance : float
        The relative accuracy of the parameters; without `scaled`, the paper's tau. Subproblems
        are solved to half of it.
    max_iterations : int
        The most outer iterations.
    max_inner_iterations : int
        The most steps in one subproblem.
    scaled : bool
        Whether the steps and the stopping rule are free of units, or are the paper's.
    error_radius : float
        The first trust region, epsilon_L: the largest error bound, relative to J + `offset`.
    offset : float, optional
        Keeps the trust region open as J goes to zero. The default follows J's curvature.
    shrink : float
        The factor on `error_radius` and `max_step` after a rejection: beta_1 and beta_2.
    first_step : float
        The length of a line search's first trial, alpha_0.
    max_step : float
        A cap on `first_step` that shrinks with the trust region, alpha_L.
    min_step : float
        The length at which backtracking gives up, epsilon_cutoff.
    backtracking : float
        The factor between the trials of a line search, kappa_bt.
    armijo : float
        The factor in the decrease that a trial must show, alpha_arm.
    check_every : int
        The number of steps between the relaxed methods' checks of the error bound, l_check.
    warmup : int
        The last step, counted from 0, before the kernel model takes over, l_warmup.

    Raises
    ------
    InputError
        If a setting is out of its range.

    Examples
    --------
    >>> import trrbml
    >>> options = trrbml.Options(solver="march", tolerance=1e-4)
    >>> problem = trrbml.examples.building(cells=10, steps=50)
    >>> trrbml.minimize(problem, options=options).solver
    'march'
    """

    solver: str = "auto"
    tolerance: float = 1e-6
    max_iterations: int = 500
    max_inner_iterations: int = 400
    scaled: bool = True
    error_radius: float = 0.1
    offset: float | None = None
    shrink: float = 0.5
    first_step: float = 0.25
    max_step: float = 0.25
    min_step: float = 1e-9
    backtracking: float = 0.5
    armijo: float = 1e-6
    check_every: int = 25
    warmup: int = 3

    def __post_init__(self) -> None:
        check_solver(self.solver)
        if not isinstance(self.scaled, bool):
            raise InputError(f"scaled: expected True or False, got {self.scaled!r}")
        checked: dict[str, float] = {}
        for name in ("tolerance", "error_radius", "first_step", "max_step", "min_step"):
            checked[name] = checks.positive(name, getattr(self, name))
        for name in ("shrink", "backtracking", "armijo"):
            checked[name] = checks.positive(name, getattr(self, name))
            if checked[name] >= 1:
                raise InputError(f"{name}: must be below 1, got {checked[name]:g}")
        counts = {"max_iterations": 0, "max_inner_iterations": 1, "check_every": 1, "warmup": 1}
        for name, least in counts.items():
            checked[name] = checks.count(name, getattr(self, name), least)
        if self.offset is not None:
            checked["offset"] = checks.positive("offset", self.offset)
        vars(self).update(checked)

    @classmethod
    def paper(cls, **changes: Any) -> "Options":
        """Return the constants and the stopping rule of the paper's section 6.3.

        They suit the units of its building alone.

        Parameters
        ----------
        **changes
            Settings that should differ from the paper's.

        Returns
        -------
        Options
            The defaults, but unscaled, with `tolerance` 1e-3, `shrink` 0.95, `first_step` 1e-3,
            `max_step` 1e-2 and `min_step` 1e-6.
        """
        constants: dict[str, Any] = {
            "scaled": False,
            "tolerance": 1e-3,
            "shrink": 0.95,
            "first_step": 1e-3,
            "max_step": 1e-2,
            "min_step": 1e-6,
        }
        return cls(**constants | changes)
