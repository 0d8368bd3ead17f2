"""Root bound tightening: when to repeat it, and on which column. The solver and `proof.write` share it.

The columns that multiply noise are cut down toward the known points, one after another. Each search then
covers ground that no other does, whereas the searches for the ends of the ranges would all repeat that work.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.contractors.node import Contractor, Node
from boundfit.search.control import Control

# A tighter root costs work once, and saves some in every search that starts from it.
_ROUNDS, _WORTH_A_ROUND = 60, 0.85  # contraction goes on while some width falls to this share
_WORTH_TIGHTENING = 8.0  # a range this many times that of the known points ...
TIGHTENED = 0.5  # ... is cut to within this share of it


def contract_repeatedly(
    contractors: Sequence[Contractor], node: Node, columns: int, control: Control, share: float = 0.0
) -> bool:
    """For as long as that shrinks one of the first `columns` to the `share`. False proves it empty."""
    for _ in range(_ROUNDS):
        widths = node.widths[:columns]
        for contract in contractors:
            if not contract(node):
                return False
            if control.expired:
                return True
        if not (node.widths[:columns] < (share or _WORTH_A_ROUND) * widths).any():
            break
    return True


def loosest_first(columns: Iterable[int], looseness: Callable[[list[int]], Floats]) -> Iterator[int]:
    """The columns that are worth a search, each once. `looseness` is a proved width over a known one."""
    waiting = list(columns)
    while waiting and (ratios := np.nan_to_num(looseness(waiting))).max() > _WORTH_TIGHTENING:
        yield waiting.pop(int(ratios.argmax()))
