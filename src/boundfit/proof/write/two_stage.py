"""The certificate of a two-stage value polynomial.

The adversary's box is proved first, and the first stage then runs on that box and on the checker's own rows.
Its sums of squares are then written as the checker's identities.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.estimation.results.answers import Estimate
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.polynomial import format_polynomial
from boundfit.minmax.two_stage import method
from boundfit.minmax.two_stage.box import Setting
from boundfit.minmax.two_stage.losses import Loss
from boundfit.minmax.two_stage.method import TwoStage
from boundfit.minmax.two_stage.value import Certificate, ValueProof
from boundfit.moment.relaxation import Multiplier
from boundfit.moment.scaling import Side, without_balls
from boundfit.program.batch import PolynomialBatch
from boundfit.program.program import MinMax, Program
from boundfit.proof.check.checker import check_domain, covering_box, numbered, read_polynomial, value_system
from boundfit.proof.check.claims import Estimator, Verified
from boundfit.proof.check.exact import EVERYTHING, ZERO, Number, Range, finite
from boundfit.proof.check.squares import Identities
from boundfit.proof.check.system import ExactRow, System
from boundfit.proof.check.translation import ExactGame
from boundfit.proof.write.bounds import Enclosure, certify_empty, widened
from boundfit.proof.write.programs import batches_of, program_of, variables_of
from boundfit.proof.write.writing import FAILURES, Target, Unproved
from boundfit.search.control import Control, share
from boundfit.search.outcomes import Status, Witness

Entry = dict[str, Any]

# Binary places kept in the multipliers, for losses scaled to about 1. Fewer make a shorter file and a higher
# polynomial.
_BITS = 40
# More room makes the box easier to prove, and more time makes success likelier. Both weaken the polynomial.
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
        identities: list[Entry] = [{"losses": [{"row": 0}], "multipliers": []}]
        if found.proof is not None:
            transcript = Transcript(found.proof, adversary.rows, adversary.terms, len(system.rows))
            identities = transcript.identities()
        checker = Identities(system, adversary.cover, adversary.objective, problem.norm)
        margin = checker.margin(numbered(found.polynomial, list(box)), identities)
        polynomial = found.polynomial + _shortfall(margin)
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
        further = size * (claim == "center") if isinstance(stated, Statement) else len(stated.maximize)
        declared = size + further
        used = {j for row in self.objective for j in variables_of(row)}
        goals = {
            j: widened(box.lo.item(j), box.hi.item(j), _ROOM) for j in range(size, declared) if j in used
        }
        self.enclosure = enclosure = Enclosure(self.system, control)
        enclosure.turn(list(goals))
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
    """Return the program on `cover` without the rows that use an unbounded variable, which is fixed at 0."""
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


class Transcript:
    """Writes the solver's sums of squares as the checker's identities.

    Solver and checker number the variables alike: the system's first, then the balls' partial sums.
    """

    def __init__(self, proof: ValueProof, rows: Sequence[Ints], terms: Sequence[Ints], count: int) -> None:
        """`rows` and `terms` give the checker's numbers of the constraints' rows and the objective's rows.

        `count` is the number of rows in the system.
        """
        self._proof, self._rows, self._terms = proof, list(rows), terms
        self._program = without_balls(proof.problem.inner)
        for ball in proof.problem.inner.balls:
            self._rows.append(count + np.arange(len(ball.variables)))
            count += len(ball.variables)
        self._own: dict[int, int] = {}  # maps the solver's extra variable s of each loss to the checker's

    def identities(self) -> list[Entry]:
        parts = [(self._losses(each), self._multipliers(each)) for each in self._proof.certificates]
        if self._proof.problem.norm == math.inf:
            return [{"losses": [loss], "multipliers": terms} for losses, terms in parts for loss in losses]
        losses, multipliers = ([entry for part in parts for entry in part[side]] for side in (0, 1))
        return [{"losses": losses, "multipliers": multipliers}]

    def _losses(self, certificate: Certificate) -> list[Entry]:
        return [self._loss(loss, row) for loss in certificate.losses for row in range(len(loss.rows))]

    def _loss(self, loss: Loss, row: int) -> Entry:
        problem, source = self._proof.problem, loss.sources.item(row)
        number = self._terms[loss.batch].item(source)
        signs = _signed(problem.objective[loss.batch], source, loss.signs[row])
        if problem.norm is not None and problem.norm != math.inf:
            new = [j for j in loss.rows.variables[row].tolist() if j >= self._program.size]
            for variable in [*(j for j, _ in signs[:1]), *new]:
                self._own[variable] = self._program.size + number
        return {"row": number, "signs": signs, "direction": loss.direction}

    def _multipliers(self, certificate: Certificate) -> list[Entry]:
        squares = [(multiplier, each.transpose(0, 2, 1)) for multiplier, each in certificate.squares]
        equalities = [(multiplier, each[:, None, :]) for multiplier, each in certificate.equalities]
        return [entry for pair in (*squares, *equalities) for entry in self._entries(*pair)]

    def _entries(self, multiplier: Multiplier, factors: Floats) -> Iterator[Entry]:
        condition, proof = multiplier.condition, self._proof
        exponent = -proof.game.shift * proof.power - _BITS * (2 if multiplier.square else 1)
        for row, lines in enumerate(np.rint(np.ldexp(factors, _BITS))):
            variables = [self._own.get(j, j) for j in multiplier.variables[row].tolist()]
            entry: Entry = {
                "side": condition.side.value,
                "exponent": exponent + condition.powers.item(row),
                "basis": [[variables[position] for position in word] for word in multiplier.basis],
                "factors": [
                    [int(x) if abs(x) < 2**53 else x for x in line] for line in lines.tolist() if any(line)
                ],
            }
            if condition.side != Side.BOX:
                batch = self._program.constraints[condition.constraint].batch
                source = condition.sources.item(row)
                entry["of"] = self._rows[condition.constraint].item(source)
                entry["signs"] = _signed(batch, source, condition.signs[row])
            elif condition.rows.variables.shape[1]:
                variable = condition.rows.variables.item(row, 0)
                entry["of"] = self._own.get(variable, variable)
            if entry["factors"]:
                yield entry


def _signed(batch: PolynomialBatch, row: int, signs: Ints) -> list[list[int]]:
    return [[j, sign] for j, sign in zip(batch.variables[row].tolist(), signs.tolist(), strict=True) if sign]
