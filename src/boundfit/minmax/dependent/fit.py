"""The oracle of a fit whose parameters pass through functions with the signals, as in a*u/(b + u).

At one decision this is an ordinary fit's worst case. On a box of decisions the noise is held still, and the
rows are affine forms.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from boundfit.arith.affine import AffineForm
from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.arith.norms import dual_vector, norm
from boundfit.minmax.dependent.game import DERIVATIVE_STEP, Evaluator, box_form, linear_minorants
from boundfit.minmax.dependent.inner import BoxOracle, Fixed, stays_feasible
from boundfit.minmax.oracle import at_most
from boundfit.minmax.oracles.fit import WorstNoise
from boundfit.minmax.oracles.parts import NoisePart, split_noise
from boundfit.minmax.oracles.residuals import NoNoiseError
from boundfit.program.definitions import Completion, dependent_constraints
from boundfit.program.monomials import Monomials
from boundfit.program.program import Constraint, MinMax
from boundfit.search.control import Control
from boundfit.solvers.lp import LinearProgram, solve_lp

# If the worst noise is not allowed on a whole box of decisions, it is moved these shares of the way back to
# the first noise known, until it is. Finer steps lose less of the bound, and take more tests.
_RETREATS = (0.0, 1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0)
_ONE = np.ones(1)


class DependentFit(BoxOracle):
    """The oracle for such a fit. `first` is a point of the inner program.

    The box `decisions` holds the allowed decisions.
    """

    least = 0.0

    def __init__(self, problem: MinMax, decisions: Interval, first: Floats, control: Control) -> None:
        super().__init__(problem)
        assert problem.norm is not None
        self._p, self._control, self._dependent = problem.norm, control, bool(dependent_constraints(problem))
        self._evaluate = Evaluator(problem.inner, problem.objective, problem.size)
        self._first = first[self._evaluate.free]
        widths = np.where(decisions.finite, decisions.hi - decisions.lo, 1 + np.abs(first[: problem.size]))
        self.scale = np.maximum(widths, 1e-200)
        self._seen: dict[bytes, Floats] = {}
        self._proved = [self._first]
        self._latest = b"", self._first  # a decision, and its tangents

    def is_covered(self, decisions: Interval) -> bool:
        """Whether some noise is allowed at all these decisions."""
        return not self._dependent or stays_feasible(self.problem, decisions, self._first)

    def _split(self, fixed: Fixed) -> list[NoisePart] | None:
        rows = (*fixed.objective, *(c.batch for c in fixed.program.constraints))
        if not all(f.coefficients.finite.all() for f in rows):
            return None
        if not fixed.program.box.finite.all() and self.problem.inner.box[self._evaluate.free].finite.all():
            return None
        nothing = Monomials(fixed.objective, 0)
        return split_noise(
            fixed.objective, fixed.program, nothing, self._p, self._control, closed_forms=False
        )

    def _point(self, fixed: Fixed, parts: list[NoisePart]) -> Floats:
        """The worst values of the adversary's own variables."""
        full = fixed.known.mid
        full[self._evaluate.free] = self._first
        for part in parts:
            full[fixed.left[part.variables]] = part.noise.worst(part.at(_ONE))
        return full[self._evaluate.free]

    def _rows(self, centre: Floats, radius: Floats, point: Floats) -> AffineForm:
        size = len(centre)
        return self._evaluate(
            box_form(centre, radius, size), AffineForm.of(Interval.of(point), size)
        ).objective

    def _worst(self, decision: Floats) -> Floats:
        if not len(self._first):
            return self._first
        if decision.tobytes() not in self._seen:
            fixed, points = Fixed.of(self.problem, decision), [] if self._dependent else self._proved[-2:]
            with suppress(NoNoiseError):
                if (parts := self._split(fixed)) is not None:
                    points.append(self._point(fixed, parts))
            values = [norm(self._rows(decision, 0 * decision, point).centre, self._p) for point in points]
            self._seen = dict(list(self._seen.items())[-3:])
            self._seen[decision.tobytes()] = points[int(np.argmax(values))] if points else self._first
        return self._seen[decision.tobytes()]

    def tangents(self, decision: Floats) -> Floats:
        if self._latest[0] != decision.tobytes():
            self._latest = decision.tobytes(), self._tangents(decision)
        return self._latest[1]

    def _tangents(self, decision: Floats) -> Floats:
        rows = self._rows(decision, DERIVATIVE_STEP * self.scale, self._worst(decision))
        errors = np.nan_to_num(rows.centre, nan=1e100)
        slopes = np.nan_to_num(rows.slopes) / (DERIVATIVE_STEP * self.scale)
        table = np.column_stack([slopes, errors - slopes @ decision])
        if self._p != math.inf:
            return np.asarray(dual_vector(errors, self._p)[None] @ table)
        top = np.argsort(-np.abs(errors), kind="stable")[: 4 * len(decision) + 4]
        return np.asarray(np.sign(errors[top, None]) * table[top])

    def below(self, centre: Floats, radius: Floats) -> Floats:
        """J(x) >= w @ e(x, u) for noise u that is allowed on the whole box, and w of dual norm at most 1.

        The affine forms of the rows e carry their own rounding, and `linear_minorants` takes it off.
        """
        zero, point = np.zeros((1, len(centre) + 1)), self._worst(centre)
        if self._dependent:
            box = Interval.between(-radius, radius) + centre
            retreats = (point + share * (self._first - point) for share in _RETREATS)
            if (allowed := next((p for p in retreats if stays_feasible(self.problem, box, p)), None)) is None:
                return zero
            point = allowed
        rows = self._rows(centre, radius, point)
        rows = rows[np.isfinite(rows.centre + rows.linear_radius + rows.error)]
        if not len(rows.centre):
            return zero
        sums = [rows.affine(weights).sums(np.zeros(1, dtype=np.int64)) for weights in self._weights(rows)]
        return np.concatenate([zero, linear_minorants(AffineForm.concatenate(sums), centre, radius)])

    def _weights(self, rows: AffineForm) -> list[Floats]:
        """Return dual vectors by Kelley's cutting planes, which seek the rows' least norm on the box."""
        size, point, found = rows.slopes.shape[1], np.zeros(rows.slopes.shape[1]), list[Floats]()
        cuts, top = np.zeros((0, size + 1)), float(norm(np.abs(rows.centre) + rows.linear_radius, self._p))
        least = 0.0
        for _ in range(6 * size + 4):
            errors = rows.centre + rows.slopes @ point
            sure = np.sign(errors) * np.maximum(np.abs(errors) - rows.error, 0.0)
            weights = dual_vector(sure, self._p)
            if found and weights @ sure <= least + 0.1 * self._control.gap * least:
                break
            found.append(weights)
            cuts = np.vstack(
                [cuts, np.append(weights @ rows.slopes, weights @ rows.centre - np.abs(weights) @ rows.error)]
            )
            matrix = np.column_stack([cuts[:, :-1], -np.ones(len(cuts))])
            program = LinearProgram(
                matrix, -cuts[:, -1], np.append(-np.ones(size), 0.0), np.append(np.ones(size), 2 * top)
            )
            *coordinates, least = solve_lp(program, np.eye(size + 1)[-1:]).points[0]
            point = np.array(coordinates)
        return found

    def global_solve(self, decision: Floats, tolerance: float, control: Control) -> float:
        fixed = Fixed.of(self.problem, decision)
        if (parts := self._split(fixed)) is None:
            return math.inf
        try:
            noise = WorstNoise(Monomials(fixed.objective, 0), parts, self._p, Completion())
            upper, point = noise.global_solve(np.zeros(0), tolerance, control), self._point(fixed, parts)
        except NoNoiseError as error:
            # a set that depends on the decision may be empty only because the decision is allowed to a
            # tolerance
            if error.proved and not self._dependent:
                self.empty_at = decision.copy()
            return math.inf
        self._proved, self._seen = [self._proved[-1], point], {decision.tobytes(): point}
        self._latest = b"", self._first
        return upper

    def sublevel_set(self, level: float) -> tuple[Constraint, ...]:
        """Bound the decisions at which every row is within the level.

        The noise is fixed at a known value, if the allowed noise does not depend on the decision.
        """
        rows = [at_most(batch, level, absolute=True) for batch in self.problem.objective]
        return self.decisions_with(rows, None if self._dependent else self._proved[-1])
