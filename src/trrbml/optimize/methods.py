"""The methods by name."""

from collections.abc import Callable
from functools import partial

from trrbml.errors import InputError, suggestion
from trrbml.models.protocol import Hierarchy
from trrbml.optimize.algorithm1 import ErrorAwareTrustRegion
from trrbml.optimize.algorithm2 import learning_inner_loop, relaxed_inner_loop
from trrbml.optimize.auto import GaussNewtonTrustRegion
from trrbml.optimize.full_order import FullOrderBfgs
from trrbml.optimize.optimiser import Optimiser
from trrbml.optimize.options import Options
from trrbml.optimize.smoothing import Smoother
from trrbml.optimize.subproblem import strict_inner_loop
from trrbml.problem.parameters import Box

Method = Callable[[Hierarchy, Box, Options, Smoother], Optimiser]

METHODS: dict[str, Method] = {
    "auto": GaussNewtonTrustRegion,
    # These are the four methods of the paper's section 6.3.
    "fom": FullOrderBfgs,
    "tr-rb": partial(ErrorAwareTrustRegion, inner_loop=strict_inner_loop),
    "relaxed-tr-rb": partial(ErrorAwareTrustRegion, inner_loop=relaxed_inner_loop),
    "tr-rb-ml": partial(ErrorAwareTrustRegion, inner_loop=learning_inner_loop),
}


def find_method(name: str) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"method: {name!r} is unknown; {suggestion(str(name), METHODS)}")
    return METHODS[name]
