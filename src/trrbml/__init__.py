"""Fast, certified parameter estimation for heat and diffusion models.

The names in ``__all__`` are public. Everything else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from trrbml.errors import InputError
from trrbml.models.full import FullOrderModel
from trrbml.models.kernel import KernelModel
from trrbml.models.reduced import ReducedModel
from trrbml.optimize.batch import minimize_many
from trrbml.optimize.checkpoint import load_checkpoint
from trrbml.optimize.minimize import minimize
from trrbml.optimize.options import Options
from trrbml.optimize.result import Result
from trrbml.optimize.result_file import load_result
from trrbml.optimize.starts import multistart
from trrbml.problem.coefficients import Coefficient
from trrbml.problem.objective import Tikhonov, Tracking
from trrbml.problem.parameters import Parameter
from trrbml.problem.problem import Problem
from trrbml.uncertainty.taylor import taylor_test

if TYPE_CHECKING:
    from trrbml import examples
    from trrbml.analysis import plot
    from trrbml.analysis.report import write_report
    from trrbml.files.export import export_fields
    from trrbml.files.problems import heat_problem, load

__version__ = "0.1.0"
__all__ = [
    "Coefficient",
    "FullOrderModel",
    "InputError",
    "KernelModel",
    "Options",
    "Parameter",
    "Problem",
    "ReducedModel",
    "Result",
    "Tikhonov",
    "Tracking",
    "examples",
    "export_fields",
    "heat_problem",
    "load",
    "load_checkpoint",
    "load_result",
    "minimize",
    "minimize_many",
    "multistart",
    "plot",
    "taylor_test",
    "write_report",
]

# These load on first use, as they bring mesh, plotting or cluster libraries with them.
_LAZY = {
    "examples": "trrbml.examples",
    "export_fields": "trrbml.files.export:export_fields",
    "plot": "trrbml.analysis.plot",
    "write_report": "trrbml.analysis.report:write_report",
    "heat_problem": "trrbml.files.problems:heat_problem",
    "load": "trrbml.files.problems:load",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'trrbml' has no attribute {name!r}")
    module, _, attribute = _LAZY[name].partition(":")
    return getattr(import_module(module), attribute) if attribute else import_module(module)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
