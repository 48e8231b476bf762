"""From a mesh with materials, boundaries and sensors to a problem.

`statement` is the model and `soundness` checks it. `integrals` and `surface` give the pieces that
`balance` and `sensors` sum, and `problem` eliminates the held nodes.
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
