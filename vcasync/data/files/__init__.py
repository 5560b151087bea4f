"""Read tables from files as people save them.

`reader` takes one file through these steps. `archives` unpacks it and `formats` recognizes it.
A text file (`delimited`) or a workbook (`workbooks`) becomes a grid of text, in which `layout`
finds the table and `columns` gives each column a type. Any other format declares its own types,
which `binary` reads and `typed` applies. `cohort` does this for all of a cohort's files.

Many functions here take `options`, the user's `ReadOptions`, and `notes`, a list to which they
append a phrase for each thing that they left out or assumed.
"""

from vcasync.data.files.reader import read_table

__all__ = ["read_table"]
