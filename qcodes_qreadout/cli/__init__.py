"""The `qreadout` command."""
