"""The QCoDeS side: sources of records, and the readout that decides them."""
