"""Programs: a box, batches of polynomial rows and balls, with their algebra and their transformations.

Start with `program`, then `batch`.
"""
