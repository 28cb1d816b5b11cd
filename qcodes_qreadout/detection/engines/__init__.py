"""Hypotheses turned into the kernels' tables, for each kind of record."""
