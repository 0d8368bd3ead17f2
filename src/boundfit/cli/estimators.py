"""The commands that run an estimator."""

from typing import Annotated

import typer

from boundfit.cli.common import Common
from boundfit.errors import InputError

Norm = Annotated[str, typer.Option(metavar="P", help="A positive integer, or inf.")]
Within = Annotated[str, typer.Option(metavar="feasible|prior|anywhere", help="Where the estimate must lie.")]
SubjectTo = Annotated[
    list[str] | None, typer.Option(metavar="EXPR", help="A constraint on the estimate only. Repeatable.")
]
Method = Annotated[
    str, typer.Option(metavar="auto|two-stage", help="auto closes the gap; two-stage is the paper's method.")
]
Order = Annotated[
    list[int] | None,
    typer.Option(metavar="K", help="For two-stage: a value polynomial of degree 2K. Repeat to try several."),
]
Sequences = Annotated[
    bool, typer.Option("--sequences", help="With --json: add the noise sequences of the feasible points.")
]


def bounds(common: Common, sequences: Sequences = False) -> None:
    """Each parameter's range over the feasible set."""
    if sequences and not common.as_json:
        raise InputError("--sequences needs --json")
    problem = common.problem()
    with common.options() as options:
        result = problem.bounds(**options)
    common.finish(result, sequences=sequences)


def center(
    common: Common,
    norm: Norm = "2",
    within: Within = "feasible",
    subject_to: SubjectTo = None,
    method: Method = "auto",
    order: Order = None,
) -> None:
    """The Chebyshev centre of the feasible set."""
    problem = common.problem()
    with common.options() as options:
        result = problem.center(
            norm=norm,
            within=within,
            subject_to=subject_to or (),
            method=method,
            order=order or None,
            **options,
        )
    common.finish(result, f"worst-case distance ({norm}-norm)")


def fit(
    common: Common,
    norm: Norm = "2",
    within: Within = "feasible",
    subject_to: SubjectTo = None,
    method: Method = "auto",
    order: Order = None,
) -> None:
    """The estimate with the least worst-case error."""
    problem = common.problem()
    with common.options() as options:
        result = problem.fit(
            norm=norm,
            within=within,
            subject_to=subject_to or (),
            method=method,
            order=order or None,
            **options,
        )
    common.finish(result, f"worst-case regression error ({norm}-norm)")


def solve(common: Common, method: Method = "auto", order: Order = None) -> None:
    """A general min-max problem."""
    problem = common.minmax_problem()
    with common.options() as options:
        result = problem.solve(method=method, order=order or None, **options)
    common.finish(result, "objective")


def noise(common: Common) -> None:
    """The least factor on the error bounds that fits."""
    problem = common.problem()
    with common.options() as options:
        result = problem.noise(**options)
    common.finish(result, "factor on the error bounds")
