"""The methods by name."""

from collections.abc import Callable
from functools import partial

from trrbml.errors import InputError, suggestion
from trrbml.models.protocol import Hierarchy, without_bounds
from trrbml.optimize.algorithm1 import ErrorAwareTrustRegion, InnerLoop
from trrbml.optimize.algorithm2 import learning_inner_loop, relaxed_inner_loop
from trrbml.optimize.auto import GaussNewtonTrustRegion
from trrbml.optimize.full_gauss_newton import FullOrderGaussNewton
from trrbml.optimize.full_order import FullOrderBfgs
from trrbml.optimize.optimiser import Optimiser
from trrbml.optimize.options import Options
from trrbml.optimize.smoothing import Smoother
from trrbml.optimize.subproblem import strict_inner_loop
from trrbml.problem.parameters import Box

Method = Callable[[Hierarchy, Box, Options, Smoother], Optimiser]


def _fastest(models: Hierarchy, box: Box, options: Options, smoother: Smoother) -> Optimiser:
    method = FullOrderGaussNewton if models.irreducible else GaussNewtonTrustRegion
    return method(models, box, options, smoother)


def _error_aware(
    inner_loop: InnerLoop, models: Hierarchy, box: Box, options: Options, smoother: Smoother
) -> Optimiser:
    if models.irreducible:
        raise InputError(f'method: use "auto" or "fom" here: {without_bounds(models.irreducible)}')
    return ErrorAwareTrustRegion(models, box, options, smoother, inner_loop=inner_loop)


METHODS: dict[str, Method] = {
    "auto": _fastest,
    # These are the four methods of the paper's section 6.3.
    "fom": FullOrderBfgs,
    "tr-rb": partial(_error_aware, strict_inner_loop),
    "relaxed-tr-rb": partial(_error_aware, relaxed_inner_loop),
    "tr-rb-ml": partial(_error_aware, learning_inner_loop),
}


def find_method(name: str) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"method: {name!r} is unknown; {suggestion(str(name), METHODS)}")
    return METHODS[name]
