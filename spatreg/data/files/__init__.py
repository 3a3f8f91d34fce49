"""Users' own files: tables read as people save them, and written safely."""

from spatreg.data.files.reader import read_table
from spatreg.data.files.writer import write_table

__all__ = ["read_table", "write_table"]
