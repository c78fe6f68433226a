"""`jaxsurv predict` and `jaxsurv curves`."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxsurv as js
from jaxsurv._cli import options as shared
from jaxsurv._cli.options import option
from jaxsurv._cli.output import NOT_CONVERGED, check_writable, plain_messages, show, show_table
from jaxsurv._exceptions import DataError

_SIGNED = r"[-+]?[0-9]+([.,][0-9]+)?"
_WHAT = "What to give"
Times = Annotated[str | None, option(_WHAT, "The curves at these times.", "X,Y")]
Quantiles = Annotated[str | None, option(_WHAT, "Times of these risks, such as 0.5.", "X,Y")]
PlotKind = Annotated[
    str | None, option(shared.OUTPUT, "survival (default) or log-cumulative-hazard.", "NAME")
]


def predict(
    model: Annotated[Path, typer.Argument(help="A fit saved by fit --save.")],
    file: Annotated[str, typer.Argument(help="New rows of true covariates; - for standard input.")],
    times: Times = None,
    quantiles: Quantiles = None,
    naive: Annotated[bool, option(_WHAT, "Use the uncorrected fit.", name="--naive")] = False,
    keep: Annotated[
        list[str] | None, option(_WHAT, "Copy this column, such as an id.", "COLUMN")
    ] = None,
    relative_risk: Annotated[
        str | None, option(_WHAT, "The fit's own function.", "FILE.py:NAME")
    ] = None,
    encoding: shared.Encoding = None,
    separator: shared.Separator = None,
    decimal: shared.Decimal = None,
    day_first: shared.DayFirst = None,
    keep_case: shared.KeepCase = None,
    sheet: shared.Sheet = None,
    level: shared.Level = 0.95,
    out: shared.Out = None,
    plot: shared.Plot = None,
    plot_kind: PlotKind = None,
    json: shared.JsonRows = False,
) -> None:
    """Predict from a saved fit, with intervals: the median by default, or curves at --times."""
    given = dict(locals())
    from jaxsurv._cli import values
    from jaxsurv._data.tables import select
    from jaxsurv._results.plots.canvas import save_picture

    with plain_messages():
        _check_options(given, [model, file])
        fit = js.load(model, relative_risk=relative_risk and values.function(relative_risk))
        if of_causes := isinstance(fit, js.CauseFits):
            if not times or plot_kind:
                raise DataError("The absolute risks of causes need --times, and no --plot-kind.")
        elif not isinstance(fit, js.Fit):
            raise DataError(f"{str(model)!r} is a sweep, not a saved fit.")
        fit = fit.naive if naive else fit
        # An id such as 00123 must come back as it was written.
        covariates = {name.casefold() for name in fit._predictor.design.formula.right_columns}
        new = shared.read_file(
            given, [name for name in keep or [] if name.casefold() not in covariates]
        )
        kept = select(new, keep or [], "the new data")
        if times:
            table = fit.predict(new, values.numbers(times), level=level)
        else:
            table = fit.predict_quantiles(new, values.numbers(quantiles or "0.5"), level=level)
        for place, (name, column) in enumerate(kept.items(), 1):
            if name in table:
                raise DataError(f"The predictions have their own column {name!r}.")
            cells = _in_plain_notation(column, decimal)
            table.insert(place, name, cells.repeat(len(table) // max(len(new), 1)).array)
        if plot:
            kind = () if of_causes else (plot_kind or "survival",)
            save_picture(fit.plot(*kind, new, level=level), plot)
        show_table(table, out, json, as_written=list(kept))
    if not fit.converged:
        raise typer.Exit(NOT_CONVERGED)


def curves(
    file: shared.DataFile,
    formula: Annotated[str, typer.Argument(help='Such as "Surv(time, event) ~ arm".')],
    times: Times = None,
    quantiles: Quantiles = None,
    nelson_aalen: Annotated[
        bool, option(_WHAT, "In place of Kaplan-Meier.", name="--nelson-aalen")
    ] = False,
    ties: Annotated[str | None, option(_WHAT, "efron corrects that for ties.", "NAME")] = None,
    test: Annotated[str | None, option(_WHAT, "log-rank, wilcoxon or peto.", "NAME")] = None,
    weights: Annotated[str | None, option(_WHAT, "Case weights.", "COLUMN")] = None,
    cluster: Annotated[str | None, option(_WHAT, "Groups of dependent rows.", "COLUMN")] = None,
    subcohort: shared.Subcohort = None,
    cohort_size: shared.CohortSize = None,
    subcohort_strata: shared.SubcohortStrata = None,
    variance: Annotated[
        str | None, option(_WHAT, "robust takes whole weights as sampling weights.", "NAME")
    ] = None,
    subset: shared.Subset = None,
    missing: shared.Missing = None,
    no_timefix: shared.NoTimefix = None,
    encoding: shared.Encoding = None,
    separator: shared.Separator = None,
    decimal: shared.Decimal = None,
    day_first: shared.DayFirst = None,
    keep_case: shared.KeepCase = None,
    sheet: shared.Sheet = None,
    level: shared.Level = 0.95,
    out: shared.Out = None,
    plot: shared.Plot = None,
    plot_kind: PlotKind = None,
    json: shared.JsonRows = False,
) -> None:
    """Survival curves by group, with no model. --out and --json give the curves in full."""
    given = dict(locals())
    from jaxsurv._cli import translate, values
    from jaxsurv._data.missing_codes import read_missing_option
    from jaxsurv._results.plots.canvas import save_picture

    with plain_messages():
        _check_options(given, [file])
        if ties and not nelson_aalen:
            raise DataError("--ties goes with --nelson-aalen.")
        of_design = ("subcohort", "cohort_size", "subcohort_strata")
        options = translate.Options({name: given[name] for name in of_design})
        design = translate.read_design(options)
        options.finish()
        arguments = {
            "design": design,
            "formula": formula,
            "data": shared.read_file(given),
            "weights": weights,
            "cluster": cluster,
            "missing": read_missing_option(missing or []),
            "subset": subset,
            "timefix": not no_timefix,
            "variance": variance,
        }
        for_ties = {"ties": ties} if ties else {}
        result = shared.call(
            js.nelson_aalen if nelson_aalen else js.kaplan_meier,
            **arguments,
            **for_ties,
            level=level,
        )
        verdict = test and shared.call(js.log_rank_test, **arguments, weighting=test)
        if plot:
            save_picture(result.plot(plot_kind or "survival"), plot)
        if times:
            show_table(result.at(values.numbers(times)), out, json)
        elif quantiles:
            show_table(result.quantiles(values.numbers(quantiles)), out, json)
        else:
            show_table(result.table, out, json, result.summary())
        if weights or cluster or variance or design:
            show(f"Standard errors: {result.variance}.", to_error=json)
        if verdict:
            show(f"\n{verdict!r}", to_error=json)


def _in_plain_notation(column: Any, decimal: str | None) -> Any:
    """Text such as -0,5 and +0.5 as -0.5 and 0.5, if the whole column is such numbers."""
    cells = column.dropna().unique()
    if not all(isinstance(cell, str) and re.fullmatch(_SIGNED, cell.strip()) for cell in cells):
        return column
    text = " ".join(cells)
    # 1,234 may be a thousand and more, and +4420 a telephone number.
    if decimal == "," or (not decimal and re.search(r",(?!\d{3}\b)|\b0,", text)):
        column = column if "." in text else column.str.replace(",", ".")
    return column.str.replace("+", "") if "+" in text and re.search("[-.,]", text) else column


def _check_options(given: dict[str, Any], inputs: list[Any]) -> None:
    from jaxsurv._results.plots.canvas import check_picture

    check_writable(given["out"], plot=given["plot"], inputs=inputs)
    check_picture(given["plot"])
    if given["times"] and given["quantiles"]:
        raise DataError("Give --times or --quantiles, not both.")
    if given["plot_kind"] and not given["plot"]:
        raise DataError("--plot-kind chooses what --plot FILE shows.")
