"""Read logs of measurements, in the forms in which loggers and spreadsheets save them.

`reader` takes a file through these stages, under the `settings` of a [data] section:

1. `delimited`, `spaced` and `workbook` turn it into rows of cells, and `framing` and `labview`
   take away what some programs write around those.
2. `header` and `layout` find the columns and the data, and `table` gathers the cells.
3. `timeline` reads the times, with the help of `dates`, `date_order`, `clocks` and `units`.
4. `selection` picks the rows, and checks them for damage.
5. `readings` reads each column, with the help of `numbers`, `outliers` and `long_format`.

The words and codes that instruments use are tables in `instruments`. `survey` runs the same
stages on a file of which nothing is known yet.
"""

from trrbml.files.logs.reader import Log, read_log
from trrbml.files.logs.settings import Settings

__all__ = ["Log", "Settings", "read_log"]
