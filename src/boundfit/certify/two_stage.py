"""The certificate of a two-stage value polynomial.

The adversary's box is proved first, and the first stage then runs on that box and on the checker's own rows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, Literal

import numpy as np

from boundfit.algebra.formatting import format_polynomial
from boundfit.algebra.program import MinMax
from boundfit.certify.bounds import certify_empty
from boundfit.certify.enclosure import Enclosure, widened
from boundfit.certify.identities import Transcript
from boundfit.certify.programs import families_of, interval_of, program_of, variables_of
from boundfit.certify.writing import Target, Unproved
from boundfit.estimation.results import Estimate
from boundfit.estimation.statement import Statement
from boundfit.optimize import two_stage as method
from boundfit.optimize.control import Control
from boundfit.optimize.outcomes import Status, TwoStage, Witness
from boundfit.optimize.two_stage_box import Setting
from boundfit.verify.checker import covering_box, numbered, value_system
from boundfit.verify.claims import Verified
from boundfit.verify.exact import EVERYTHING, ZERO, Number, Rejected, finite
from boundfit.verify.squares import Identities
from boundfit.verify.system import Row
from boundfit.verify.translation import Game

_ROOM = 0.005  # the adversary's proved ranges may exceed the solver's by this share of their width


class CertifiedTwoStage:
    """Stands in for `optimize.two_stage.two_stage`, for one run, and writes the certificate."""

    def __init__(
        self, claim: Literal["center", "fit", "solve"], stated: Statement | Game, target: Target
    ) -> None:
        self._claim, self._stated, self._target = claim, stated, target
        self._failure: Unproved | None = None

    def __call__(self, problem: MinMax, control: Control, *, orders: Sequence[int]) -> TwoStage:
        found = method.two_stage(problem, control, orders=orders, settle=self._try_to_settle)
        try:
            if found.optimum.status is Status.EMPTY and isinstance(self._stated, Statement):
                with np.errstate(all="ignore"):
                    certify_empty(self._stated, self._target)
            elif found.polynomial is None:
                raise Unproved("there is no value polynomial")
            elif self._failure is None:
                return self._certify(problem, found, control.gap)
        except (Unproved, Rejected) as failure:
            self._failure = Unproved(failure)
        return found

    def finished(self, result: Estimate) -> Estimate:
        return self._target.finished(result, self._failure)

    def _try_to_settle(self, setting: Setting) -> Setting:
        try:
            with np.errstate(all="ignore"):
                return self._settle(setting)
        except Unproved as failure:
            self._failure = failure
            return setting

    def _settle(self, setting: Setting) -> Setting:
        """The setting with the exact system as its inner program, on a box that is proved to hold it."""
        problem, stated = setting.problem, self._stated
        size, names, box = problem.size, problem.inner.names, problem.inner.box
        self._box = {names[j]: (box.lo.item(j), box.hi.item(j)) for j in range(size)}
        system, objective = self._system, self._objective = value_system(self._claim, stated, self._box)
        declared = (
            size * (1 + (self._claim == "center"))
            if isinstance(stated, Statement)
            else size + len(stated.maximize)
        )
        goals = {j: widened(box.lo.item(j), box.hi.item(j), _ROOM) for j in range(size, declared)}
        used = {j for row in objective for j in variables_of(row)}
        goals = {j: ends for j, ends in goals.items() if j in used}
        self._enclosure = enclosure = Enclosure(system, self._target.control(), turn=list(goals))
        enclosure.narrow(sharp=declared)
        enclosure.confine(goals)
        enclosure.narrow()
        self._cover = cover = covering_box(system, [] if enclosure.part.empty else [enclosure.part], size)
        bounded = [finite(*ends) for ends in cover]
        if not all(bounded[j] for j in used):
            raise Unproved("no exact bounds were found on the adversary's variables")
        rows = [
            r if all(bounded[j] for j in variables_of(r.polynomial)) else Row({}, EVERYTHING)
            for r in system.rows
        ]
        inner, self._rows = program_of(replace(system, rows=rows))
        inner = replace(
            inner,
            names=(*names[:size], *inner.names[size:]),
            box=interval_of(
                [ends if known else (ZERO, ZERO) for ends, known in zip(cover, bounded, strict=True)]
            ),
        )
        families, self._terms = zip(*families_of(objective, inner.shared), strict=True)
        moves = [
            Witness(np.append(move.point[:declared], inner.box.mid[declared:])) for move in setting.moves
        ]
        return replace(setting, problem=replace(problem, inner=inner, objective=families), moves=moves)

    def _certify(self, problem: MinMax, found: method.ProvedTwoStage, gap: float) -> TwoStage:
        """Raise the polynomial by what the rounded squares leave unproved, and write it down."""
        assert found.polynomial is not None
        system, polynomial, optimum = self._system, found.polynomial, found.optimum
        identities: list[dict[str, Any]] = [{"losses": [{"row": 0}], "multipliers": []}]
        if found.proof is not None:
            identities = Transcript(found.proof, self._rows, self._terms, len(system.rows)).identities()
        checker = Identities(system, self._cover, self._objective, problem.norm)
        polynomial += _shortfall(checker.margin(numbered(polynomial, list(self._box)), identities))
        claim = Verified(
            claim=self._claim, box=self._box, norm=problem.norm, polynomial=format_polynomial(polynomial)
        )
        if (best := optimum.best) is not None:
            upper = method._upper(problem, polynomial, best)
            optimum = method._judged(replace(optimum, upper=upper), gap)
            claim = replace(
                claim, estimate=dict(zip(self._box, best.point.tolist(), strict=False)), upper=upper
            )
        fingerprint = system.fingerprint(self._objective)
        self._target.write(claim, fingerprint, enclosure=self._enclosure.proof, identities=identities)
        return replace(found, optimum=optimum, polynomial=polynomial)


def _shortfall(margin: Number) -> Fraction:
    """A short decimal that makes up for a negative margin."""
    if margin >= 0:
        return Fraction(0)
    lack = Fraction(-int(margin.p), int(margin.q))
    unit = Fraction(10) ** math.floor(math.log10(lack.numerator) - math.log10(lack.denominator))
    return math.ceil(lack / unit) * unit
