"""The command line. Heavy modules are imported inside the commands, so that --help is quick."""

from typing import Annotated

import typer

import jaxsurv
from jaxsurv._cli.analysis_commands import curves, predict
from jaxsurv._cli.examples import example
from jaxsurv._cli.fit_command import fit
from jaxsurv._cli.sweep_commands import reproduce, sweep

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
)
app.command()(fit)
app.command()(predict)
app.command()(curves)
app.command()(sweep)
app.command()(reproduce)
app.command()(example)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxsurv {jaxsurv.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Proportional hazards models for survival data measured with error."""


def main() -> None:
    """The `jaxsurv` program."""
    app(prog_name="jaxsurv")
