"""Formulas that users write as text: parsed without `eval`, evaluated and differentiated exactly.

`parsing` turns text into an `Expression`, `intervals` bounds one over ranges of its variables, and
`separation` splits one into coefficients times functions of time.
"""

from trrbml.problem.expressions.expression import Expression
from trrbml.problem.expressions.parsing import parse

__all__ = ["Expression", "parse"]
