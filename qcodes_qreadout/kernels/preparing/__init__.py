"""Loops that make records ready for the filter: the front end, bins, and the gaps of time tags."""
