"""From a statement, or a min-max `game`, to a program. Start with `programs`.

`translation` gives polynomial conditions on the quantities of a `scope`, `domains` keeps functions defined,
and `assembly` numbers the variables and binds the data. Against rounding, `centring` chooses an exact
`substitution`, and `origins` shifts the expressions themselves. `transfer` gives a linear model's gains.
"""
