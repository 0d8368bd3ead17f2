"""Ways to shrink a box and bound an objective on it, without losing a feasible point.

Start with `node` (a node, and what a contractor promises) and `presolve` (the form of a program that all of
them read). There are two contractors: `node.Propagation`, by the kernels of `propagation`, and
`linear.LinearRelaxation`, whose `polytope` takes its rows from `envelopes`, `elimination`, `objective` and
`cuts`. `linearised` only guides. `tolerance` and `links` serve the check of a point in `search.local`.
"""
