"""The public types `Problem` and `MinMaxProblem`, a thin layer that joins `io` to `estimation`.

Start with `problem`.
"""
