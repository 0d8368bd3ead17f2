"""Turns a statement into something that a search can work on, in one of two ways.

`program` makes every noisy sample a variable of a polynomial program. `tape` simulates the model, so that
only the parameters and a few starting values are variables. `transfer` gives transfer functions.
"""
