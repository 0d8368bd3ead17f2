"""The commands that run an estimator."""

from collections.abc import Callable
from typing import Annotated

import typer

from boundfit.cli.common import Common, leave
from boundfit.cli.pictures import Pair, Picture, Plot
from boundfit.cli.verify import Certificate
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
Of = Annotated[
    list[str] | None,
    typer.Option(metavar="EXPR", help="Also bound this function of the parameters, or `gain`. Repeatable."),
]


def bounds(
    common: Common,
    of: Of = None,
    sequences: Sequences = False,
    plot: Plot = None,
    pair: Pair = None,
    certificate: Certificate = None,
) -> None:
    """Each parameter's range over the feasible set."""
    if sequences and not common.as_json:
        raise InputError("--sequences needs --json")
    problem = common.problem()
    picture = Picture.asked(common, plot, pair, problem.parameters)
    common.check_target(certificate)
    with common.options() as options:
        result = problem.bounds(of=of or (), certificate=certificate, **options)
    common.show(result, problem, sequences=sequences)
    picture.draw(problem, result)
    leave(result)


def _robust(name: str, summary: str) -> Callable[..., None]:
    def command(
        common: Common,
        norm: Norm = "2",
        within: Within = "feasible",
        subject_to: SubjectTo = None,
        method: Method = "auto",
        order: Order = None,
        plot: Plot = None,
        pair: Pair = None,
        certificate: Certificate = None,
    ) -> None:
        problem = common.problem()
        picture = Picture.asked(common, plot, pair, problem.parameters)
        choices = {"norm": norm, "within": within, "subject_to": subject_to or (), "method": method}
        common.check_target(certificate)
        with common.options() as options:
            result = getattr(problem, name)(
                **choices, order=order or None, certificate=certificate, **options
            )
        common.show(result, None if subject_to else problem)
        picture.draw(problem, result)
        leave(result)

    command.__name__, command.__doc__ = name, summary
    return command


center = _robust("center", "The Chebyshev centre of the feasible set.")
fit = _robust("fit", "The estimate with the least worst-case error.")


def solve(
    common: Common,
    method: Method = "auto",
    order: Order = None,
    plot: Plot = None,
    certificate: Certificate = None,
) -> None:
    """A general min-max problem."""
    if plot is not None and method != "two-stage":
        raise InputError("--plot draws the value polynomial, so it needs --method two-stage")
    problem, picture = common.minmax_problem(), Picture.asked(common, plot)
    common.check_target(certificate)
    with common.options() as options:
        result = problem.solve(method=method, order=order or None, certificate=certificate, **options)
    common.show(result)
    picture.draw(problem, result)
    leave(result)


def noise(common: Common) -> None:
    """The least factor on the error bounds that fits."""
    problem = common.problem()
    with common.options() as options:
        result = problem.noise(**options)
    common.finish(result)


def diagnose(common: Common) -> None:
    """Why no model fits, and what to try next."""
    problem = common.problem()
    with common.options() as options:
        result = problem.diagnose(**options)
    common.finish(result)
