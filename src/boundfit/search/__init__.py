"""Solvers for programs. Nothing here knows of samples or sensors."""
