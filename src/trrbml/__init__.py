"""Fast, certified parameter estimation for heat and diffusion models.

The names in ``__all__`` are public. Everything else may change. Each loads on first use, so that
nobody waits for mesh, plotting or cluster libraries that they do not need.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from trrbml import examples as examples
    from trrbml.errors import InputError as InputError
    from trrbml.files.export import export_fields as export_fields
    from trrbml.files.problems import heat_problem as heat_problem
    from trrbml.files.problems import load as load
    from trrbml.models.tiers import FullOrderModel as FullOrderModel
    from trrbml.models.tiers import KernelModel as KernelModel
    from trrbml.models.tiers import ReducedModel as ReducedModel
    from trrbml.optimize.options import Options as Options
    from trrbml.posterior.outcome import Posterior as Posterior
    from trrbml.posterior.sampling import sample as sample
    from trrbml.problem.coefficients import Coefficient as Coefficient
    from trrbml.problem.joint import joint as joint
    from trrbml.problem.objective import Tracking as Tracking
    from trrbml.problem.parameters import Parameter as Parameter
    from trrbml.problem.prior import Tikhonov as Tikhonov
    from trrbml.problem.problem import Problem as Problem
    from trrbml.report import plot as plot
    from trrbml.report.page import write_report as write_report
    from trrbml.runs.batch import minimize_many as minimize_many
    from trrbml.runs.checkpoint import load_checkpoint as load_checkpoint
    from trrbml.runs.minimize import minimize as minimize
    from trrbml.runs.result import Result as Result
    from trrbml.runs.result_file import load_result as load_result
    from trrbml.runs.starts import multistart as multistart
    from trrbml.uncertainty.taylor import taylor_test as taylor_test

__version__ = "0.1.0"

_MODULES = {"examples": "trrbml.examples", "plot": "trrbml.report.plot"}
_HOMES = {
    "Coefficient": "trrbml.problem.coefficients",
    "FullOrderModel": "trrbml.models.tiers",
    "InputError": "trrbml.errors",
    "KernelModel": "trrbml.models.tiers",
    "Options": "trrbml.optimize.options",
    "Parameter": "trrbml.problem.parameters",
    "Posterior": "trrbml.posterior.outcome",
    "Problem": "trrbml.problem.problem",
    "ReducedModel": "trrbml.models.tiers",
    "Result": "trrbml.runs.result",
    "Tikhonov": "trrbml.problem.prior",
    "Tracking": "trrbml.problem.objective",
    "export_fields": "trrbml.files.export",
    "heat_problem": "trrbml.files.problems",
    "joint": "trrbml.problem.joint",
    "load": "trrbml.files.problems",
    "load_checkpoint": "trrbml.runs.checkpoint",
    "load_result": "trrbml.runs.result_file",
    "minimize": "trrbml.runs.minimize",
    "minimize_many": "trrbml.runs.batch",
    "multistart": "trrbml.runs.starts",
    "sample": "trrbml.posterior.sampling",
    "taylor_test": "trrbml.uncertainty.taylor",
    "write_report": "trrbml.report.page",
}
__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(_MODULES[name])
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'trrbml' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
