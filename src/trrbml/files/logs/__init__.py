"""Read logs of measurements, in the forms in which loggers and spreadsheets save them.

`delimited` and `workbook` turn a file into rows of cells, `header` and `layout` find the columns
and the data among them, and `table` gathers the cells that are asked for. `numbers` and `dates`
read cells, `timeline` reads the column of times, `selection` picks the rows, and `reader` puts
these together.
"""

from trrbml.files.logs.reader import Log, read_log

__all__ = ["Log", "read_log"]
