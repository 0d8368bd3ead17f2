"""From a stated problem to a result.

`spec` reads the problem, and `formulate` writes it as a program or a tape. `sets` holds the feasible set and
its engines, `questions` what a user can ask of it, and `results` the answers. Start with `sets.feasible_set`.
"""
