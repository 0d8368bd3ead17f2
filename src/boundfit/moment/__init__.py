"""Sparse moment relaxations of polynomial programs."""

from boundfit.moment.bound import MomentBound, moment_bound, moment_size
from boundfit.moment.plan import MomentSize

__all__ = ["MomentBound", "MomentSize", "moment_bound", "moment_size"]
