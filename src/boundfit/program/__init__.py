"""Programs: a box, batches of polynomial rows and balls, with their algebra and their transformations.

A *row* is one polynomial of a batch, and never a line of data. Start with `program`, then `batch`.
`definitions` works out function values, `flat` lays rows out for kernels, and `reshape`, `components` and
`clearing` transform programs.
"""
