"""Files as people save them: bytes to text, text to cells, cells to tables."""

from spatialpanel.files.data import read_table

__all__ = ["read_table"]
