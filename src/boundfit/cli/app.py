"""The list of commands."""

from typing import Annotated

import typer

import boundfit
from boundfit.cli import estimators, modelling, prediction, reporting
from boundfit.cli.common import with_common_options
from boundfit.cli.verify import verify

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

app.command()(modelling.init)
for command in (
    modelling.scan,
    estimators.bounds,
    estimators.center,
    estimators.fit,
    estimators.noise,
    estimators.diagnose,
    prediction.predict,
    prediction.validate,
    reporting.report,
    estimators.solve,
):
    app.command()(with_common_options(command))
app.command()(verify)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"boundfit {boundfit.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """Parameter estimation with guaranteed error bounds.

    Exit status: 0 with an answer, 2 for bad input, 3 if the set is empty or unbounded.
    """
