"""The compiled kernels. Their sources are in ``src/_ext``; they trust their callers' shapes."""

from trrbml._kernels.stepping import VARIANTS

VARIANT: int = max(VARIANTS.values())
"""The fastest instruction set that this processor has."""
