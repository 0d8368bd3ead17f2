"""Branch and bound on programs. Nothing here knows of samples or sensors.

Start with `tree`, the one loop, and `branch_and_bound`, which hands it the usual contractors, the rule of
`branching` and the primal heuristic of `local`. `root` prepares the first node, with `tightening` and, for a
set with no box, `far_field`. `ranges`, `support`, `projection` and `minimizers` use searches to find the
ranges of variables, the maxima of linear functions, a picture of the set, and further global minimisers.
"""
