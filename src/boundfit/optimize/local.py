"""Local search for feasible points: successive linear programs with move limits (Griffith and Stewart, 1961).

A point is returned only after it has been checked on every row, to the tolerance of `relax.tolerance`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from boundfit.algebra.arrays import Bools, Floats
from boundfit.algebra.interval import Interval
from boundfit.optimize.control import Control
from boundfit.optimize.outcomes import Witness
from boundfit.relax.active import ActiveSet
from boundfit.relax.linearised import Jacobian, Linearised
from boundfit.relax.model import Model
from boundfit.relax.node import Node
from boundfit.relax.objective import Minorants
from boundfit.relax.propagation import propagate
from boundfit.relax.tolerance import NOISE_SHARE
from boundfit.relax.waivers import KEPT, OPEN, WAIVED, Verdicts, spare_waivers

_STEPS = 60
_PATIENCE = 6  # steps without getting closer to feasibility
_ACCURACY = 1e-9
_SCAN_OFTEN = 20_000  # with at most this many eliminated rows, all are checked at every step


@dataclass(frozen=True, eq=False)
class Candidate:
    """A checked point in a model's variables."""

    point: Floats
    verdicts: Verdicts

    def witness(self, model: Model) -> Witness:
        waived = self.verdicts == WAIVED
        return Witness(model.expand(self.point, waived), tuple(np.flatnonzero(waived).tolist()))


@dataclass(frozen=True, eq=False)
class _State:
    """A point with the rows linearised there, in the shared and local variables only."""

    columns: Floats
    jacobian: Jacobian
    matrix: Floats  # the active eliminated rows, then the minorants
    sides: Floats
    eliminated: int
    chain_met: bool


class LocalSearch:
    """Looks for good feasible points inside a root box."""

    def __init__(self, model: Model, root: Node, objective: Minorants, active: ActiveSet) -> None:
        self.model, self.objective, self.active = model, objective, active
        self._root = Interval(root.lo.copy(), root.hi.copy())
        self._free = np.zeros(model.size, dtype=bool)
        self._free[: model.shared] = self._free[model.width :] = True

    def check(self, point: Floats, verdicts: Verdicts) -> Candidate | None:
        """The point as it is, if it is feasible once the open groups that it breaks are waived."""
        model, verdicts = self.model, verdicts.copy()
        point = self._complete(point.clip(model.box(verdicts).lo, model.box(verdicts).hi))
        spare, columns = spare_waivers(model.program, verdicts), model.columns(point)
        if not self._chain_met(Jacobian(model, model.limits(_settled(verdicts)), point), _settled(verdicts)):
            return None
        missed = np.concatenate(
            [np.zeros(0, np.int64), *(b.groups[b.misses(columns)[0]] for b in model.blocks)]
        )
        broken = np.unique(missed[verdicts[missed] != WAIVED])
        if len(broken) > spare or (verdicts[broken] == KEPT).any():
            return None
        verdicts[broken] = WAIVED
        return Candidate(point, _settled(verdicts))

    def descend(
        self, start: Floats, reach: Floats, verdicts: Verdicts, precision: float, control: Control
    ) -> Candidate | None:
        """A local minimum (any feasible point, if there is no objective), from first moves of at most `reach`.

        Where no point is found, the open group that is most in the way is waived and the search goes on.
        """
        verdicts = verdicts.copy()
        while True:
            found, start = self._walk(start, reach, _settled(verdicts), precision, control)
            if found is not None or control.expired or not spare_waivers(self.model.program, verdicts):
                return found
            strain = self.strain(start, _settled(verdicts)) * (verdicts == OPEN)
            if not strain.any():
                return None
            verdicts[strain.argmax()] = WAIVED

    def strain(self, point: Floats, verdicts: Verdicts) -> Floats:
        """For each group, how much of what the point misses its waiver would explain."""
        model, strain = self.model, np.zeros(len(verdicts))
        for block in model.blocks:
            rows, amounts = block.misses(model.columns(point))
            np.maximum.at(strain, block.groups[rows], amounts)
        jacobian = Jacobian(model, model.limits(verdicts), point)
        excess = np.append(
            jacobian.excess() / (jacobian.allowance() / NOISE_SHARE + 1e-300), jacobian.ball_excess()
        )
        np.maximum.at(strain, model.row_groups[: model.count], np.abs(excess[: model.count]))
        pull = np.bincount(model.entry_variables, jacobian.sparse * excess[model.entry_rows], model.size)
        norm = np.sqrt(np.bincount(model.entry_variables, jacobian.sparse**2, model.size))
        np.maximum.at(strain, model.groups, np.abs(pull) / (norm + 1e-300))
        return strain

    def scales(self, near: Candidate) -> Floats:
        """A natural length for each variable."""
        return self._scales(self._measure(near.point, near.verdicts, 0.0), self._root)

    def _complete(self, point: Floats) -> Floats:
        """The point with its auxiliary variables and its products worked out from the rest."""
        model, point = self.model, point.copy()
        if model.defined.any():
            open_ = model.defined | ~self._free
            lo, hi = np.where(open_, model.declared.lo, point), np.where(open_, model.declared.hi, point)
            lower, upper = (
                np.where(model.defining, model.sides.lo, -np.inf),
                np.where(model.defining, model.sides.hi, np.inf),
            )
            if propagate(model.rows, lower, upper, lo, hi, 40):
                exact = np.isfinite(hi - lo) & (hi - lo <= 1e-9 * np.maximum(-lo, hi) + 1e-280)
                point = np.where(exact, Interval(lo, hi).mid, point.clip(lo, hi))
        point[: model.width] = model.columns(point)[:-1]
        return point

    def _chain_met(self, jacobian: Jacobian, verdicts: Verdicts) -> bool:
        box = self.model.box(verdicts)
        return bool(
            (np.abs(jacobian.excess()) <= jacobian.allowance()).all()
            and (jacobian.ball_excess() <= NOISE_SHARE).all()
            and box.contains(jacobian.point)[self._free].all()
            and np.isfinite(jacobian.point).all()
        )

    def _measure(self, point: Floats, verdicts: Verdicts, precision: float) -> _State:
        model, lifting, rows = self.model, self.model.lifting, self.active.rows
        columns = np.append(point[: model.width], 1.0)
        jacobian = Jacobian(model, model.limits(verdicts), point)
        chain_met = self._chain_met(jacobian, verdicts)
        self.objective.refine(columns, 0.1 * precision)
        matrix, sides = self.objective.rows[:, :-1].copy(), -self.objective.rows[:, -1]
        matrix[:, model.level] = -1.0
        if rows is not None:
            more = rows.tangent(columns, verdicts[rows.groups] == KEPT)
            matrix, sides = np.concatenate([more[0], matrix]), np.concatenate([more[1], sides])
        if lifting.size > model.shared:
            chain_rule, products = lifting.jacobian(point)[model.shared :], slice(model.shared, lifting.size)
            jacobian.dense[: model.shared] += chain_rule.T @ jacobian.dense[products]
            sides = sides - matrix[:, products] @ (point[products] - chain_rule @ point[: model.shared])
            matrix[:, : model.shared] += matrix[:, products] @ chain_rule
            jacobian.dense[products] = matrix[:, products] = 0.0
        return _State(columns, jacobian, matrix, sides, len(sides) - len(self.objective), chain_met)

    def _scan(self, columns: Floats, verdicts: Verdicts) -> tuple[bool, bool]:
        """Whether all eliminated rows are met, and whether some that are not were new to the active set."""
        model, before = self.model, self.active
        wanted = before.worst(model.blocks, columns[None], verdicts == KEPT)
        self.active = before.extended(model.blocks, wanted, model.width)
        return not any(map(len, wanted)), self.active is not before

    def _scales(self, state: _State, box: Interval) -> Floats:
        """A natural length for each variable: its box, or else what it takes to change the rows' size."""
        model, jacobian, point = self.model, state.jacobian, state.jacobian.point
        if box.finite[self._free].all():
            return np.where(self._free, box.hi - box.lo, 0.0)
        finite = np.isfinite(state.sides)
        sides = np.nan_to_num(
            np.minimum(np.abs(model.sides.lo), np.abs(model.sides.hi))[: model.count], posinf=0.0
        )
        sizes = np.concatenate(
            [
                jacobian.sizes + sides,
                (np.abs(state.matrix) @ np.abs(state.columns[:-1]) + np.abs(state.sides))[finite],
            ]
        )
        slopes = np.abs(np.hstack([jacobian.dense, state.matrix[finite].T]))
        local = np.abs(jacobian.sparse) * (model.entry_rows < model.count)
        weighted = np.bincount(
            model.entry_variables,
            local * np.append(sizes, 0.0).take(model.entry_rows, mode="clip"),
            model.size,
        ).astype(float)
        squares = np.bincount(model.entry_variables, local**2, model.size).astype(float)
        weighted[: model.width], squares[: model.width] = slopes @ sizes, (slopes**2).sum(axis=1)
        natural = np.maximum(weighted / np.maximum(squares, 1e-300), np.abs(point))
        return np.where(
            self._free, np.where(box.finite, box.hi - box.lo, np.where(natural > 0, natural, 1.0)), 0.0
        )

    def _miss(self, state: _State, scale: Floats) -> float:
        """The largest violation, as the share of `scale` by which the variables must move to mend it."""
        model, jacobian, count = self.model, state.jacobian, state.eliminated
        play = scale[: model.width] @ np.abs(jacobian.dense)
        play += jacobian.by_row(np.abs(jacobian.sparse) * scale[model.entry_variables])[: model.count]
        excess = state.matrix[:count] @ state.columns[:-1] - state.sides[:count]
        shares = (
            np.abs(jacobian.excess()) / (play + 1e-300),
            excess / (np.abs(state.matrix[:count]) @ scale[: model.width] + 1e-300),
            jacobian.ball_excess(),
        )
        return float(np.concatenate(shares).max(initial=0.0))

    def _step(self, state: _State, box: Interval, reach: Floats, scale: Floats) -> Floats:
        """The solution of the linear program within the move limits."""
        model, point = self.model, state.jacobian.point
        lo = np.where(self._free, np.maximum(box.lo, point - reach), point)
        hi = np.where(self._free, np.minimum(box.hi, point + reach), point)
        weight = 0.0
        if len(self.objective):
            swing = float((np.abs(state.matrix[state.eliminated :]) @ (hi - lo)[: model.width]).max())
            value = self.objective.value(state.columns)
            lo[model.level], hi[model.level] = value - 1.5 * swing, value + 1.5 * swing
            shares = reach / np.maximum(scale, 1e-300)
            weight = max(shares[: model.shared].max(initial=0.0) / max(shares.max(), 1e-300), 1e-3)
        found = (
            Linearised(state.jacobian, lo, hi, state.matrix, state.sides)
            .solve(model.level, weight, _ACCURACY)
            .point
        )
        ends: Bools = np.abs(found - np.where(found > point, box.hi, box.lo)) <= 1e-7 * (hi - lo)
        ends[model.shared :] = False
        return self._complete(
            np.where(ends, np.where(found > point, box.hi, box.lo), found).clip(box.lo, box.hi)
        )

    def _walk(
        self, start: Floats, first_reach: Floats, verdicts: Verdicts, precision: float, control: Control
    ) -> tuple[Candidate | None, Floats]:
        """The best feasible point met, and the last point."""
        model = self.model
        box = self._root.intersect(model.box(verdicts))
        if (box.lo > box.hi).any():
            box = model.box(verdicts)
        point = self._complete(start.clip(box.lo, box.hi))
        state = self._measure(point, verdicts, precision)
        scale = self._scales(state, box)
        reach, heading = scale.copy(), np.zeros(model.size)
        reach[: model.shared] = np.minimum(first_reach, scale[: model.shared])
        often = sum(map(len, model.blocks)) <= _SCAN_OFTEN
        best, least, last, closest, waited, room, mending = None, np.inf, np.inf, np.inf, 0, 30.0, False
        for step in range(_STEPS):
            value, miss = self.objective.value(state.columns), self._miss(state, scale)
            settled = abs(value - last) <= precision and not (len(self.objective) and step == 0)
            if often or (state.chain_met and miss < 1e-9 and (settled or not len(self.objective))):
                met, grown = self._scan(state.columns, verdicts)
                if grown:
                    state = self._measure(point, verdicts, precision)
                    miss, closest = self._miss(state, scale), np.inf
                    settled = mending = False
                    reach = np.maximum(reach, min(room * miss, 1.0) * scale)
                elif met and state.chain_met:
                    if value < least:
                        best, least = Candidate(point, verdicts), value
                    if settled or mending or not len(self.objective):
                        break
                    miss = 0.0
            if not miss < np.inf or control.expired:
                break
            closer = (
                miss < 0.7 * closest
                or miss == 0
                or (not mending and miss < 1e-3 and value < last - precision)
            )
            closest, waited = min(closest, miss) if miss else np.inf, 0 if closer else waited + 1
            if (settled and miss < 1e-3) or step == _STEPS - 10 or (waited == _PATIENCE - 2 and miss < 1e-3):
                waited, mending = waited if mending else 0, True
            if waited >= _PATIENCE:
                break
            if mending:
                room *= 1.0 if closer else 10.0
                reach = min(max(room * miss, 1e-13), 1.0) * scale
            moved = self._step(state, box, reach, scale)
            move = (moved - point) / np.maximum(reach, 1e-300)
            reach = reach * np.where(move * heading < -0.2, 0.4, np.where((move * heading > 0.8), 2.0, 1.0))
            reach[model.width :] = np.where(model.curved, reach, np.maximum(reach, scale))[model.width :]
            point, heading, last = moved, move, value
            state = self._measure(point, verdicts, precision)
        return best, point


def _settled(verdicts: Verdicts) -> Verdicts:
    """With every open group kept."""
    return np.where(verdicts == OPEN, np.int8(KEPT), verdicts)
