"""`jaxsurv sweep` and `jaxsurv reproduce`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxsurv as js
from jaxsurv._cli import options as shared
from jaxsurv._cli.options import option
from jaxsurv._cli.output import check_writable, plain_messages, show, show_table
from jaxsurv._exceptions import DataError

# Written out, since importing the tables loads JAX. A test checks it against them.
_TABLES = (
    "zucker-2004-table1, zucker-2004-table2, meier-2003-table1, meier-2003-figure1, "
    "hirst-1998-table5.5, hirst-1998-table5.6, hirst-1998-table5.8"
)
_RUN = "Running"
Replicates = Annotated[int | None, option(_RUN, "How many in each cell.", "N")]
Seed = Annotated[int | None, option(_RUN, "For the random numbers.", "N")]
Folder = Annotated[Path | None, option(_RUN, "Where finished chunks are kept.", "FOLDER")]
Scheduler = Annotated[str | None, option(_RUN, "Run on this Dask cluster.", "ADDRESS")]


def sweep(
    study: Annotated[Path, typer.Argument(help="A TOML file: scenario, grid and estimators.")],
    replicates: Replicates = None,
    seed: Seed = None,
    folder: Folder = None,
    scheduler: Scheduler = None,
    chunk_size: Annotated[int | None, option(_RUN, "Replicates in a unit of work.", "N")] = None,
    power: Annotated[
        float | None, option(_RUN, "Find each cell's sample size for this power instead.", "X")
    ] = None,
    level: shared.Level = 0.95,
    out: shared.Out = None,
    replicates_out: Annotated[
        Path | None, option(shared.OUTPUT, "Write every replicate, as --out does.", "FILE")
    ] = None,
    plot: shared.Plot = None,
    measure: Annotated[
        str | None, option(shared.OUTPUT, "What to plot; bias by default.", "NAME")
    ] = None,
    json: shared.JsonRows = False,
) -> None:
    """Run a simulation study. After an interruption, the same command resumes it."""
    from jaxsurv._cli.study_file import read_study_file
    from jaxsurv._data.files.output import write_table
    from jaxsurv._engine.settings import require_choice
    from jaxsurv._results.inference import normal_quantile
    from jaxsurv._results.plots.canvas import check_picture, save_picture
    from jaxsurv._simulation.sweeps.results import MEASURES

    with plain_messages():
        normal_quantile(level)
        check_writable(out, plot=plot, second_table=replicates_out, inputs=[study])
        check_picture(plot)
        require_choice("measure", measure or "bias", MEASURES)
        if measure and not plot:
            raise DataError("--measure chooses what --plot FILE shows.")
        given = {"replicates": replicates, "seed": seed, "folder": folder, "chunk_size": chunk_size}
        arguments: dict[str, Any] = read_study_file(study) | {
            "scheduler": scheduler,
            "progress": True,
        }
        arguments |= {name: value for name, value in given.items() if value is not None}
        if power is not None:
            if folder or chunk_size or replicates_out or plot:
                raise DataError("--power keeps no replicates; leave out the options that use them.")
            show_table(_sample_sizes(power=power, level=level, **arguments), out, json)
            return
        result = js.sweep(**arguments)
        summary = result.summary(level)
        show_table(summary, out, json, _with_errors_in_brackets(summary))
        if replicates_out:
            write_table(replicates_out, result.replicates)
        if plot:
            save_picture(result.plot(measure or "bias", level=level), plot)


def _sample_sizes(scenario: Any, estimators: Any, grid: Any = None, **options: Any) -> Any:
    import pandas as pd

    from jaxsurv._simulation.sweeps.plan import make_plan
    from jaxsurv._simulation.sweeps.through_fit import ThroughFit

    plan, rows = make_plan(scenario, grid, estimators, 0), []
    options = {
        name: value for name, value in options.items() if name not in ("folder", "chunk_size")
    }
    for cell in plan.cells:
        if "n" in cell.labels or cell.assumed._values != cell.scenario._values:
            raise DataError("With --power, the grid cannot have n or assumed values.")
        for label, estimator in plan.estimators.items():
            given = estimator.options if isinstance(estimator, ThroughFit) else estimator
            size = js.sample_size(cell.scenario, given, **options)
            rows.append({**cell.labels, "estimator": label, "n": size.n, "mc_se": size.mc_se})
    return pd.DataFrame(rows)


def _with_errors_in_brackets(summary: Any) -> Any:
    from jaxsurv._simulation.sweeps.results import MEASURES

    shown = summary.drop(columns=["cell", "truth", *(f"{name}_mc_se" for name in MEASURES)])
    for name in MEASURES:
        digits = 3 if name in ("coverage", "power") else 4
        pairs = zip(summary[name], summary[f"{name}_mc_se"], strict=True)
        shown[name] = [f"{value:.{digits}f} ({error:.{digits}f})" for value, error in pairs]
    return shown


def reproduce(
    name: Annotated[str, typer.Argument(help=_TABLES)],
    replicates: Replicates = None,
    seed: Seed = None,
    folder: Folder = None,
    scheduler: Scheduler = None,
    out: shared.Out = None,
    json: shared.JsonRows = False,
) -> None:
    """Run a paper's simulation study, by default at its full size, beside its published figures."""
    from jaxsurv._simulation.published import comparison, tables
    from jaxsurv._simulation.sweeps.running import failures_of

    with plain_messages():
        check_writable(out)
        table = tables.find_table(name)
        figures, result = comparison.reproduce(
            table, replicates, seed or 0, path=folder, scheduler=scheduler, progress=True
        )
        show_table(figures, out, json)
        agrees = figures["agrees"].dropna()
        lines = [
            f"{agrees.sum()} of {len(agrees)} figures agree within {comparison.AGREEMENT:g} Monte "
            f"Carlo errors. {table.note}".strip()
        ]
        if failures_of(result):
            failed = result.summary().drop_duplicates(["cell", "estimator"]).query("failed > 0")
            columns = [*result.cells, "estimator", "failed", "replicates"]
            lines += ["These replicates gave no estimate, and are not in the figures:"]
            lines += [failed[columns].to_string(index=False)]
        show("\n".join(lines), to_error=json)
