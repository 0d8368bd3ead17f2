"""Semidefinite programs. Start with `problem`, then `solve`, and `proof`, the only part that proves.

`clique` is the interior-point method: `tree` lays out its fronts, and `newton` runs the kernels of `blocks`
and `fronts`, which are written in `lanes`. `clarabel` is the second solver. `mixture` joins programs.
"""
