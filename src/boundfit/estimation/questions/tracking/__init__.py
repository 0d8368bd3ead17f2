"""The feasible set, row by row.

Start with `tracker`, which takes rows into a `history`. For a model that is linear in its parameters,
`regression` turns each row into one of the `strips`, and the history keeps only those that matter.
"""
