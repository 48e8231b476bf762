"""Read problem files, and the same sections stated in Python.

`document` reads TOML and `schema` checks its form. `geometry` gets the mesh, `physics` the model,
and `experiment` the times, inputs and readings. `tables` takes the place of a log where Python
passes columns. `reader` puts these together.
"""

from trrbml.files.problems.reader import heat_problem, load

__all__ = ["heat_problem", "load"]
