"""Compiled loops: arrays in, arrays out. `docs/architecture.md` explains the method."""
