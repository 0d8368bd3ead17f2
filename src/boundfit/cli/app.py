"""Most commands, and the list of all. `init` and `scan` are in `modelling`, and `watch` in `watching`."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, cast

import typer
from typer.core import TyperGroup

import boundfit
from boundfit.cli import modelling
from boundfit.cli.common import (
    Common,
    Data,
    On,
    RefusedResume,
    Rows,
    check_target,
    complain,
    leave,
    option,
    read_rows,
    refuse_resume,
    refusing_bad_input,
    with_common_options,
)
from boundfit.cli.flags import html_with_flags, learn_options
from boundfit.cli.pictures import Pair, Picture, Plot
from boundfit.cli.watching import watch
from boundfit.errors import InputError

Norm = Annotated[str, option("P", "A positive integer, or inf.")]
Within = Annotated[str, option("feasible|prior|anywhere", "Where the estimate must lie.")]
SubjectTo = Annotated[list[str] | None, option("EXPR", "A constraint on the estimate only. Repeatable.")]
Method = Annotated[str, option("auto|two-stage", "auto closes the gap; two-stage is the paper's method.")]
Order = Annotated[
    list[int] | None, option("K", "For two-stage: a value polynomial of degree 2K. Repeat to try several.")
]
Sequences = Annotated[
    bool, typer.Option("--sequences", help="With --json: add the noise sequences of the feasible points.")
]
Of = Annotated[
    list[str] | None, option("EXPR", "Also bound this function of the parameters, or `gain`. Repeatable.")
]
Initial = Annotated[
    list[str] | None, option("[NAME=]VALUE", "The signals before the first row: 0 for a system at rest.")
]
Output = Annotated[str | None, option("NAME", "Which output, if the model has several. Default: each.")]
Horizon = Annotated[int | None, option("K", "Start each row from the outputs recorded K rows earlier.")]
WarmUp = Annotated[int | None, option("N", "Estimate the initial state from the first N rows.")]
Page = Annotated[Path, option("FILE", "The page to write.", "--out", "-o")]
Certificate = Annotated[
    Path | None, option("FILE", "Save an exact proof of the answer, for `boundfit verify`.")
]

REJECTED = 1
"""The exit status for a certificate whose claim does not follow."""
_MODE = "one-step|simulation"
_CENTRE_SHARE = 0.75  # without --estimate, `validate` may spend this share of its time limit on the centre

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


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
    picture = Picture(common, plot, pair, problem.parameters)
    common.check_target(certificate)
    with common.options(picture.left_over if pair else 1.0) as options:
        result = problem.bounds(of=of or (), certificate=certificate, resume=common.resume, **options)
    common.show(result, problem, sequences=sequences)
    picture.draw(problem, result)
    leave(result)


def _robust(name: str, summary: str) -> Callable[..., None]:
    """The command `center` or `fit`, which take the same options."""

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
        picture = Picture(common, plot, pair, problem.parameters)
        choices = {"norm": norm, "within": within, "subject_to": subject_to or (), "method": method}
        common.check_target(certificate)
        estimator = getattr(problem, name)
        with common.options(picture.left_over) as options:
            result = estimator(
                **choices, order=order or None, certificate=certificate, resume=common.resume, **options
            )
        common.show(result, None if subject_to else problem)
        picture.draw(problem, result)
        leave(result)

    command.__name__, command.__doc__ = name, summary
    return command


def nominal(common: Common, plot: Plot = None, pair: Pair = None) -> None:
    """The feasible model that simulates best."""
    problem = common.problem()
    picture = Picture(common, plot, pair, problem.parameters)
    with common.options(picture.left_over) as options:
        result = problem.nominal(resume=common.resume, **options)
    common.show(result, problem)
    picture.draw(problem, result)
    leave(result)


def solve(
    common: Common,
    method: Method = "auto",
    order: Order = None,
    plot: Plot = None,
    certificate: Certificate = None,
    resume: RefusedResume = None,
) -> None:
    """A general min-max problem."""
    refuse_resume(resume, "solve")
    if plot is not None and method != "two-stage":
        raise InputError("--plot draws the value polynomial, so it needs --method two-stage")
    problem, picture = common.minmax_problem(), Picture(common, plot)
    common.check_target(certificate)
    with common.options(picture.left_over) as options:
        result = problem.solve(method=method, order=order or None, certificate=certificate, **options)
    common.show(result)
    picture.draw(problem, result)
    leave(result)


def _plain(name: str, summary: str) -> Callable[..., None]:
    """The command `noise` or `diagnose`, which have no options of their own."""

    def command(common: Common, resume: RefusedResume = None) -> None:
        refuse_resume(resume, name)
        problem = common.problem()
        with common.options() as options:
            result = getattr(problem, name)(**options)
        common.show(result)
        leave(result)

    command.__name__, command.__doc__ = name, summary
    return command


def _value(text: str, flag: str) -> float | list[float]:
    try:
        ends = [float(end) for end in text.split(":")]
    except ValueError:
        raise InputError(f"{flag}: expected a number, or LOW:HIGH, not '{text}'") from None
    return ends[0] if len(ends) == 1 else ends


def _read_values(texts: list[str] | None, flag: str) -> Any:
    """One number or range, or a dict of them.

    >>> _read_values(["y=-1:1, u=0"], "--initial"), _read_values(["0"], "--initial")
    ({'y': [-1.0, 1.0], 'u': 0.0}, 0.0)
    """
    pairs = [part.rpartition("=") for text in texts or () for part in text.split(",")]
    values = {name.strip(): _value(value, flag) for name, _, value in pairs}
    if len(values) < len(pairs) or ("" in values and len(values) > 1):
        raise InputError(f"{flag}: give each value once, as NAME=VALUE")
    return values.get("", values or None)


def _read_point(text: str | None, flag: str) -> Any:
    """The values in a text such as "a=1,b=2", or else the saved result in the file of that name."""
    if text is None:
        return None
    values = "=" in text and not Path(text[:200]).is_file()
    return _read_values([text], flag) if values else boundfit.load_result(text)


def _choices(rows: str | None, initial: list[str] | None, output: str | None) -> dict[str, Any]:
    return {"rows": read_rows(rows), "initial": _read_values(initial, "--initial"), "output": output}


def predict(
    common: Common,
    on: On = None,
    rows: Rows = None,
    mode: Annotated[str | None, option(_MODE, "Default: one-step if the new data allow it.")] = None,
    initial: Initial = None,
    output: Output = None,
    horizon: Horizon = None,
    warm_up: WarmUp = None,
    plot: Plot = None,
) -> None:
    """Bounds on the true output at each row of new data."""
    problem, picture = common.problem(), Picture(common, plot)
    check_target(common.save, on or ())
    with common.options() as options:
        choices = _choices(rows, initial, output)
        result = problem.predict(
            on or None,
            mode=mode,
            horizon=horizon,
            warm_up=warm_up,
            resume=common.resume,
            **choices,
            **options,
        )
    common.show(result, problem)
    picture.draw(problem, result)
    leave(result)


def validate(
    common: Common,
    on: On = None,
    rows: Rows = None,
    estimate: Annotated[
        str | None, option("FILE|NAME=VALUE,...", "A saved estimate, or values. Default: the centre.")
    ] = None,
    mode: Annotated[str, option(_MODE, "How to predict.")] = "simulation",
    initial: Initial = None,
    output: Output = None,
    horizon: Horizon = None,
    warm_up: WarmUp = None,
    plot: Plot = None,
) -> None:
    """One estimate's errors on a second record."""
    problem, picture, choices = common.problem(), Picture(common, plot), _choices(rows, initial, output)
    check_target(common.save, on or ())
    point = _read_point(estimate, "--estimate")
    if estimate is None:
        with common.options(_CENTRE_SHARE) as options:
            point = problem.center(resume=common.resume, **options)
    else:
        refuse_resume(common.resume, "validate")
    result = None
    if estimate is not None or point.estimate is not None:
        with common.options() as options:
            result = problem.validate(
                point, on or None, mode=mode, horizon=horizon, warm_up=warm_up, **choices, **options
            )
    if result is None:
        common.show(point, problem)
        leave(point)
    else:
        common.show(result)
        picture.draw(problem, result)


def bode(
    common: Common,
    frequencies: Annotated[
        str | None, option("W,W,...", "In radians a sample, or a unit of time. Default: a logarithmic grid.")
    ] = None,
    nominal: Annotated[
        str | None, option("FILE|NAME=VALUE,...", "Also bound the distance from this model's response.")
    ] = None,
    source: Annotated[str | None, option("NAME", "Which input, if the model has several.", "--input")] = None,
    output: Output = None,
    plot: Plot = None,
) -> None:
    """The ranges of a linear model's frequency response."""
    problem, picture, point = common.problem(), Picture(common, plot), _read_point(nominal, "--nominal")
    try:
        asked = None if frequencies is None else [float(each) for each in frequencies.split(",")]
    except ValueError:
        raise InputError(f"--frequencies: expected numbers such as 0.1,0.5,2, not '{frequencies}'") from None
    with common.options() as options:
        result = problem.bode(
            asked, nominal=point, input=source, output=output, resume=common.resume, **options
        )
    common.show(result, problem)
    picture.draw(problem, result)
    leave(result)


def polytope(common: Common, plot: Plot = None, pair: Pair = None) -> None:
    """Linear inequalities that hold the feasible set."""
    problem = common.problem()
    picture = Picture(common, plot, pair, problem.parameters)
    with common.options() as options:
        result = problem.polytope(resume=common.resume, **options)
    common.show(result, problem)
    picture.draw(problem, result)
    leave(result)


def states(
    common: Common,
    causal: Annotated[
        bool, typer.Option("--causal", help="At each row, use only the rows up to it.")
    ] = False,
    plot: Plot = None,
) -> None:
    """Each hidden or noisy signal's range at each row."""
    problem, picture = common.problem(), Picture(common, plot)
    with common.options() as options:
        result = problem.states(causal=causal, resume=common.resume, **options)
    common.show(result, problem)
    picture.draw(problem, result)
    leave(result)


def report(common: Common, out: Page = Path("report.html"), on: On = None, rows: Rows = None) -> None:
    """Write one page with the ranges, a model, its simulation and pictures."""
    from boundfit.api.problem import resumed_problem, source_of
    from boundfit.api.resuming import sealed
    from boundfit.cli.sections import Report
    from boundfit.estimation.run import running
    from boundfit.io import write_atomically
    from boundfit.report.terminal import say

    problem = resumed_problem(common.problem(), common.resume)
    common.check_target(out)
    for path in (out, common.save):
        check_target(path, on or ())
    with common.options() as options, running(options) as control:
        made = Report(problem, control, on or None, read_rows(rows))
        write_atomically(out, html_with_flags(made.page(common.file.name)))
    common.show(sealed(made.bounds, source_of(problem).statement))
    if not common.as_json:
        say(f"Wrote {out}.")
    leave(made.bounds)


@refusing_bad_input()
def verify(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The certificate.", show_default=False)],
    problem: Annotated[Path, typer.Argument(metavar="PROBLEM", help="The problem file.", show_default=False)],
    data: Data = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")] = False,
) -> None:
    """Check a certificate in exact arithmetic.

    Exit status: 0 if its whole claim is proved, 1 if it is rejected, 2 for bad input.
    """
    from boundfit.proof.check.claims import RejectedError
    from boundfit.report.terminal_text import printable

    try:
        verified = boundfit.load(problem, data=data or None).verify(file)
    except RejectedError as error:
        complain(str(error), "rejected")
        if as_json:
            typer.echo(json.dumps({"status": "rejected", "reason": str(error)}))
        raise typer.Exit(REJECTED) from None
    if as_json:
        typer.echo(json.dumps({"status": "proved", **verified.to_dict()}, allow_nan=False))
    else:
        typer.echo(printable(str(verified), sys.stdout))


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"boundfit {boundfit.__version__}")
        raise typer.Exit


_VERSION = typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")


@app.callback()
def _root(context: typer.Context, version: Annotated[bool, _VERSION] = False) -> None:
    """Parameter estimation with guaranteed error bounds.

    Exit status: 0 with an answer, 2 for bad input, 3 if the set is empty or unbounded.
    """
    learn_options(cast(TyperGroup, context.command).commands, context.invoked_subcommand or "")


app.command()(modelling.init)
for command in (
    modelling.scan,
    bounds,
    nominal,
    _robust("center", "The Chebyshev centre of the feasible set."),
    _robust("fit", "The estimate with the least worst-case error."),
    _plain("noise", "The least factor on the error bounds that fits."),
    _plain("diagnose", "Why no model fits, and what to try next."),
    predict,
    validate,
    states,
    bode,
    polytope,
    watch,
    report,
    solve,
):
    app.command()(with_common_options(command))
app.command()(verify)
