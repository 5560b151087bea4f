"""Reading tables from files as people save them."""

from vcasync.data.files.reader import read_table

__all__ = ["read_table"]
