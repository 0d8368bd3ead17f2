"""The active set: the few eliminated rows that a search works with. Leaving rows out keeps a bound valid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.contractors.elimination import Block, DenseRows

# More rows at a time mean fewer scans of the record, and larger linear programs.
_FIRST = 24  # rows taken from each block, evenly spaced, before any is known to matter
_ENOUGH = 1000  # missed rows among which to choose
_AT_ONCE = 4  # rows added from each block for one point


@dataclass(frozen=True, eq=False)
class ActiveSet:
    """Chosen rows of each block, and the same rows written out."""

    chosen: tuple[Ints, ...]
    rows: DenseRows | None

    @staticmethod
    def first(blocks: Sequence[Block], width: int) -> ActiveSet:
        nothing = ActiveSet(tuple(np.zeros(0, dtype=np.int64) for _ in blocks), None)
        spaced = [np.unique(np.linspace(0, len(block) - 1, _FIRST).astype(np.int64)) for block in blocks]
        return nothing.extended(blocks, spaced, width)

    def extended(self, blocks: Sequence[Block], wanted: Sequence[Ints], width: int) -> ActiveSet:
        """With these rows of each block too; the same object if none is new."""
        if not any(map(len, wanted)):
            return self
        fresh = [
            np.array(sorted(set(rows.tolist()).difference(known.tolist())), dtype=np.int64)
            for rows, known in zip(wanted, self.chosen, strict=True)
        ]
        slots = max((block.slots for block in blocks), default=0)
        parts = [
            block.dense(rows, width, slots) for block, rows in zip(blocks, fresh, strict=True) if len(rows)
        ]
        if not parts:
            return self
        chosen = tuple(np.concatenate(pair) for pair in zip(self.chosen, fresh, strict=True))
        return ActiveSet(chosen, DenseRows.join(parts if self.rows is None else [self.rows, *parts]))

    def separated(self, blocks: Sequence[Block], points: Floats, inliers: Bools) -> tuple[ActiveSet, bool]:
        """With the inliers' rows that these columns (and then 1) miss by most; and whether they miss any."""
        found = []
        for block in blocks:
            rows = [np.zeros(0, dtype=np.int64)]
            for point in points:
                missed, amount = block.misses(point, _ENOUGH if inliers.all() else np.inf)
                counts = inliers[block.groups[missed]]
                missed, amount = missed[counts], amount[counts]
                if len(missed) > _AT_ONCE:
                    missed = missed[np.argpartition(-amount, _AT_ONCE)[:_AT_ONCE]]
                rows.append(missed)
            found.append(np.concatenate(rows))
        return self.extended(blocks, found, points.shape[1] - 1), any(map(len, found))
