"""The oracles for an inner set that does not depend on the decision, one for each kind of objective.

`farthest` serves a centre, `scenarios` a game and `fit` a fit. For a fit, `residuals` takes out the noise
that has a closed form, and `parts` gives each independent part of the rest to `grid`, `balls` or `sets`.
`cells` extends `grid` to constraints and functions. Start with `scenarios`, the simplest.
"""
