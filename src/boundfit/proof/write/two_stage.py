"""The certificate of a two-stage value polynomial.

The adversary's box is proved first, and the first stage then runs on that box and on the checker's own rows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from boundfit.arith.arrays import Ints
from boundfit.estimation.results import Estimate
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.polynomial import format_polynomial
from boundfit.minmax.two_stage import method
from boundfit.minmax.two_stage.box import Setting, share
from boundfit.minmax.two_stage.method import TwoStage
from boundfit.program.program import MinMax, Program
from boundfit.proof.check.checker import check_domain, covering_box, numbered, read_polynomial, value_system
from boundfit.proof.check.claims import Estimator, Verified
from boundfit.proof.check.exact import EVERYTHING, ZERO, Number, Range, finite
from boundfit.proof.check.squares import Identities
from boundfit.proof.check.system import ExactRow, System
from boundfit.proof.check.translation import ExactGame
from boundfit.proof.write.bounds import certify_empty
from boundfit.proof.write.enclosure import Enclosure, widened
from boundfit.proof.write.identities import Transcript
from boundfit.proof.write.programs import batches_of, program_of, variables_of
from boundfit.proof.write.writing import FAILURES, Target, Unproved
from boundfit.search.control import Control
from boundfit.search.outcomes import Status, Witness

_ROOM = 0.005  # the adversary's proved ranges may exceed the solver's by this share of their width
_TIME = 0.3  # the share of a time limit that proving them may take


class CertifiedTwoStage:
    """Stands in for `minmax.two_stage.method.two_stage`, for one run, and writes the certificate."""

    def __init__(self, claim: Estimator, stated: Statement | ExactGame, target: Target) -> None:
        self._claim, self._stated, self._target = claim, stated, target
        self._adversaries: list[_Adversary] = []  # one for each time that the stages were run
        self._failure: Exception | None = None

    def __call__(self, problem: MinMax, control: Control, *, orders: Sequence[int]) -> TwoStage:
        found = method.two_stage(problem, control, orders=orders, settle=self._settle)
        try:
            if found.optimum.status is Status.EMPTY and isinstance(self._stated, Statement):
                with np.errstate(all="ignore"):
                    certify_empty(self._stated, self._target)
            elif found.polynomial is None:
                raise Unproved("there is no value polynomial")
            for adversary in self._adversaries:
                if adversary.setting is found.setting:
                    self._failure = None
                    return self._certify(problem, found, adversary, control.gap)
        except FAILURES as failure:
            self._failure = failure
        return found

    def finished(self, result: Estimate) -> Estimate:
        return self._target.finished(result, self._failure)

    def _settle(self, setting: Setting) -> Setting:
        try:
            with np.errstate(all="ignore"):
                control = share(self._target.control(), _TIME)
                self._adversaries.append(_Adversary(self._claim, self._stated, setting, control))
        except FAILURES as failure:
            self._failure = failure
            return setting
        return self._adversaries[-1].setting

    def _certify(self, problem: MinMax, found: TwoStage, adversary: _Adversary, gap: float) -> TwoStage:
        """Raise the polynomial by what the rounded squares leave unproved, and write it down."""
        assert found.polynomial is not None
        system, box, optimum = adversary.system, adversary.box, found.optimum
        identities: list[dict[str, Any]] = [{"losses": [{"row": 0}], "multipliers": []}]
        if found.proof is not None:
            identities = Transcript(
                found.proof, adversary.rows, adversary.terms, len(system.rows)
            ).identities()
        checker = Identities(system, adversary.cover, adversary.objective, problem.norm)
        polynomial = found.polynomial + _shortfall(
            checker.margin(numbered(found.polynomial, list(box)), identities)
        )
        claim = Verified(
            claim=self._claim, box=box, norm=problem.norm, polynomial=format_polynomial(polynomial)
        )
        read_polynomial(claim.polynomial, box)  # refuses one that is too long for the checker
        if (best := optimum.incumbent) is not None:
            upper = method.upper_at(problem, polynomial, best)
            optimum = replace(optimum, upper=upper).judged(gap)
            estimate = dict(zip(box, best.point.tolist(), strict=False))
            check_domain(self._claim, self._stated, estimate)
            claim = replace(claim, estimate=estimate, upper=upper)
        fingerprint = system.fingerprint(adversary.objective)
        self._target.write(claim, fingerprint, enclosure=adversary.enclosure.proof, identities=identities)
        return replace(found, optimum=optimum, polynomial=polynomial)


class _Adversary:
    """The exact inner system in a box that is proved to hold it, and a setting with it as the program."""

    def __init__(
        self, claim: Estimator, stated: Statement | ExactGame, setting: Setting, control: Control
    ) -> None:
        size, names, box = setting.problem.size, setting.problem.inner.names, setting.problem.inner.box
        self.box = {names[j]: (box.lo.item(j), box.hi.item(j)) for j in range(size)}
        self.system, self.objective = value_system(claim, stated, self.box)
        # The solver's program and the system agree on their leading variables: those that the user declared.
        declared = size + (
            size * (claim == "center") if isinstance(stated, Statement) else len(stated.maximize)
        )
        used = {j for row in self.objective for j in variables_of(row)}
        goals = {
            j: widened(box.lo.item(j), box.hi.item(j), _ROOM) for j in range(size, declared) if j in used
        }
        self.enclosure = enclosure = Enclosure(self.system, control, turn=list(goals))
        enclosure.contract(sharp=declared)
        enclosure.confine(goals)
        enclosure.contract()
        self.cover = covering_box(self.system, [] if enclosure.part.empty else [enclosure.part], size)
        if not all(finite(*self.cover[j]) for j in used):
            raise Unproved("no exact bounds were found on the adversary's variables")
        inner, self.rows = _bounded_program(self.system, self.cover)
        inner = replace(inner, names=(*self.box, *inner.names[size:]))
        batches, self.terms = zip(*batches_of(self.objective, inner.shared), strict=True)
        moves = [Witness(np.append(m.point[:declared], inner.box.mid[declared:])) for m in setting.moves]
        problem = replace(setting.problem, inner=inner, objective=batches)
        self.setting = replace(setting, problem=problem, moves=moves)


def _bounded_program(system: System, cover: list[Range]) -> tuple[Program, list[Ints]]:
    """On that box, without the rows that name an unbounded variable. Such a variable is set to 0."""
    loose = {j for j, ends in enumerate(cover) if not finite(*ends)}
    rows = [
        row if loose.isdisjoint(variables_of(row.polynomial)) else ExactRow({}, EVERYTHING)
        for row in system.rows
    ]
    box = [(ZERO, ZERO) if j in loose else ends for j, ends in enumerate(cover)]
    return program_of(replace(system, rows=rows, box=box))


def _shortfall(margin: Number) -> Fraction:
    """A short decimal that makes up for a negative margin."""
    if margin >= 0:
        return Fraction(0)
    lack = Fraction(-int(margin.p), int(margin.q))
    unit = Fraction(10) ** math.floor(math.log10(lack.numerator) - math.log10(lack.denominator))
    return math.ceil(lack / unit) * unit
