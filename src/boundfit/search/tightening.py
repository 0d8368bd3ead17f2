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
_ROUNDS = 60  # the most rounds of contraction
_WORTH_A_ROUND = 0.85  # another round follows if some width fell below this share of what it was
# a column gets a search if its range is over this many times that of the known points
_WORTH_TIGHTENING = 8.0
TIGHTENED = 0.5  # that search stops once its gap is within this share of the known points' range


def contract_repeatedly(
    contractors: Sequence[Contractor], node: Node, columns: int, control: Control, share: float = 0.0
) -> bool:
    """Run the contractors until they stop gaining. False proves that the node is empty.

    A round gains if it cuts the width of one of the first `columns` variables below `share` of what it was. A
    `share` of 0 stands for `_WORTH_A_ROUND`.
    """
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
    """Yield each column that is worth a search once, the loosest first.

    `looseness` gives, for some columns, the proved width divided by the width that known points span.
    """
    waiting = list(columns)
    while waiting and (ratios := np.nan_to_num(looseness(waiting))).max() > _WORTH_TIGHTENING:
        yield waiting.pop(int(ratios.argmax()))
