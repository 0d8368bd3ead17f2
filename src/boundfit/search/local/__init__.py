"""Local search for feasible points. Start with `descent`; `check` alone decides that a point is feasible."""
