"""Certificates: `write` makes one, and `check` repeats its proof in exact arithmetic. Start with `check`."""
