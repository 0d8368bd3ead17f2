"""Min-max problems with both bounds: chooses the oracle that fits the problem's structure."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.contractors.propagation import contract_box
from boundfit.minmax.domain import solve_within_domain
from boundfit.minmax.enclosing_ball import enclosing_ball
from boundfit.minmax.exchange import exchange
from boundfit.minmax.minimize import any_point
from boundfit.minmax.oracles.farthest import Farthest
from boundfit.minmax.oracles.fit import WorstNoise, sample_constraints
from boundfit.minmax.oracles.parts import split_noise
from boundfit.minmax.oracles.residuals import NoNoiseError
from boundfit.minmax.oracles.scenarios import Scenarios
from boundfit.program.definitions import Completion, Promotion, dependent_constraints
from boundfit.program.monomials import Monomials
from boundfit.program.program import Distance, MinMax, Program
from boundfit.program.reshape import insert_variables, rearranged, with_box
from boundfit.search.control import Control
from boundfit.search.outcomes import Optimum, Status, Witness
from boundfit.search.ranges import Ends
from boundfit.search.root import Root

# Boxes for the check that no inner set is empty. More settle more problems, and take longer.
_FIRST_BOXES = 150  # before the search
_MOST_BOXES = 10_000  # after the search
_EMPTY = Optimum(Status.EMPTY, math.inf, math.inf, None)
_UNKNOWN = Optimum(Status.LIMIT, -math.inf, math.inf, None)


def solve_minmax(
    problem: MinMax, control: Control, *, all_minimizers: bool = False, flat: bool | None = None
) -> Optimum:
    """Proved bounds on the least worst case, and a decision that meets the upper one.

    `flat` says whether a game's worst case is the same at many decisions. If True, the game is solved with
    decision rules. If False, `PlateauError` may be raised when the worst case turns out to be flat. If None,
    fixed moves are used regardless.
    """
    return solve_within_domain(
        problem,
        control,
        lambda relaxed: _solve(relaxed, control, all_minimizers, flat),
        lambda point: worst_case(problem, point.point[: problem.size], control).upper,
    )


def worst_case(problem: MinMax, decision: Floats, control: Control) -> Optimum:
    """Bounds on the worst case at a decision that lies in the problem's domain."""
    box = Interval.of(decision).copy()
    outer, inner = Program(problem.outer.names[: problem.size], box), with_box(problem.inner, box)
    return _solve(replace(problem, outer=outer, inner=inner, domain=()), control, False)


def _solve(problem: MinMax, control: Control, all_minimizers: bool, flat: bool | None = None) -> Optimum:
    if isinstance(problem.kind, Distance):
        root, decision = Root.of(PresolvedProgram(problem.inner)), slice(problem.size)
        root.node.lo[decision] = root.node.hi[decision] = root.box.mid[decision]  # no row of the set uses it
        return solve_centre(problem.outer, Ends(root, problem.kind.targets.tolist()), problem.kind.p, control)
    promotion = Promotion.of(problem)
    with np.errstate(all="ignore"):
        if flat or promotion.problem.inner_uses_decision:
            return _decision_dependent(problem, control, all_minimizers, bool(flat))
        solve = partial(_game, detects_plateau=flat is False) if problem.norm is None else _fit
        found = solve(promotion.problem, promotion.completion, control, all_minimizers)
        return _without(promotion.added, found)


def solve_centre(outer: Program | None, ends: Ends, p: float, control: Control) -> Optimum:
    """The Chebyshev centre of a set, in the variables of its `ends`, within `outer` or else the set."""
    oracle = Farthest(ends, p)
    status = oracle.prepare(control)
    if status is Status.EMPTY:
        return _EMPTY
    if ends.direction is not None:
        return Optimum(status, math.inf, math.inf, None, direction=ends.direction[ends.variables])
    if not oracle.ready:
        return Optimum(Status.LIMIT, 0.0, math.inf, None, rounding=ends.rounding)
    presolved = ends.root.presolved
    plain = outer is None or (not outer.constraints and _holds(outer.box, ends.outer))
    if p == 2 and plain and presolved.linear and presolved.shared == len(ends.variables) > 2:
        ball = enclosing_ball(ends, control)
        if ball is not None and (ball.status is Status.SOLVED or ball.lower > 1e6 * oracle.floor):
            return ball
    found = exchange(outer or with_box(presolved.program, ends.outer), len(ends.variables), oracle, control)
    if found.floor and not oracle.may_be_point:  # the radius is not 0, so only rounding ended the search
        rounding = found.rounding or found.status is Status.SOLVED
        found = replace(found, floor=0.0, rounding=rounding).judged(control.gap)
    return replace(found, rounding=found.rounding or ends.rounding)


def _holds(box: Interval, part: Interval) -> bool:
    return box.shape == part.shape and bool((box.contains(part.lo) & box.contains(part.hi)).all())


def _fit(problem: MinMax, completion: Completion, control: Control, all_minimizers: bool) -> Optimum:
    assert problem.norm is not None
    inner = problem.inner
    if inner.constraints or inner.balls:
        box = contract_box(inner)
        if box is None:
            return _empty_throughout(problem, control)
        inner = replace(inner, box=box if inner.outliers is None else box.intersect(inner.box))
    monomials = Monomials(problem.objective, problem.size)
    parts = split_noise(problem.objective, inner, monomials, problem.norm, control)
    samples = sample_constraints(problem.outer, monomials)
    oracle = WorstNoise(monomials, parts, problem.norm, completion, samples)
    try:
        return exchange(problem.outer, problem.size, oracle, control, all_minimizers=all_minimizers)
    except NoNoiseError as error:
        return _empty_throughout(problem, control) if error.proved else replace(_UNKNOWN, lower=0.0)


def _game(
    problem: MinMax, completion: Completion, control: Control, all_minimizers: bool, detects_plateau: bool
) -> Optimum:
    size, inner = problem.size, problem.inner
    if inner.shared == size:  # the adversary has no variable, so one that is always 0 stands in
        inner = insert_variables(inner, Interval.of(np.zeros(1)))
    inner = rearranged(inner, inner.names[size:], np.arange(size, inner.size))
    first = any_point(inner, control)
    if first.status is Status.EMPTY:
        return _empty_throughout(problem, control)
    if first.incumbent is None:
        return _UNKNOWN
    oracle = Scenarios(problem, inner, first.incumbent.point, completion, control)
    oracle.detects_plateau = (
        detects_plateau and not (problem.domain or inner.constraints) and bool(problem.outer.box.finite.all())
    )
    return exchange(problem.outer, size, oracle, control, all_minimizers=all_minimizers)


def _decision_dependent(problem: MinMax, control: Control, all_minimizers: bool, flat: bool) -> Optimum:
    """Solve a problem whose inner program depends on the decision.

    The bounds hold over the decisions whose inner set is not empty. The status is `solved` only if those are
    shown to be all the allowed decisions.
    """
    from boundfit.minmax.dependent.cover import Cover
    from boundfit.minmax.dependent.fit import DependentFit
    from boundfit.minmax.dependent.inner import Fixed
    from boundfit.minmax.dependent.oracle import DependentGame

    size, root = problem.size, Root.of(PresolvedProgram(problem.outer))
    allowed = any_point(problem.outer, control) if control.overdue or root.enclose(control) else _EMPTY
    if allowed.incumbent is None:
        return _EMPTY if allowed.status is Status.EMPTY else _UNKNOWN
    decision = allowed.incumbent.point[:size]
    fixed = Fixed.of(problem, decision)
    first = fixed.worst(0.0, control, any_case=True)
    if first.incumbent is None:
        refuted = first.status is Status.EMPTY and (
            problem.norm is None or not dependent_constraints(problem)
        )
        return replace(_EMPTY, empty_at=decision) if refuted else _UNKNOWN
    outer, box, move = with_box(problem.outer, root.box), root.box[:size], fixed.full(first.incumbent.point)
    oracle: DependentGame | DependentFit
    if problem.norm is None:
        oracle = DependentGame(problem, box, move)
        oracle.rules.follows_peaks = flat
        oracle.probe(decision, 0.0, control)
        cover = Cover(oracle, outer)
        cover.advance(_FIRST_BOXES, control)
        is_covered = partial(cover.advance, _MOST_BOXES, control)
    else:
        oracle = DependentFit(problem, box, move, control)
        is_covered = partial(oracle.is_covered, box)
    found = _UNKNOWN
    if oracle.empty_at is None:
        found = exchange(outer, size, oracle, control, all_minimizers=all_minimizers)
    if not is_covered() and found.status is Status.SOLVED:
        found = replace(found, status=Status.LIMIT)
    return found if oracle.empty_at is None else replace(_EMPTY, empty_at=oracle.empty_at)


def _empty_throughout(problem: MinMax, control: Control) -> Optimum:
    """Return the outcome for an inner set that is empty at every decision, with an allowed one to show."""
    allowed = any_point(problem.outer, control).incumbent
    where = None if allowed is None else allowed.point[: problem.size]
    return replace(_EMPTY, empty_at=where)


def _without(added: Ints, optimum: Optimum) -> Optimum:
    """The outcome in the variables of the outer program as it was given."""

    def shorter(values: Floats | None) -> Floats | None:
        return None if values is None else np.delete(values, added)

    def witness(found: Witness) -> Witness:
        return replace(found, point=np.delete(found.point, added))

    return replace(
        optimum,
        incumbent=optimum.incumbent and witness(optimum.incumbent),
        minimizers=tuple(map(witness, optimum.minimizers)),
        direction=shorter(optimum.direction),
        empty_at=shorter(optimum.empty_at),
    )
