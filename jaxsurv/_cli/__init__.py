"""The command line. Heavy modules are imported inside the commands, so that --help is quick."""

import functools
import gc
import sys
from typing import Annotated, Any

from jaxsurv._version import __version__

# Written out, since importing typer and rich takes many times as long as starting Python. A test
# checks it against the commands.
_HELP = """\
Usage: jaxsurv [OPTIONS] COMMAND [ARGS]...

  Proportional hazards models for survival data measured with error.

Options:
  --version  Show the version.
  --help     Show this message and exit.

Commands:
  fit        Fit a model to a file.
  predict    Predict from a saved fit, with intervals.
  curves     Survival curves by group, with no model.
  incidence  Each cause's cumulative incidence by group.
  causes     Fit every cause.
  split      Split follow-up at given times.
  sweep      Run a simulation study.
  reproduce  Run a paper's simulation study, beside its published figures.
  example    Run a worked example.
  doctor     Check the installation, the cache and each device.

`jaxsurv COMMAND --help` lists the options of a command."""


def main() -> None:
    """The `jaxsurv` program."""
    if sys.argv[1:] == ["--help"]:
        print(_HELP)
        return
    # Importing and tracing make many objects that live on, so looking for garbage is mostly wasted.
    gc.set_threshold(200_000, 50, 100)
    try:
        _application()(prog_name="jaxsurv")
    finally:
        gc.freeze()  # spares the search at exit


@functools.cache
def _application() -> Any:
    import typer

    from jaxsurv._cli.analysis_commands import curves, predict
    from jaxsurv._cli.causes import causes, incidence
    from jaxsurv._cli.doctor import doctor
    from jaxsurv._cli.examples import example
    from jaxsurv._cli.fit_command import fit
    from jaxsurv._cli.split_command import split
    from jaxsurv._cli.sweep_commands import reproduce, sweep

    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
    )
    for command in (
        fit,
        predict,
        curves,
        incidence,
        causes,
        split,
        sweep,
        reproduce,
        example,
        doctor,
    ):
        app.command()(command)

    def show_version(wanted: bool) -> None:
        if wanted:
            print(f"jaxsurv {__version__}")
            raise typer.Exit

    @app.callback()
    def options(
        version: Annotated[
            bool, typer.Option("--version", callback=show_version, help="Show the version.")
        ] = False,
    ) -> None:
        """Proportional hazards models for survival data measured with error."""

    return app


def __getattr__(name: str) -> Any:
    """`app`, the Typer application, is made when it is first used."""
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _application()
