"""The feasible set, updated as rows of data arrive.

Start with `tracker`, which adds rows to a `history`. For a model that is linear in its parameters,
`regression` turns each row into a strip, `lower <= a @ p <= upper`, and the history drops the rows whose
strips follow from the others (`strips`). `excerpt` states the model on the kept rows, and `stored` saves it.
"""
