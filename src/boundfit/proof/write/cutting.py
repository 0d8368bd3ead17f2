"""The linear relaxation, as a step of cuts and the bounds that follow from them.

`Cutter` lets the solver find which rows of its polytope matter, and `CutDerivations` writes each as a cut
that the checker derives exactly.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.contractors.cuts import Weights, make_cuts
from boundfit.contractors.elimination import ActiveSet
from boundfit.contractors.linear import LinearRelaxation
from boundfit.contractors.node import Node
from boundfit.contractors.objective import Minorants
from boundfit.contractors.polytope import NodePolytope, single_rows
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.proof.check.cuts import ExactFrame, about
from boundfit.proof.check.exact import ZERO, Poly, Rejected, approximate, enclose_on_unit_box, exact
from boundfit.proof.check.fields import Malformed
from boundfit.proof.check.space import Part
from boundfit.proof.write.programs import IndexMap
from boundfit.proof.write.shaving import short
from boundfit.solvers.lp import LinearProgram, LinearSolution, both_ends, solve_lp

Cut = dict[str, Any]

_DIGITS = 8  # decimal digits kept in a weight; fewer make a shorter file and a weaker cut


class CutRows:
    """The active rows, which all relaxations on one system share, with their numbers in that system."""

    def __init__(self, index: IndexMap) -> None:
        self.index, self.numbers, presolved = index, list[int](), index.presolved
        self.active = ActiveSet(tuple(np.zeros(0, dtype=np.int64) for _ in presolved.blocks), None)
        self.grow(ActiveSet.first(presolved.blocks, presolved.width))

    def grow(self, active: ActiveSet) -> None:
        """Adopt an active set that extends the current one by a single step, and number its new rows."""
        blocks = self.index.presolved.block_rows
        for numbers, old, new in zip(blocks, self.active.chosen, active.chosen, strict=True):
            self.numbers += numbers[new[len(old) :]].tolist()
        self.active = active


class Cutter(LinearRelaxation):
    """A linear relaxation that derives exactly the rows which its bounds use, and solves again over those."""

    def __init__(
        self, rows: CutRows, presolved: PresolvedProgram, objective: Minorants, scale: Floats
    ) -> None:
        super().__init__(presolved, objective, rows.active, scale)
        self._rows = rows
        self._last: tuple[NodePolytope, dict[str, tuple[Floats, Floats]], LinearSolution] | None = None

    def _solve(self, polytope: NodePolytope, cost_count: int) -> LinearSolution:
        self._rows.grow(self.active)
        solution = super()._solve(polytope, cost_count)
        self._last = polytope, dict(polytope.blocks), solution
        return solution

    def step(self, part: Part, node: Node, min_gain: Floats) -> list[Any] | None:
        """Contract the part and return the step, or None if nothing is gained. `node` has the part's box.

        A bound is kept only if it removes at least the fraction `min_gain` of its column's range.
        """
        self.active, self._last, widths = self._rows.active, None, node.hi - node.lo
        possible = self.contract(node)
        if not possible:  # the solver leaves no fresh scores then, and the exact cuts may still fall short
            node.scores = None
        if self._last is None:
            return None
        polytope, _, solution = self._last
        if solution.infeasible:
            wanted_ends = solution.bounds == np.inf
        else:
            count, columns = len(solution.bounds), self._columns
            ends = np.column_stack([polytope.lo[columns], -polytope.hi[columns]]).ravel()[: count - 1]
            least = np.repeat((min_gain * widths[: self.presolved.width])[columns], 2)[: count - 1]
            wanted_ends = np.append(not possible, solution.bounds[1:] - ends > least)
        if not wanted_ends.any():
            return None
        frame = ExactFrame(part)
        cuts, derived = self._derive(frame, solution.duals[wanted_ends].any(axis=0))
        return self._weigh(frame, cuts, derived, min_gain) if cuts else None

    def _derive(self, frame: ExactFrame, used: Bools) -> tuple[list[Cut], list[Poly]]:
        assert self._last is not None
        polytope, blocks, _ = self._last
        derivations, start = CutDerivations(self._rows, polytope, frame), 0
        wanted, cuts, derived = list(derivations.axes()), [], []
        for name, (matrix, _) in blocks.items():
            rows = np.flatnonzero(used[start : start + len(matrix)]).tolist()
            for row in () if name in ("axes", "objective") else rows:
                with suppress(Rejected, Malformed, np.linalg.LinAlgError):
                    wanted.append(derivations.cut(name, row, matrix[row]))
            start += len(matrix)
        for cut in wanted:
            with suppress(Rejected, Malformed):
                derived.append(frame.cut(cut))
                cuts.append(cut)
        return cuts, derived

    def _weigh(
        self, frame: ExactFrame, cuts: list[Cut], derived: list[Poly], min_gain: Floats
    ) -> list[Any] | None:
        """Bound each column over the exact cuts, and keep the cuts that the useful bounds use."""
        keys = [*((variable,) for variable in frame.space.columns), ()]
        table = np.array([[approximate(cut.get(key, ZERO)) for key in keys] for cut in derived])
        columns, ones = np.repeat(np.arange(len(keys) - 1), 2), np.ones(len(keys) - 1)
        program = LinearProgram(table[:, :-1].copy(), -table[:, -1], -ones, ones)
        solution = solve_lp(program, both_ends(len(ones), columns[::2]))
        useful = solution.bounds > (np.finfo(float).max if solution.infeasible else 2 * min_gain[columns] - 1)
        kept = np.flatnonzero(solution.duals[useful].any(axis=0))
        bounds, derived = [], [derived[number] for number in kept]
        for goal in np.flatnonzero(useful).tolist():
            duals = solution.duals[goal, kept]
            bound = {"cuts": np.flatnonzero(duals > 0).tolist(), "weights": duals[duals > 0].tolist()}
            if not solution.infeasible:
                bound.update(column=columns.item(goal), side=1 if goal % 2 else -1)
            with suppress(Rejected, Malformed):
                frame.bound(derived, bound)
                bounds.append(bound)
        return ["cuts", [cuts[number] for number in kept], bounds] if bounds else None


def _shortened(weights: Floats) -> Floats:
    """Round each row of weights relative to its own largest entry, since constraints may have any units."""
    rows = zip(weights.tolist(), np.abs(weights).max(axis=1).tolist(), strict=True)
    return np.array([[round(x, _DIGITS - Decimal(size).adjusted()) for x in row] for row, size in rows])


class CutDerivations:
    """Writes rows of the solver's polytope as cuts, given the checker's frame on the same box."""

    def __init__(self, rows: CutRows, polytope: NodePolytope, frame: ExactFrame) -> None:
        self._index, self._eliminated, self._polytope, self._frame = rows.index, rows.numbers, polytope, frame
        self._presolved, self._factors = polytope.presolved, polytope.presolved.lifting.factors

    def cut(self, block: str, row: int, values: Floats) -> Cut:
        """A cut that says as much as this row of this block, whose coefficients are `values`."""
        if block == "products":
            return self._corner(*divmod(row, 4))
        if block == "eliminated":
            side, position = divmod(row, len(self._eliminated))
            return {"rows": [self._eliminated[position]], "weights": [1 - 2 * side]}
        return self._tangent(values) if block == "tangents" else self._coupling(row)

    def axes(self) -> Iterator[Cut]:
        for number in self._index.axis_rows if len(self._presolved.axes.principal) else ():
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
        """Return the cut for a tangent row (z - a)' Q (z - a) >= 0, written as a sum of squares."""
        presolved, centre, radius = self._presolved, self._polytope.centre, self._polytope.radius
        products = np.flatnonzero(values[presolved.shared : presolved.lifting.size])
        products = products[~np.isin(products + presolved.shared, self._factors[products])]
        columns, places = np.unique(self._factors[products], return_inverse=True)
        half = np.zeros((len(columns), len(columns)))
        half[tuple(places.reshape(-1, 2).T)] = -0.5 * values[products + presolved.shared]
        hessian, scale = half + half.T, radius[columns]
        slope = scale * (hessian @ centre[columns] - 0.5 * values[columns])
        sizes, axes = np.linalg.eigh(hessian * scale * scale[:, None])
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
        numbers = self._index.presolved.coupling_rows[rows]
        cut: Cut = {"rows": numbers.tolist(), "weights": values[:, 0].tolist()}
        if values[:, 1:].any():
            cut.update(weights=values.tolist(), columns=polytope.frame.sources.tolist())
        if len(presolved.axes.principal):
            cut["turned"] = True
        if presolved.curved.any():
            cut["anchors"] = self._expansion_point(rows, values, presolved.curved)
        if presolved.program.balls:
            self._add_balls(cut, rows, values)
        return cut

    def _expansion_point(self, rows: Ints, values: Floats, wanted: Any) -> list[list[float]]:
        """Return the point about which the solver expands the weighted sum, for the `wanted` variables."""
        presolved, polytope, node = self._presolved, self._polytope, self._polytope.node
        expansion, weights = np.full(presolved.size, np.nan), Weights(np.array([0, len(rows)]), rows, values)
        make_cuts(
            polytope.coupling_rows, weights, polytope.limits, polytope.frame, node.lo, node.hi, expansion
        )
        return [
            [self._index.variables.item(j), short(expansion.item(j), 1e-8 * float(node.hi[j] - node.lo[j]))]
            for j in np.flatnonzero(np.isfinite(expansion) & wanted).tolist()
        ]

    def _add_balls(self, cut: Cut, rows: Ints, values: Floats) -> None:
        """Add each ball to the cut, with the weight at which it just balances the mid-range slopes."""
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
        cut["anchors"] = self._expansion_point(rows, values, self._presolved.curved | (limits.ball >= 0))
