"""The report formats its numbers with the same functions as the text tables."""

from trrbml.runs.numbers import given, number, with_error

__all__ = ["given", "number", "with_error"]
