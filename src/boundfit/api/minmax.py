"""A general min-max problem."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any, Unpack

from boundfit.api.docstrings import documented
from boundfit.api.problem import File, Orders, Problem, Ranges, Texts
from boundfit.api.resuming import refuse_resume
from boundfit.estimation.formulate.program.game import GAME_KEYS, Game, read_game
from boundfit.estimation.games import solving
from boundfit.estimation.results.answers import Estimate
from boundfit.estimation.run import Options, running
from boundfit.estimation.spec.values import Place, check_keys
from boundfit.proof.check.claims import Verified


def game_of(problem: MinMaxProblem) -> Game:
    """The problem as it was read, for `plot`. Like `game_from`, this is no part of the public interface."""
    return problem._game


def game_from(content: Mapping[str, Any], place: Place) -> MinMaxProblem:
    """The problem with the keys of a problem file."""
    check_keys(content, GAME_KEYS, place)
    problem = MinMaxProblem.__new__(MinMaxProblem)
    problem._game = read_game(content, place)
    return problem


class MinMaxProblem:
    """The least value over the `minimize` variables of the greatest `objective` over the `maximize` ones.

    Parameters
    ----------
    objective : str
        An expression in the variables.
    minimize : dict or list of str
        The variables to choose, each with its range (low, high). None sets no limit.
    maximize : dict or list of str, optional
        The variables that take their worst values. Without them, this is plain global minimisation.
    constraints : str or list of str
        Constraints on the `minimize` variables.
    inner_constraints : str or list of str
        Constraints on the `maximize` variables, which may also name the others.

    Examples
    --------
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

    @documented(Problem.center)
    def solve(
        self,
        *,
        method: str = "auto",
        order: Orders = None,
        certificate: File = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """The global minimisers, and proved bounds on the optimal value."""
        refuse_resume(options.get("resume"), "solve")
        with running(options) as control:
            if certificate is not None:
                from boundfit.proof.write.estimators import certified_estimate

                return certified_estimate(
                    "solve", self._game, control, certificate, method=method, order=order
                )
            return solving.solve(self._game, control, method=method, order=order)

    @documented(Problem.verify)
    def verify(self, certificate: str | os.PathLike[str]) -> Verified:
        """What a certificate proves, checked in exact arithmetic. Raises `RejectedError` if that fails."""
        from boundfit.proof.check.checker import verify

        return verify(certificate, self._game)
