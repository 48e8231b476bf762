"""This package turns a mesh with materials, boundary conditions and sensors into a problem.

`statement` describes the model. `body` gives each of its temperatures a point, with the help of
`contacts`, and `soundness` checks that it is well posed. `integrals` and `surface` give the element
matrices that `balance` and `sensors` assemble, `profiles` and `waveforms` the functions of time,
and `problem` eliminates what `dirichlet` and `initial` know.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from trrbml.fem.problem import MeshProblem

__all__ = ["MeshProblem"]


def __getattr__(name: str) -> Any:
    """Load on first use, so that reading a mesh does not import scikit-fem."""
    if name != "MeshProblem":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from trrbml.fem.problem import MeshProblem

    return MeshProblem
