"""Writes certificates. The solvers suggest each step, and the checker's own arithmetic carries it out.

So nothing here has to be trusted: a fault can only make a proof longer, or leave it unfinished.
"""
