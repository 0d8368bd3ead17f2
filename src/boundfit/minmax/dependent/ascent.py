"""Local worst cases at one decision, by sequential quadratic programming."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from boundfit.arith.affine import AffineForm
from boundfit.arith.arrays import Bools, Floats
from boundfit.arith.interval import Interval
from boundfit.minmax.dependent.game import Values

ACTIVE = 1e-7
"""A row counts as active, or as met, within this share of how much it varies over its variables' ranges.

A larger share admits worst cases that no proof can use.
"""
# The most evaluations of the game in one climb. More reach higher peaks, at a cost in every box.
_EVALUATIONS = 80


@dataclass(frozen=True, eq=False)
class WorstCase:
    """A point of the inner set at one decision, to a tolerance."""

    decision: Floats
    point: Floats  # the adversary's own variables
    at: Values  # the game's functions, linearised at this decision and point

    @property
    def value(self) -> float:
        return float(self.at.objective.centre.sum())

    @property
    def is_met(self) -> bool:
        lower, equal = self.at.inequalities, self.at.equalities
        return bool(
            np.isfinite(self.value)
            and (lower.centre <= ACTIVE * lower.linear_radius + 4 * lower.error).all()
            and (np.abs(equal.centre) <= ACTIVE * equal.linear_radius + 4 * equal.error).all()
        )


class _SpentError(Exception):
    """A climb has used its evaluations."""


@dataclass(frozen=True, eq=False)
class Ascent:
    """A local maximisation of the objective over the adversary's variables, at one decision.

    `case` evaluates the game at a point of `box`, with slopes in units of `scale` for these variables.
    """

    case: Callable[[Floats], WorstCase]
    box: Interval
    scale: Floats

    def run(self, start: Floats) -> WorstCase | None:
        """Return the highest feasible point visited. A climb that zigzags over kinks goes on along them."""
        seen = [self.case(start)]
        kinks, size = seen[0].at.kinks, len(seen[0].decision)
        held = np.zeros(len(kinks.centre), dtype=bool)
        short = 4 + 2 * len(start) if kinks.slopes[:, size:].any() else _EVALUATIONS
        if self.scale.any() and not self._climb(seen, held, short) and short < _EVALUATIONS:
            sides = np.array([case.at.kinks.centre for case in seen[-4:]])
            on = np.abs(kinks.centre) <= ACTIVE * kinks.linear_radius
            held = on | ((sides.min(axis=0) < 0) & (sides.max(axis=0) > 0))
            held &= kinks.slopes[:, size:].any(axis=1)
            seen.append(max(seen, key=lambda case: (case.is_met, case.value)))
            self._climb(seen, held, 2 * short if held.any() else _EVALUATIONS)
        return max((case for case in seen if case.is_met), key=lambda case: case.value, default=None)

    def _climb(self, seen: list[WorstCase], held: Bools, evaluations: int) -> bool:
        """Climb from the last case seen, with some kinks held at 0. False if the evaluations ran out."""
        first, scale = seen[-1], np.maximum(self.scale, 1e-300)
        size, origin = len(first.decision), np.zeros(len(scale))
        cases = {origin.tobytes(): first}

        def at(step: Floats) -> WorstCase:
            if step.tobytes() not in cases:
                if len(cases) > evaluations:
                    raise _SpentError
                seen.append(self.case((first.point + scale * step).clip(self.box.lo, self.box.hi)))
                cases[step.tobytes()] = seen[-1]
            return cases[step.tobytes()]

        def rows(kind: str, pick: Callable[[Values], AffineForm]) -> dict[str, Any]:
            unit = -1 / np.maximum(pick(first.at).linear_radius + np.abs(pick(first.at).centre), 1e-290)
            return {
                "type": kind,
                "fun": lambda step: unit * pick(at(step).at).centre,
                "jac": lambda step: unit[:, None] * pick(at(step).at).slopes[:, size:],
            }

        unit = -1 / max(float(first.at.objective.linear_radius.sum()), 1e-3 * abs(first.value), 1e-290)
        limits = [
            rows("ineq", lambda values: values.inequalities),
            rows("eq", lambda values: values.equalities),
            rows("eq", lambda values: values.kinks[held]),
        ]
        lows, highs = (self.box.lo - first.point) / scale, (self.box.hi - first.point) / scale
        solve: Any = minimize  # its stubs do not take constraints that are built at run time
        with suppress(_SpentError):
            solve(
                lambda step: unit * (at(step).value - first.value),
                origin,
                jac=lambda step: unit * at(step).at.objective.slopes[:, size:].sum(axis=0),
                method="SLSQP",
                bounds=list(zip(lows, highs, strict=True)),
                constraints=[each for each in limits if len(each["fun"](origin))],
                options={"ftol": 1e-9},
            )
            return True
        return False
