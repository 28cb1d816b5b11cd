"""Delimited text: bytes to lines, lines to a table, and the table to records."""
