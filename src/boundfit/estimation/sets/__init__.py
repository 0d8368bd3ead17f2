"""The feasible set, the objectives that can be asked of it, and the engines that answer them.

`feasible_set.FeasibleSet` is the entry. `strategies` is the one table that says which engine runs when.
"""
