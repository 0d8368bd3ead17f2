"""Turns a statement into a polynomial program. Start with `programs`.

`translation` turns the equations and bounds into conditions on the quantities of a `scope`. `centring`
chooses well-conditioned variables, and `assembly` numbers the variables and builds the rows.
"""
