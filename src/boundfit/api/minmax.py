"""A general min-max problem."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any, Unpack

from boundfit.api.problem import File, Orders, Ranges, Texts
from boundfit.estimation import estimators
from boundfit.estimation.formulate.program.game import GAME_KEYS, Game, read_game
from boundfit.estimation.results.answers import Estimate
from boundfit.estimation.run import Options, running
from boundfit.estimation.spec.values import Place, check_keys
from boundfit.proof.check.claims import Verified


def game_of(problem: MinMaxProblem) -> Game:
    """For the pictures. Like `game_from`, it is no part of the public interface."""
    return problem._game


def game_from(content: Mapping[str, Any], place: Place) -> MinMaxProblem:
    """The problem with the keys of a problem file."""
    check_keys(content, GAME_KEYS, place)
    problem = MinMaxProblem.__new__(MinMaxProblem)
    problem._game = read_game(content, place)
    return problem


class MinMaxProblem:
    """The least value over the `minimize` variables of the greatest `objective` over the `maximize` ones.

    `constraints` bind the first, and `inner_constraints` may name both. Without `maximize` this is plain
    global minimisation.

    >>> MinMaxProblem("(x - y)^2", minimize={"x": (-1, 1)}, maximize={"y": (0, 1)})
    <MinMaxProblem: min over x, max over y of (x - y)^2>
    """

    _game: Game

    def __init__(
        self,
        objective: str,
        *,
        minimize: Ranges,
        maximize: Ranges | None = None,
        constraints: Texts = (),
        inner_constraints: Texts = (),
    ) -> None:
        stated = (objective, constraints, inner_constraints, minimize, maximize)
        self._game = read_game(dict(zip(GAME_KEYS, stated, strict=True)), Place())

    def __repr__(self) -> str:
        inner = f", max over {', '.join(self._game.maximize)}" if self._game.maximize else ""
        return f"<MinMaxProblem: min over {', '.join(self._game.minimize)}{inner} of {self._game.span}>"

    def solve(
        self,
        *,
        method: str = "auto",
        order: Orders = None,
        certificate: File = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """The minimisers and bounds on the value. The keywords are those of `Problem.center`."""
        with running(options) as control:
            if certificate is not None:
                from boundfit.proof.write.estimators import certified_estimate

                return certified_estimate(
                    "solve", self._game, control, certificate, method=method, order=order
                )
            return estimators.solve(self._game, control, method=method, order=order)

    def verify(self, certificate: str | os.PathLike[str]) -> Verified:
        """What a certificate proves, checked in exact arithmetic. Raises `RejectedError` if that fails."""
        from boundfit.proof.check.checker import verify

        return verify(certificate, self._game)
