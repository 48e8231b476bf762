"""The optimiser's settings."""

from dataclasses import dataclass
from typing import Any

from trrbml.errors import InputError
from trrbml.models.linear.full import check_solver
from trrbml.problem import checks


@dataclass(frozen=True, kw_only=True)
class Options:
    """The defaults work in any units. The paper's symbols are given in brackets."""

    solver: str = "auto"
    """The full model's solver: "auto", "march" or "krylov"."""
    tolerance: float = 1e-6
    """The relative accuracy of the parameters; without ``scaled``, the paper's [tau]."""
    max_iterations: int = 500
    max_inner_iterations: int = 400
    scaled: bool = True
    """Whether steps and the stopping rule are free of units, or are the paper's."""

    # The rest concerns the paper's four methods alone.
    error_radius: float = 0.1
    """The first trust region: the largest error bound allowed, relative to J + offset [eps_L]."""
    offset: float | None = None
    """Keeps the trust region open as J goes to zero. By default it follows J's curvature."""
    shrink: float = 0.5
    """What a rejection does to ``error_radius`` and ``max_step`` [beta_1, beta_2]."""
    first_step: float = 0.25
    """The longest trial of a line search [alpha_0]."""
    max_step: float = 0.25
    """A cap on ``first_step`` that shrinks with the trust region [alpha_L]."""
    min_step: float = 1e-9
    """Where backtracking gives up [eps_cutoff]."""
    backtracking: float = 0.5
    """The factor between the trials of a line search [kappa_bt]."""
    armijo: float = 1e-6
    """The decrease that a trial must show [alpha_arm]."""
    check_every: int = 25
    """Inner steps between the relaxed methods' looks at the error bound [l_check]."""
    warmup: int = 3
    """Inner steps on the reduced model before the kernel model takes over [l_warmup]."""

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
        """Klein and Ohlberger's constants and stopping rule, which suit the building's units."""
        constants: dict[str, Any] = {
            "scaled": False,
            "tolerance": 1e-3,
            "shrink": 0.95,
            "first_step": 1e-3,
            "max_step": 1e-2,
            "min_step": 1e-6,
        }
        return cls(**constants | changes)
