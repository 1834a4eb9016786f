"""Read a user's CSV or xlsx table as the built-in markets do, with errors that name the cell."""

from ilmgym.data.tables.read import Table, integer, number, read_table, text

__all__ = ["Table", "integer", "number", "read_table", "text"]
