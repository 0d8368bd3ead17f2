"""Sparse moment relaxations of polynomial programs."""

from boundfit.relax.moment.bound import MomentBound, moment_bound, moment_size
from boundfit.relax.moment.plan import MomentSize

__all__ = ["MomentBound", "MomentSize", "moment_bound", "moment_size"]
