"""The `boundfit` command."""
