"""`jaxsurv fit`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxsurv
from jaxsurv._cli import causes
from jaxsurv._cli import options as shared
from jaxsurv._cli.options import option
from jaxsurv._cli.output import (
    NOT_CONVERGED,
    as_json,
    check_writable,
    coefficients,
    plain_messages,
    show,
)
from jaxsurv._exceptions import DataError

Text = str | None
Texts = list[str] | None
Flag = bool | None

_model = partial(option, "Model")
_which = partial(option, "What is wrong with the data")
_stated = partial(option, "Stated error (write 0.72+-0.05 for an estimate and its se)")
_study = partial(option, "Estimated error")
_method = partial(option, "Settings of one method")
_bias = partial(option, "Bias analysis")
_output = partial(option, shared.OUTPUT)
_OUTPUTS = (
    *("level", "test", "test_proportional", "concordance", "residuals"),
    *("quantile_groups", "plan_validation", "plan_strata", "plan_term"),
    *("out", "save", "plot", "plot_kind", "new", "json"),
)
_NEED_CONVERGENCE = (
    *("out", "plot", "test", "test_proportional", "concordance"),
    *("quantile_groups", "plan_validation"),
    *("error_gradient", "tipping_point", "grid", "draw"),
)
_TITLES = {
    "tests": "Tests of no effect ({})",
    "proportional_hazards": "Tests of proportional hazards",
    "concordance": "Concordance",
    "quantile_groups": "Hazard ratios by quantile group",
    "allocation": "Whom to validate",
    "forecast": "Expected standard errors",
    "error_gradient": "Derivatives by the error parameters",
    "tipping_points": "Tipping points",
    "bias": "Bias analysis",
    "bias_counts": "Of the values tried",
}


def fit(
    file: shared.DataFile,
    formula: Annotated[str, typer.Argument(help='Such as "Surv(time, event) ~ age + C(stage)".')],
    method: Annotated[Text, _model("The estimator; the default suits the error.", "NAME")] = None,
    ties: Annotated[
        Text, _model("efron, breslow, efron-counts, marginal, discrete.", "NAME")
    ] = None,
    weights: Annotated[Text, _model("Case weights.", "COLUMN")] = None,
    cluster: Annotated[Text, _model("Groups of dependent rows.", "COLUMN")] = None,
    subcohort: shared.Subcohort = None,
    cohort_size: shared.CohortSize = None,
    subcohort_strata: shared.SubcohortStrata = None,
    estimator: shared.CaseCohortEstimator = None,
    subset: shared.Subset = None,
    missing: shared.Missing = None,
    no_timefix: shared.NoTimefix = None,
    relative_risk: Annotated[Text, _model("exp (default), linear or FILE.py:NAME.", "NAME")] = None,
    baseline: Annotated[Text, _model("The baseline hazard's form or estimator.", "NAME")] = None,
    variance: Annotated[Text, _model("model, robust or bootstrap.", "NAME")] = None,
    bootstrap: Annotated[int | None, _model("Bootstrap with this many replicates.", "N")] = None,
    seed: Annotated[int | None, _model("For the random steps; 0 by default.", "N")] = None,
    device: Annotated[
        Texts, _model("cpu, gpu or gpu:1; several, or gpu:all, share the rows.", "NAME")
    ] = None,
    misclassified: Annotated[Texts, _which("A category that may be wrong.", "COLUMN")] = None,
    mismeasured: Annotated[Texts, _which("A number measured with noise.", "COLUMN")] = None,
    validated: Annotated[
        Texts, _which("Read again for a sample, in a two-phase study.", "RECORDED=TRUE")
    ] = None,
    incomplete: Annotated[Texts, _which("A covariate with gaps; keep its rows.", "COLUMN")] = None,
    misclassified_cause: causes.Misread = None,
    censored: causes.Censored = None,
    unknown: causes.Unknown = None,
    earlier: Annotated[Text, _which("The true time may be this much shorter.", "X")] = None,
    later: Annotated[Text, _which("The true time may be this much longer.", "X")] = None,
    time_noise: Annotated[Flag, _which("The time has normal error.", name="--time-noise")] = None,
    false_events: Annotated[
        Flag, _which("Some recorded events are not the disease.", name="--false-events")
    ] = None,
    positive_predictive: Annotated[Text, _stated("The share of events that are true.", "X")] = None,
    sensitivity: Annotated[Texts, _stated("A rate, or north=0.7,south=0.8 with --by.", "X")] = None,
    specificity: Annotated[Texts, _stated("As --sensitivity.", "X")] = None,
    positive: Annotated[Texts, _stated("The positive level; default: the later.", "LEVEL")] = None,
    matrix: Annotated[
        Texts, _stated("P(recorded | true): 'a,b;c,d', a CSV file or FILE.py:NAME.", "ROWS")
    ] = None,
    predictive: Annotated[Texts, _stated("P(true | recorded), as --matrix.", "ROWS")] = None,
    parameters: Annotated[Text, _stated("The arguments of a matrix function.", "X,Y")] = None,
    by: Annotated[Texts, _stated("Groups with their own error.", "COLUMN")] = None,
    sd: Annotated[Texts, _stated("The error's standard deviation, or a column.", "X")] = None,
    cov: Annotated[Text, _stated("The errors' covariance matrix.", "ROWS")] = None,
    reliability: Annotated[Texts, _stated("The true share of the variance.", "X")] = None,
    calibration_slope: Annotated[Texts, _stated("Of the truth on the record.", "X")] = None,
    adjusted: Annotated[
        Flag, _stated("That figure is given the other covariates.", name="--adjusted")
    ] = None,
    mean: Annotated[Text, _stated("The mean of the error in the time.", "X")] = None,
    berkson: Annotated[
        Flag, _stated("The truth varies about the record.", name="--berkson")
    ] = None,
    relative: Annotated[
        Flag, _stated("Error is proportional to the value.", name="--relative")
    ] = None,
    flexible: Annotated[
        Flag, _stated("The true values may have any shape.", name="--flexible")
    ] = None,
    time_berkson: Annotated[
        Flag, _stated("--berkson for the time, beside --mismeasured.", name="--time-berkson")
    ] = None,
    sensitivity_by_lag: Annotated[Text, _stated("By visits since the true failure.", "X,Y")] = None,
    negative_predictive: Annotated[Text, _stated("P(event-free at entry).", "X")] = None,
    entry_covariates: Annotated[
        Flag, _stated("Illness at entry depends on the terms.", name="--entry-covariates")
    ] = None,
    latent_class: Annotated[
        Flag, _study("A test's rates from its repeated results.", name="--latent-class")
    ] = None,
    truth: Annotated[Texts, _study("True values, empty where not validated.", "COLUMN")] = None,
    replicates: Annotated[Texts, _study("Further readings.", "COLUMN,COLUMN")] = None,
    reference: Annotated[Texts, _study("Unbiased but noisy readings.", "COLUMN,COLUMN")] = None,
    predictors: Annotated[Texts, _study("They predict the true values only.", "COLUMN")] = None,
    strata: Annotated[
        Texts, _study("Groups in which --validated rows were drawn.", "COLUMN")
    ] = None,
    probability: Annotated[Text, _study("The chance of being --validated.", "X")] = None,
    validation: Annotated[Texts, _study("A separate study with those columns.", "FILE")] = None,
    sampling: Annotated[
        Text, _study("Who was read again: random, observed, outcome.", "NAME")
    ] = None,
    differential: Annotated[
        Flag, _study("The error depends on the outcome.", name="--differential")
    ] = None,
    heteroscedastic: Annotated[
        Flag, _study("The error's size depends on the true value.", name="--heteroscedastic")
    ] = None,
    independent: Annotated[Flag, _study("A matrix for each column.", name="--independent")] = None,
    delay: Annotated[Text, _study("Delays of diagnosis, which set the window.", "COLUMN")] = None,
    percentile: Annotated[float | None, _study("The percentile of --delay to use.", "X")] = None,
    censoring: Annotated[Text, _stated("Which time is censored: true or recorded.", "NAME")] = None,
    censoring_covariates: Annotated[
        Flag, _stated("Censoring depends on the covariates.", name="--censoring-covariates")
    ] = None,
    km_weight: Annotated[
        Text, _method("weighted-km: unequal-censoring or FILE.py:NAME.", "NAME")
    ] = None,
    hybrid_main: Annotated[
        Text, _method("hybrid: the method for unvalidated rows.", "NAME")
    ] = None,
    draws: Annotated[int | None, _method("simex: refits at each level.", "N")] = None,
    levels: Annotated[Text, _method("simex: the multiples of error to add.", "X,Y")] = None,
    extrapolation: Annotated[Text, _method("simex: quadratic, linear or rational.", "NAME")] = None,
    error_gradient: Annotated[
        Flag, _bias("Derivatives by the error parameters.", name="--error-gradient")
    ] = None,
    grid: Annotated[Texts, _bias("Refit at sd=0:1:21, or at sd=0.4,0.6.", "NAME=VALUES")] = None,
    draw: Annotated[Texts, _bias("Refit at draws, as sensitivity=beta(72,28).", "NAME=LAW")] = None,
    bias_draws: Annotated[int | None, _bias("How many draws; 1,000 by default.", "N")] = None,
    plot_term: Annotated[Text, _bias("The coefficient that --plot shows.", "TERM")] = None,
    tipping_point: Annotated[Text, _bias("Find where its conclusion changes.", "TERM")] = None,
    vary: Annotated[Text, _bias("The parameter to search, as sd or sd=0:2.", "NAME")] = None,
    null: Annotated[float | None, _bias("The coefficient at stake; 0 by default.", "X")] = None,
    conclusion: Annotated[Text, _bias("interval (default) or estimate.", "NAME")] = None,
    encoding: shared.Encoding = None,
    separator: shared.Separator = None,
    decimal: shared.Decimal = None,
    day_first: shared.DayFirst = None,
    keep_case: shared.KeepCase = None,
    sheet: shared.Sheet = None,
    level: shared.Level = 0.95,
    test: Annotated[Text, _output("Test each term: wald, score, likelihood-ratio.", "NAME")] = None,
    test_proportional: Annotated[
        Flag, _output("Test proportional hazards.", name="--test-proportional")
    ] = None,
    concordance: Annotated[Flag, _output("Give Harrell's C.", name="--concordance")] = None,
    quantile_groups: Annotated[
        Text, _output("Hazard ratios by its true quartiles, or by N groups.", "COLUMN[=N]")
    ] = None,
    plan_validation: Annotated[
        int | None, _output("Choose so many to validate; --out gets their lines in the file.", "N")
    ] = None,
    plan_strata: Annotated[Texts, _output("Groups in which to draw them.", "COLUMN")] = None,
    plan_term: Annotated[Text, _output("The coefficient that the plan is for.", "TERM")] = None,
    residuals: Annotated[Text, _output("Write these to --out, such as dfbeta.", "NAME")] = None,
    out: Annotated[Path | None, _output("Write the coefficients as a table.", "FILE")] = None,
    save: Annotated[Path | None, _output("Save the fit, for jaxsurv predict.", "FILE")] = None,
    plot: shared.Plot = None,
    plot_kind: Annotated[
        Text, _output("forest (default), checks, simex, survival or log-cumulative-hazard.", "NAME")
    ] = None,
    new: Annotated[Text, _output("A row of covariates for each curve of the plot.", "FILE")] = None,
    json: Annotated[Flag, _output("Print one JSON object.", name="--json")] = None,
) -> None:
    """Fit a model to a file. Exits with 2 for bad input, and 3 if the fit did not converge."""
    given = dict(locals())
    from jaxsurv._cli import translate, values
    from jaxsurv._cli.bias import BiasRequest
    from jaxsurv._data.files.output import write_table
    from jaxsurv._data.missing_codes import read_missing_option
    from jaxsurv._results.inference import normal_quantile
    from jaxsurv._results.plots.canvas import check_picture, save_picture
    from jaxsurv._results.summary import as_text

    with plain_messages():
        normal_quantile(level)
        studies = [translate.without_kind(path) for path in validation or ()]
        check_writable(out, save, plot, inputs=[path for path in (file, *studies, new) if path])
        check_picture(plot)
        if (residuals and not out) or ((plot_kind or new) and not plot):
            raise DataError("--residuals needs --out FILE; --plot-kind and --new need --plot FILE.")
        options = translate.Options(given)
        reading = options.arguments(**dict.fromkeys(shared.READING, lambda value: value))
        read_table: Any = partial(jaxsurv.read, **reading)
        arguments = options.arguments(
            formula=str,
            ties=str,
            weights=str,
            cluster=str,
            subset=str,
            missing=read_missing_option,
            baseline=str,
            seed=int,
            device=list,
            relative_risk=values.function,
        )
        arguments["timefix"] = not options.take("no_timefix")
        arguments["error"] = translate.read_errors(options, formula, read_table)
        arguments["design"] = translate.read_design(options)
        arguments["method"] = translate.read_method(options)
        arguments["variance"] = translate.read_variance(options)
        bias = BiasRequest.of(options)
        if (bias.has_points and (residuals or plot_kind or new)) or (bias.plot_term and not plot):
            raise DataError(
                "With --grid or --draw, --out and --plot are theirs: leave out --residuals, "
                "--plot-kind and --new. --plot-term needs --plot FILE."
            )
        if (plan_strata or plan_term) and plan_validation is None:
            raise DataError("--plan-strata and --plan-term need --plan-validation N.")
        if plan_validation is not None and out and (residuals or bias.has_points):
            raise DataError("With --plan-validation, --out is for its rows. Write the rest apart.")
        for name in ("file", "sheet", *_OUTPUTS):
            options.take(name)
        options.finish()
        result = shared.call(jaxsurv.fit, data=read_table(file, sheet=sheet), **arguments)
        tables, points, plan = {}, None, None
        if result.converged:
            tables = _tests(result, test, test_proportional, concordance)
            if quantile_groups:
                column, groups = values.named_count(quantile_groups, 4)
                table = result.quantile_groups(column, groups, level=level)
                tables["quantile_groups"] = table.reset_index()
            if plan_validation is not None:
                names = plan_strata and translate.names(plan_strata)
                plan = result.plan_validation(
                    plan_validation, names or None, term=plan_term, seed=seed or 0
                )
                tables |= _plan_tables(plan)
            bias_tables, points = bias.run(result, level, seed or 0)
            tables |= bias_tables
        if json:
            show(as_json(result, level, tables))
        else:
            show(result.summary(level))
            for name, table in tables.items():
                show(f"\n{_TITLES[name].format(test)}\n{as_text(table, None)}")
        if save:
            result.save(save)
        if not result.converged:
            _say_what_is_skipped(given)
            raise typer.Exit(NOT_CONVERGED)
        if plan and out:
            write_table(out, plan.rows.to_frame(index=False, name="line"))
        elif points and out:
            write_table(out, points.table)
        elif out:
            write_table(
                out, _residuals(result, residuals) if residuals else coefficients(result, level)
            )
        if points and plot:
            save_picture(points.plot(bias.plot_term), plot)
        elif plot:
            kind = plot_kind or ("survival" if new or result.coef.empty else "forest")
            save_picture(result.plot(kind, new and read_table(new), level=level), plot)


def _residuals(result: Any, kind: str) -> Any:
    values = result.residuals(kind)
    return (values.to_frame() if values.ndim == 1 else values).reset_index(allow_duplicates=True)


def _plan_tables(plan: Any) -> dict[str, Any]:
    import pandas as pd

    forecast = {
        name: [getattr(plan, name)] for name in ("term", "method", "se", "random_se", "basis")
    }
    return {
        "allocation": plan.allocation.rename(index=str).reset_index(),
        "forecast": pd.DataFrame(forecast),
    }


def _tests(result: Any, kind: Text, proportional: Flag, concordance: Flag) -> dict[str, Any]:
    """The tables that were asked for, by their names in the JSON."""
    tables = {}
    if kind:
        tables["tests"] = result.test(kind=kind).reset_index()
    if proportional:
        tables["proportional_hazards"] = result.test_proportional_hazards().reset_index()
    if concordance:
        tables["concordance"] = result.concordance().to_frame().T
    return tables


def _say_what_is_skipped(given: dict[str, Any]) -> None:
    for name in _NEED_CONVERGENCE:
        if value := given[name]:
            effect = f": {str(value)!r} was not written" if isinstance(value, Path) else ""
            flag = f"--{name.replace('_', '-')}"
            show(f"Warning: The fit did not converge, so {flag} is skipped{effect}.", to_error=True)
