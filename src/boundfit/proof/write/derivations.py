"""The rows of the solver's polytope, said as the checker's cuts."""

from __future__ import annotations

import math
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.contractors.cuts import Weights, make_cuts
from boundfit.contractors.polytope import Polytope, single_rows
from boundfit.proof.check.cuts import ExactFrame, about
from boundfit.proof.check.exact import approximate, enclose_on_unit_box, exact
from boundfit.proof.write.index_map import IndexMap
from boundfit.proof.write.shaving import short

Cut = dict[str, Any]

_DIGITS = 8


def _shortened(weights: Floats) -> Floats:
    """Each row to a few digits of its own largest entry: the rows that they weigh may have any units."""
    rows = zip(weights.tolist(), np.abs(weights).max(axis=1).tolist(), strict=True)
    return np.array([[round(x, _DIGITS - Decimal(size).adjusted()) for x in row] for row, size in rows])


class CutDerivations:
    """For one polytope, and the checker's frame on the same box."""

    def __init__(self, index: IndexMap, polytope: Polytope, frame: ExactFrame, eliminated: list[int]) -> None:
        """`eliminated` has the numbers in the system of the active rows."""
        self._index, self._polytope, self._frame, self._eliminated = index, polytope, frame, eliminated
        self._presolved, self._factors = polytope.presolved, polytope.presolved.lifting.factors

    def cuts(self, block: str, row: int, values: Floats) -> Iterator[Cut]:
        """Cuts that together say as much as this row of this block, whose coefficients are `values`."""
        if block == "products":
            yield self._corner(*divmod(row, 4))
        elif block == "eliminated":
            side, position = divmod(row, len(self._eliminated))
            yield {"rows": [self._eliminated[position]], "weights": [1 - 2 * side]}
        elif block == "tangents":
            yield self._tangent(values)
        elif block == "coupling":
            yield self._coupling(row)

    def forms(self) -> Iterator[Cut]:
        for number in self._index.form_rows if len(self._presolved.axes.principal) else ():
            yield from ({"rows": [number], "weights": [sign]} for sign in (1, -1))

    def _corner(self, product: int, corner: int) -> Cut:
        """McCormick's inequality: (1 + a u)(1 + b v) is not negative for signs a and b."""
        (left, right), radius = self._factors[product].tolist(), self._polytope.radius
        a, b = -1 if corner % 2 else 1, -1 if corner in (1, 2) else 1
        if left == right and corner != 2:  # a tangent: at an end, or in the middle
            line = [0.0 if corner == 3 else float(radius[left]), a * float(radius[left])]
            columns, pair, sign = [left], [line, line], 1
        else:
            size, sign = float(radius[left] * radius[right]), a * b
            columns = list(dict.fromkeys((left, right)))
            pair = [[size, a * size], [1, b]] if left == right else [[size, a * size, 0], [1, 0, b]]
        rows = [self._index.product_row(product)]
        return {"rows": rows, "weights": [-sign], "columns": columns, "products": [pair]}

    def _tangent(self, values: Floats) -> Cut:
        """The row says (z - a)' Q (z - a) >= 0, which is a sum of squares."""
        presolved, centre, radius = self._presolved, self._polytope.centre, self._polytope.radius
        products = np.flatnonzero(values[presolved.shared : presolved.lifting.size])
        products = products[~np.isin(products + presolved.shared, self._factors[products])]
        columns, places = np.unique(self._factors[products], return_inverse=True)
        half = np.zeros((len(columns), len(columns)))
        half[tuple(places.reshape(-1, 2).T)] = -0.5 * values[products + presolved.shared]
        form, scale = half + half.T, radius[columns]
        slope = scale * (form @ centre[columns] - 0.5 * values[columns])
        sizes, axes = np.linalg.eigh(form * scale * scale[:, None])
        lines = [
            [float(axis @ slope) / math.sqrt(size), *(math.sqrt(size) * axis).tolist()]
            for size, axis in zip(sizes.tolist(), axes.T, strict=True)
            if size > 1e-15 * sizes[-1]
        ]
        return {
            "rows": [self._index.product_row(product) for product in products.tolist()],
            "weights": values[products + presolved.shared].tolist(),
            "columns": columns.tolist(),
            "products": [[line, line] for line in lines],
        }

    def _coupling(self, row: int) -> Cut:
        presolved, polytope, origin = self._presolved, self._polytope, self._polytope.origins[row]
        if origin is None:
            singles = single_rows(presolved)
            rows, values = singles.rows[row : row + 1], singles.values[row : row + 1]
        else:
            rows, values = origin[0], _shortened(origin[1] @ polytope.frame.matrix)
        cut: Cut = {
            "rows": self._index.presolved.chain_rows[rows].tolist(),
            "weights": values[:, 0].tolist(),
        }
        if values[:, 1:].any():
            cut.update(weights=values.tolist(), columns=polytope.frame.sources.tolist())
        if len(presolved.axes.principal):
            cut["turned"] = True
        if presolved.curved.any():
            cut["anchors"] = self._anchors(rows, values, presolved.curved)
        if presolved.program.balls:
            self._add_balls(cut, rows, values)
        return cut

    def _anchors(self, rows: Ints, values: Floats, wanted: Any) -> list[list[float]]:
        """Where the solver expands the sum, for the wanted variables."""
        presolved, polytope, node = self._presolved, self._polytope, self._polytope.node
        anchor, weights = np.full(presolved.size, np.nan), Weights(np.array([0, len(rows)]), rows, values)
        make_cuts(presolved.rows, weights, polytope.limits, polytope.frame, node.lo, node.hi, anchor)
        return [
            [self._index.variables.item(j), short(anchor.item(j), 1e-8 * float(node.hi[j] - node.lo[j]))]
            for j in np.flatnonzero(np.isfinite(anchor) & wanted).tolist()
        ]

    def _add_balls(self, cut: Cut, rows: Ints, values: Floats) -> None:
        """Give each ball the weight at which it just holds the variables against their mid-range slopes."""
        space, limits = self._index.space, self._polytope.limits
        basis = [space.columns[column] for column in cut.get("columns", ())]
        weights = [ExactFrame.affine(each, basis) for each in cut["weights"]]
        node, variables = self._polytope.node, self._index.variables.tolist()
        middle = node.box.mid.tolist()
        centres = {variables[j]: exact(middle[j]) for j in np.flatnonzero(self._presolved.curved).tolist()}
        terms = about(self._frame.weighted_sum(cut["rows"], weights, "turned" in cut), centres)
        for number, radius in enumerate(limits.radius.tolist()):
            members = self._index.variables[limits.ball == number].tolist()
            ends = [approximate(end) for j in members for end in enclose_on_unit_box(terms.get((j,), {}))]
            weight = math.hypot(*ends) / (math.sqrt(8) * radius)
            if 0 < weight < math.inf:
                cut["rows"].append(len(space.rows) + number)
                cut["weights"].append(weight)
        cut["anchors"] = self._anchors(rows, values, self._presolved.curved | (limits.ball >= 0))
