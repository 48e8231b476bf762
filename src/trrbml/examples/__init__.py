"""Ready-made problems to try the package on: `building` is the example of the paper."""

from trrbml.examples.floor import building

__all__ = ["building"]
