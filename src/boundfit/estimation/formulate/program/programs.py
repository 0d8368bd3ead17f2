"""The program that each estimator states, after section II of Cerone, Lasserre, Piga and Regruto."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from boundfit.arith.interval import Interval
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.errors import DenominatorError, InputError
from boundfit.estimation.formulate.program.assembly import Assembly, assemble
from boundfit.estimation.formulate.program.domains import (
    at_least,
    follows,
    learnt_ranges,
    prove_denominators,
    root_conditions,
    unproved_quotients,
)
from boundfit.estimation.formulate.program.scope import Condition, Scope
from boundfit.estimation.formulate.program.translation import FACTOR, Translation
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.lifting import Lifting
from boundfit.expr.polynomial import Polynomial, Symbol
from boundfit.expr.syntax import Relation, Stable
from boundfit.program.batch import PolynomialBatch
from boundfit.program.program import Constraint, Distance, MinMax, Program, RowNorm
from boundfit.search.control import Control

WITHIN = ("feasible", "prior", "anywhere")
"""The sets that an estimate can be asked to lie in."""
_DENOMINATOR_SECONDS = 5.0  # time allowed in `close` for proving that no denominator is zero

Restrictions = Sequence[Relation | Stable]


@dataclass(frozen=True, eq=False)
class Formulation:
    """The feasible set as a program, with where the statement's parts went."""

    assembly: Assembly
    equations: tuple[Condition, ...]
    scope: Scope

    @property
    def lifting(self) -> Lifting:
        return self.scope.lifting

    @property
    def program(self) -> Program:
        """Its first variables are the parameters."""
        return self.assembly.program


def formulate(
    statement: Statement, control: Control, *, scaled: bool = False, centred: bool = True
) -> Formulation:
    """Build the feasible set, which is the paper's set D.

    With `scaled`, the variable after the parameters scales all error bounds. See `assemble` for `centred`.
    """
    translation = Translation(statement.within_stable_box(), scaled=scaled)
    model, constraints = translation.model(), translation.constraints(statement.constraints)
    names = [*statement.parameters, *([FACTOR] if scaled else [])]
    assembly = close(translation.scope, names, model, constraints, control, centred=centred)
    return Formulation(assembly, tuple(model), translation.scope)


def allowed_estimates(
    statement: Statement, control: Control, *, within: str, subject_to: Restrictions, centred: bool
) -> Program | None:
    """The set M in which a centre must lie; None if that is the feasible set itself."""
    if within == "feasible" and not subject_to:
        return None
    translation = Translation(statement, anywhere=within == "anywhere")
    model, constraints = _allowed(translation, within, subject_to)
    return close(
        translation.scope, list(statement.parameters), model, constraints, control, centred=centred
    ).program


def center_problem(
    statement: Statement,
    control: Control,
    *,
    norm: float,
    within: str,
    subject_to: Restrictions = (),
    centred: bool = False,
) -> MinMax:
    """The conditional Chebyshev centre: the least worst-case distance to a feasible point."""
    feasible = formulate(statement, control, centred=centred).program
    outer = (
        allowed_estimates(statement, control, within=within, subject_to=subject_to, centred=centred)
        or feasible
    )
    size, far, near = len(statement.parameters), Symbol("feasible"), Symbol("decision")
    distance = Polynomial.variable(far) - Polynomial.variable(near)
    objective = tuple(PolynomialBatch.build(distance, {near: i, far: size + i}) for i in range(size))
    inner = _behind(outer.names[:size], outer.box[:size], feasible)
    return MinMax(outer, inner, size, objective, Distance(norm, size + np.arange(size)))


def fit_problem(
    statement: Statement,
    control: Control,
    *,
    norm: float,
    within: str,
    subject_to: Restrictions = (),
    centred: bool = False,
) -> MinMax:
    """The robust projection estimate: the least worst-case norm of the regression error."""
    translation = Translation(statement, anywhere=within == "anywhere")
    scope, errors = translation.scope, translation.regression_errors()
    used = scope.lifting.dependencies(error.polynomial for error in errors)
    if statement.outliers and (noisy := [name for name in statement.noise if name in used]):
        raise InputError(
            f"with outliers, '{noisy[0]}' on the right side of the model may take any value, so every "
            "estimate has an infinite worst case. Use `center`, or mark the outliers as missing values"
        )
    model, constraints = _allowed(translation, within, subject_to)
    inner = translation.constraints(item for item in statement.constraints if not translation.is_prior(item))
    if within != "feasible" and any(
        scope.unknowns(c.polynomial) & statement.parameters.keys() for c in inner
    ):
        constraints = [*constraints, *inner]  # an estimate that allows no noise has no worst case
    problem = minmax_problem(
        scope,
        list(statement.parameters),
        [],
        constraints,
        inner,
        errors,
        control,
        model=model,
        centred=centred,
    )
    return replace(problem, kind=RowNorm(norm))


PROBLEMS = {"center": center_problem, "fit": fit_problem}


def with_centred_sets(
    problem: MinMax, statement: Statement, control: Control, *, within: str, subject_to: Restrictions
) -> MinMax:
    """A centre or a fit in the user's variables, with the sets in which its points must be checked again.

    Only exact equations need that, since the tolerance of a row with noise does not grow with an offset.
    """

    def if_needed(program: Program) -> Program | None:
        is_centred = any(each.link for each in program.constraints)
        return program if is_centred and PresolvedProgram(program).in_exact_rows.any() else None

    outer = allowed_estimates(statement, control, within=within, subject_to=subject_to, centred=True)
    used = outer is None or isinstance(problem.kind, Distance)
    feasible = if_needed(formulate(statement, control).program) if used else None
    return replace(
        problem, centred_outer=feasible if outer is None else if_needed(outer), centred_targets=feasible
    )


def minmax_problem(
    scope: Scope,
    decision: Sequence[str],
    adversary: Sequence[str],
    constraints: Sequence[Condition],
    inner: Sequence[Condition],
    objective: Sequence[Condition],
    control: Control,
    *,
    model: Sequence[Condition] = (),
    centred: bool = False,
) -> MinMax:
    """Build the paper's problem P1. The decision obeys `model` and `constraints`, and the adversary `inner`.

    If the argument of a root in the objective depends on the decision, the decision must keep it in the
    root's domain for every choice of the adversary.
    """
    users, ours = [*inner, *objective], set(decision)
    own = [root for root in root_conditions(scope, users) if scope.unknowns(root.polynomial) <= ours]
    theirs = [root for root in root_conditions(scope, inner) if not scope.unknowns(root.polynomial) <= ours]
    domain = [at_least(scope, root) for root in own]
    for root in root_conditions(scope, objective):
        if not (names := scope.unknowns(root.polynomial)) & ours:
            theirs.append(root)
        elif not names <= ours:
            stated = [*inner, *(at_least(scope, each) for each in theirs)]
            domain += [] if follows(scope, wanted := at_least(scope, root), stated) else [wanted]
    theirs = [replace(root, label=at_least(scope, root).label) for root in theirs]
    constraints, inner = [*constraints, *own], [*inner, *theirs]
    outer = close(scope, decision, model, constraints, control, centred=centred).program
    try:
        prove_denominators(scope, users, control, constraints=[*constraints, *inner], model=model)
    except DenominatorError:
        # A denominator in the decision alone only excludes the decisions at which it is zero. If the
        # adversary can make one zero, there is no worst case.
        if any(scope.unknowns(each.arguments[-1]) - ours for each in unproved_quotients(scope, users)):
            raise
    if constraints or model:
        domain += learnt_ranges(scope, users, inner)
    assembly = assemble(scope, [*decision, *adversary], inner, [*objective, *domain])
    batches = assembly.batches
    rows = tuple(Constraint(batches[c], c.range.broadcast((c.rows,)), c.label) for c in domain)
    return MinMax(outer, assembly.program, len(decision), tuple(batches[c] for c in objective), domain=rows)


def _allowed(
    translation: Translation, within: str, subject_to: Restrictions
) -> tuple[list[Condition], list[Condition]]:
    """The model's conditions and the constraints on an estimate."""
    stated = translation.statement.constraints
    if within == "feasible":
        return translation.model(), translation.constraints([*stated, *subject_to])
    prior = [item for item in stated if within == "prior" and translation.is_prior(item)]
    return [], translation.constraints([*prior, *subject_to])


def close(
    scope: Scope,
    names: Sequence[str],
    model: Sequence[Condition],
    constraints: Sequence[Condition],
    control: Control,
    *,
    objective: Sequence[Condition] = (),
    centred: bool = False,
) -> Assembly:
    """Build the program of the conditions, adding what keeps each function's argument in its domain.

    Points at which a denominator is zero fail the feasibility check, and the bounds hold for them too. A
    proof that there are no such points only gives the quotient a finite box, so it gets little time.
    """
    users = [*model, *constraints, *objective]
    roots = root_conditions(scope, users)
    with suppress(DenominatorError):
        brief = replace(control, deadline=min(control.deadline, time.monotonic() + _DENOMINATOR_SECONDS))
        prove_denominators(scope, users, brief, constraints=constraints, model=model)
    return assemble(scope, names, [*model, *constraints, *roots], objective, centred=centred)


def _behind(names: Sequence[str], box: Interval, program: Program) -> Program:
    """Return the program with new first variables inserted, which its constraints do not use."""
    count, outliers = len(names), program.outliers
    moved = np.arange(count, count + program.size, dtype=np.int64)
    if outliers is not None:
        outliers = replace(
            outliers, groups=np.concatenate([np.full(count, -1, dtype=np.int64), outliers.groups])
        )
    return Program(
        (*names, *(f"{name}'" for name in program.names)),
        Interval.concatenate([box, program.box]),
        tuple(each.renumber(moved) for each in program.constraints),
        tuple(replace(ball, variables=ball.variables + count) for ball in program.balls),
        outliers,
        program.unmeasured + count,
    )
