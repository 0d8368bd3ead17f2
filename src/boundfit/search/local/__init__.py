"""Local search for feasible points. Start with `descent`; `check` decides that a point is feasible."""
