"""Writes certificates. The solvers suggest each step, and the checker's own arithmetic carries it out.

So nothing here has to be trusted: a fault can only make a proof longer, or leave it unfinished. Start with
`estimators`. `bounds` proves a box through `prover`, whose steps come from `shaving`, `cutting` and
`far_field`, and through `simplices`; `two_stage` adds sums of squares. `programs` and `bilinear` turn the
checker's system into the solvers' input.
"""
