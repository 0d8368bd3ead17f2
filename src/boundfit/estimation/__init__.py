"""From a stated problem to a result: `spec` reads it, `formulate` makes it a program, and the rest asks the
solvers about that program.

Start with `feasible_set`, then `bounds` and `estimators`.
"""
