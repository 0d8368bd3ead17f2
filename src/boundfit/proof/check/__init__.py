"""The checker of certificates. It works in exact rational arithmetic, and shares no code with the solvers."""
