"""Fast, certified parameter estimation for heat and diffusion models.

The names in ``__all__`` are public. Everything else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from trrbml.errors import InputError
from trrbml.models.full import FullOrderModel
from trrbml.models.kernel import KernelModel
from trrbml.models.reduced import ReducedModel
from trrbml.problem.coefficients import Coefficient
from trrbml.problem.objective import Tikhonov, Tracking
from trrbml.problem.parameters import Parameter
from trrbml.problem.problem import Problem

if TYPE_CHECKING:
    from trrbml import examples

__version__ = "0.1.0"
__all__ = [
    "Coefficient",
    "FullOrderModel",
    "InputError",
    "KernelModel",
    "Parameter",
    "Problem",
    "ReducedModel",
    "Tikhonov",
    "Tracking",
    "examples",
]

# These load on first use, as they bring mesh, plotting or cluster libraries with them.
_LAZY = {
    "examples": "trrbml.examples",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'trrbml' has no attribute {name!r}")
    module, _, attribute = _LAZY[name].partition(":")
    return getattr(import_module(module), attribute) if attribute else import_module(module)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
