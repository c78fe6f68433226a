"""`jaxsurv incidence` and `jaxsurv causes`, and the options that describe a misread cause."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxsurv as js
from jaxsurv._cli import options as shared
from jaxsurv._cli.options import option
from jaxsurv._cli.output import (
    NOT_CONVERGED,
    check_writable,
    coefficients,
    plain_messages,
    show,
    show_table,
)
from jaxsurv._exceptions import DataError

Text = str | None
Texts = list[str] | None

_model = partial(option, "Model")
_cause = partial(option, "Causes (write 0.72+-0.05 for an estimate and its se)")
_covariate = partial(option, "Error in a covariate (write misclassified:0.9 for its rate)")
Formula = Annotated[str, typer.Argument(help='Such as "Surv(time, cause) ~ arm".')]
Censored = Annotated[Texts, _cause("Its code, 0 by default; '' for an empty cell.", "CODE")]
Misread = Annotated[Text, _cause("A cause of death that may be wrong or unknown.", "COLUMN")]
Unknown = Annotated[Texts, _cause("A code for a death of unknown cause.", "CODE")]
_Sensitivity = Annotated[Texts, _cause("A rate, or early=0.7,late=0.8 with --by.", "X")]
_Specificity = Annotated[Texts, _cause("As --sensitivity.", "X")]
_Positive = Annotated[Texts, _cause("The cause that they are of; default: the first.", "CODE")]
_Matrix = Annotated[Texts, _cause("P(recorded | true): 'a,b;c,d' or a CSV file.", "ROWS")]
_By = Annotated[Texts, _cause("Groups or periods with their own rates.", "COLUMN")]
_Truth = Annotated[Texts, _cause("True causes, empty where not reviewed.", "COLUMN")]
_Validation = Annotated[Texts, _cause("A separate study with those columns.", "FILE")]
_Sampling = Annotated[Text, _cause("Who was reviewed: random or observed.", "NAME")]
_Differential = Annotated[
    bool | None, _cause("The misreading depends on the covariates.", name="--differential")
]
_Times = Annotated[Text, option(shared.OUTPUT, "The risks at these times.", "X,Y")]
_Weights = Annotated[Text, _model("Case weights.", "COLUMN")]
_Cluster = Annotated[Text, _model("Groups of dependent rows.", "COLUMN")]


def incidence(
    file: shared.DataFile,
    formula: Formula,
    censored: Censored = None,
    misclassified_cause: Misread = None,
    unknown: Unknown = None,
    sensitivity: _Sensitivity = None,
    specificity: _Specificity = None,
    positive: _Positive = None,
    matrix: _Matrix = None,
    by: _By = None,
    truth: _Truth = None,
    validation: _Validation = None,
    sampling: _Sampling = None,
    differential: _Differential = None,
    weights: _Weights = None,
    cluster: _Cluster = None,
    variance: Annotated[
        Text, _model("robust takes whole weights as sampling weights.", "NAME")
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
    times: _Times = None,
    level: shared.Level = 0.95,
    out: shared.Out = None,
    plot: shared.Plot = None,
    json: shared.JsonRows = False,
) -> None:
    """Each cause's cumulative incidence by group. --out and --json give the curves in full."""
    given = dict(locals())
    from jaxsurv._cli import values
    from jaxsurv._results.plots.canvas import save_picture

    with plain_messages():
        curves = shared.call(js.cumulative_incidence, **_arguments(given), level=level)
        if plot:
            save_picture(curves.plot(), plot)
        if times or json or out:
            table = curves.at(values.numbers(times)) if times else curves.table
            show_table(table, out, json, None if times else curves.summary())
            show(f"\n{curves._remarks}", to_error=json)
        else:
            show(repr(curves))


def causes(
    file: shared.DataFile,
    formula: Formula,
    censored: Censored = None,
    misclassified_cause: Misread = None,
    unknown: Unknown = None,
    sensitivity: _Sensitivity = None,
    specificity: _Specificity = None,
    positive: _Positive = None,
    matrix: _Matrix = None,
    by: _By = None,
    truth: _Truth = None,
    validation: _Validation = None,
    sampling: _Sampling = None,
    differential: _Differential = None,
    misclassified: Annotated[Texts, _covariate("A category that may be wrong.", "COLUMN")] = None,
    mismeasured: Annotated[Texts, _covariate("A number measured with noise.", "COLUMN")] = None,
    sd: Annotated[Texts, _covariate("The noise's standard deviation.", "X")] = None,
    replicates: Annotated[Texts, _covariate("Further readings.", "COLUMN,COLUMN")] = None,
    ties: Annotated[Text, _model("efron or breslow.", "NAME")] = None,
    weights: _Weights = None,
    cluster: _Cluster = None,
    variance: Annotated[Text, _model("model, robust or bootstrap.", "NAME")] = None,
    subset: shared.Subset = None,
    missing: shared.Missing = None,
    no_timefix: shared.NoTimefix = None,
    encoding: shared.Encoding = None,
    separator: shared.Separator = None,
    decimal: shared.Decimal = None,
    day_first: shared.DayFirst = None,
    keep_case: shared.KeepCase = None,
    sheet: shared.Sheet = None,
    new: Annotated[
        Text, option(shared.OUTPUT, "Rows of covariates, for the risks.", "FILE")
    ] = None,
    times: _Times = None,
    level: shared.Level = 0.95,
    out: shared.Out = None,
    save: Annotated[Path | None, option(shared.OUTPUT, "For jaxsurv predict.", "FILE")] = None,
    plot: shared.Plot = None,
    json: shared.JsonRows = False,
) -> None:
    """Fit every cause. With --new and --times, --out and --json give the absolute risks."""
    given = dict(locals())
    import pandas as pd

    from jaxsurv._cli import values
    from jaxsurv._results.inference import normal_quantile
    from jaxsurv._results.plots.canvas import save_picture

    with plain_messages():
        normal_quantile(level)
        if bool(new) != bool(times or plot):
            raise DataError("--new FILE goes with --times or --plot, and each of them with it.")
        fits = shared.call(js.fit_causes, **_arguments(given))
        show(fits.summary(level), to_error=json)
        if not fits.converged:
            raise typer.Exit(NOT_CONVERGED)
        rows = new and shared.read_file(given | {"file": new, "sheet": None})
        if save:
            fits.save(save)
        if plot:
            save_picture(fits.plot(rows, level=level), plot)
        if times:
            show_table(fits.predict(rows, values.numbers(times), level=level), out, json)
        elif out or json:
            tables = {cause: coefficients(fit, level) for cause, fit in fits.items()}
            show_table(pd.concat(tables, names=["cause"]).reset_index(0), out, json)


def _arguments(given: dict[str, Any]) -> dict[str, Any]:
    """Those that both functions take. The files to write are checked first."""
    from jaxsurv._cli import translate
    from jaxsurv._data.missing_codes import read_missing_option
    from jaxsurv._results.plots.canvas import check_picture

    inputs = [
        given["file"],
        given.get("new"),
        *map(translate.without_kind, given["validation"] or ()),
    ]
    check_writable(given["out"], given.get("save"), given["plot"], inputs=[*filter(None, inputs)])
    check_picture(given["plot"])
    outputs = ("file", "sheet", "new", "times", "level", "out", "save", "plot", "json")
    options = translate.Options({name: given[name] for name in given.keys() - outputs})
    reading = options.arguments(**dict.fromkeys(shared.READING, lambda value: value))
    errors = translate.read_errors(options, given["formula"], partial(js.read, **reading))
    texts = dict.fromkeys(("formula", "ties", "weights", "cluster", "variance", "subset"), str)
    arguments = options.arguments(**texts, missing=read_missing_option, censored=translate.codes)
    arguments["timefix"] = not options.take("no_timefix")
    options.finish()
    return arguments | {"error": errors, "data": shared.read_file(given)}
