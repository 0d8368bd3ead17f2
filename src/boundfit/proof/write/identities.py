"""The first stage's sums of squares, said as the checker's identities."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.minmax.two_stage.losses import Loss
from boundfit.minmax.two_stage.value import Certificate, ValueProof
from boundfit.moment.relaxation import Multiplier
from boundfit.moment.scaling import Side, without_balls
from boundfit.program.batch import PolynomialBatch

Entry = dict[str, Any]

_BITS = 40  # binary places that are kept, where the largest loss is about 1


class Transcript:
    """Solver and checker number the variables alike: the system's, then the balls' partial sums."""

    def __init__(self, proof: ValueProof, rows: Sequence[Ints], terms: Sequence[Ints], count: int) -> None:
        """`rows` and `terms` number the rows of the constraints and the objective. The system has `count`."""
        self._proof, self._rows, self._terms = proof, list(rows), terms
        self._program = without_balls(proof.problem.inner)
        for ball in proof.problem.inner.balls:
            self._rows.append(count + np.arange(len(ball.variables)))
            count += len(ball.variables)
        self._own: dict[int, int] = {}  # the solver's variable s of each loss, with the checker's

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
                batch, source = (
                    self._program.constraints[condition.constraint].batch,
                    condition.sources.item(row),
                )
                entry["of"] = self._rows[condition.constraint].item(source)
                entry["signs"] = _signed(batch, source, condition.signs[row])
            elif condition.rows.variables.shape[1]:
                variable = condition.rows.variables.item(row, 0)
                entry["of"] = self._own.get(variable, variable)
            if entry["factors"]:
                yield entry


def _signed(batch: PolynomialBatch, row: int, signs: Ints) -> list[list[int]]:
    return [[j, sign] for j, sign in zip(batch.variables[row].tolist(), signs.tolist(), strict=True) if sign]
