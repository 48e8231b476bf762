"""Read problem files, and the same sections stated in Python.

`document` reads TOML, and `conversion` checks its form against `schema`. `names` and `values` read
the expressions and signals. `geometry` gets the mesh; `physics`, `network` and `start` the model;
and `quantities` the parameters. `logbook` reads the logs, or `tables` the columns that Python
passes, and from those `experiment` and `inputs` take the times, readings and inputs. `reader` puts
these together.
"""

from trrbml.files.problems.reader import heat_problem, load

__all__ = ["heat_problem", "load"]
