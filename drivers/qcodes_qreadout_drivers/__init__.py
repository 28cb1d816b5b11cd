"""Simulated, replayed and real sources of records for `qcodes_qreadout`."""
