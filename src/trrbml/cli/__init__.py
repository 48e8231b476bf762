"""The command line: arguments in, text out."""

from trrbml.cli.entry import main

__all__ = ["main"]
