"""A problem as the user states it, checked and joined to its data. Start with `statement.read_statement`.

`values` checks plain values, `noise` the error bounds, and `record` holds the samples. `families` writes a
named model out as equations, and `stability` turns `stable(...)` into inequalities.
"""
