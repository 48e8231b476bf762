"""Ready-made problems."""

from trrbml.examples.floor import building

__all__ = ["building"]
