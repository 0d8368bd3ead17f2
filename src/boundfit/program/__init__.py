"""Programs: a box, batches of polynomial rows and balls, with their algebra and their transformations.

Start with `program`, then `batch`. `definitions` works out function values, `flat` lays rows out for kernels,
and `reshape`, `components` and `clearing` make programs from programs.
"""
