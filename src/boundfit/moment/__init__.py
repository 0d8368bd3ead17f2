"""Lasserre's sparse moment relaxations of polynomial programs. Start with `bound`.

`scaling` and `rows` bring a program to the unit box. `plan` sizes its relaxation from `cliques` and `bases`,
`relaxation` builds it as a semidefinite program, and `extraction` reads candidate points from the solution.
"""

from boundfit.moment.bound import MomentBound, moment_bound, moment_size
from boundfit.moment.plan import MomentSize

__all__ = ["MomentBound", "MomentSize", "moment_bound", "moment_size"]
