"""The moment relaxation, for searches in which the linear one stalls."""

from __future__ import annotations

from boundfit.algebra.family import Family
from boundfit.algebra.program import Program
from boundfit.optimize.control import Control
from boundfit.optimize.root import Root
from boundfit.optimize.search import Search


class MomentRescue:
    def __init__(self, program: Program, objective: Family) -> None:
        pass

    def help(self, search: Search, root: Root, control: Control) -> None:
        pass
