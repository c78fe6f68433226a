"""`fit_causes`: a proportional hazards model for each of several competing causes."""

import dataclasses
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from jaxsurv._data.causes import CauseCoding
from jaxsurv._data.expressions.spelling import split, tokenize, written
from jaxsurv._data.formula import Formula, parse_formula
from jaxsurv._data.missing_codes import blank_missing
from jaxsurv._data.outcomes import Outcome, Survival
from jaxsurv._data.subset import read_subset
from jaxsurv._data.tables import Columns, as_table, select
from jaxsurv._engine.descriptions import ErrorDescription
from jaxsurv._engine.estimator import NO_ERROR
from jaxsurv._engine.settings import Bootstrap, Method, read_settings
from jaxsurv._errors.causes.checks import STRONG_EVIDENCE
from jaxsurv._errors.causes.deaths import for_every_cause
from jaxsurv._errors.causes.description import MISREAD_CAUSE, MisclassifiedCause
from jaxsurv._errors.misclassified.description import MISCLASSIFIED
from jaxsurv._errors.mismeasured.description import CLASSICAL
from jaxsurv._exceptions import DataError, FitWarning
from jaxsurv._fit import as_errors, fit_study, read_study
from jaxsurv._results.causes.fits import CauseFits
from jaxsurv._results.causes.hazards import FittedHazards
from jaxsurv._results.fit import Fit
from jaxsurv._runtime import devices
from jaxsurv.core._relative_risk import RelativeRisk


def fit_causes(
    formula: str,
    data: Any,
    *,
    error: ErrorDescription | Sequence[ErrorDescription] | None = None,
    censored: Any = 0,
    method: str | Method | None = None,
    ties: str = "efron",
    weights: str | None = None,
    cluster: str | None = None,
    subset: Any = None,
    missing: Any = None,
    timefix: bool = True,
    relative_risk: RelativeRisk = "exp",
    baseline: Any = None,
    variance: str | Bootstrap | None = None,
    seed: int = 0,
    device: Any = None,
) -> CauseFits:
    """Fit each cause's hazard, with the other causes as censoring.

    Args:
        formula: `Surv(time, cause) ~ terms` or `Surv(start, stop, cause) ~ terms`. The causes may
            be numbers or text.
        error: as for `fit`, such as `MisclassifiedCause(...)`. With an error in a covariate the
            default method is "corrected-score", which holds however many die of other causes.
        censored: the code of a row without an event, or a list of them. None is an empty cell.
        data, method, ties, weights, cluster, subset, missing, timefix: as for `fit`.
        relative_risk, baseline, variance, seed, device: as for `fit`.

    Returns:
        The `CauseFits`: a `Fit` for each cause, and their absolute risks.

    Example:
        >>> data = pd.DataFrame({"t": range(1, 7), "cause": [1, 2, 2, 1, 0, 1], "x": [1, 0] * 3})
        >>> js.fit_causes("Surv(t, cause) ~ x", data).coef.round(2).to_dict("list")
        {1: [0.35], 2: [0.2]}
    """
    caller, errors = sys._getframe(1), as_errors(error)
    scope, table = {**caller.f_globals, **caller.f_locals}, blank_missing(as_table(data), missing)
    kinds = {each._kind for each in errors} - {MISREAD_CAUSE}
    if method is None and kinds in ({MISCLASSIFIED}, {CLASSICAL}):
        method = "corrected-score"
    settings = read_settings(method, ties, relative_risk, baseline, variance, seed)
    settings = dataclasses.replace(settings, devices=devices.read_devices(device))
    parsed = parse_formula(formula, Columns(table), scope)
    if parsed.outcome != "Surv" or len(parsed.arguments) not in Survival.forms:
        raise DataError(
            "Write the formula as Surv(time, cause) or Surv(start, stop, cause) ~ terms."
        )
    status, chosen = parsed.arguments[-1], read_subset(subset, table, scope).chosen
    misread = [each for each in errors if isinstance(each, MisclassifiedCause)]
    others = [each for each in errors if each not in misread]
    misread = [each._with_censored(censored) for each in misread]
    coding = misread[0]._coding if misread else CauseCoding(censored)
    causes = coding.read(status.evaluate(select(table, status.columns), parsed.context)[chosen])
    if not causes.labels:
        raise DataError(f"There are no events: {status.text!r} marks every row as censored.")
    doubts = () if misread else causes.warnings
    if misread:
        misread[0], doubts = for_every_cause(misread[0], status, causes.labels)

    def fit_cause(label: Any, misread: Sequence[ErrorDescription]) -> Fit:
        text, readers = _of_cause(parsed, table, label), [*others, *(misread or [_Coded(coding)])]
        rows = {"subset": subset, "timefix": timefix}
        study = read_study(text, table, readers, weights, cluster, scope, **rows)
        return fit_study(study, [*misread, *others], settings)

    fits = {label: fit_cause(label, misread) for label in causes.labels}
    # A risk needs every cause's hazard, so what the checks chose for one cause serves all.
    if changed := [label for label, fit in fits.items() if _is_differential(fit)]:
        misread = [dataclasses.replace(misread[0], differential=True)]
        fits |= {label: fit_cause(label, misread) for label in fits if label not in changed}
    result = CauseFits(fits, FittedHazards([*fits.values()]))
    for message in dict.fromkeys([*doubts, *_warnings(result, has_misread_cause=bool(misread))]):
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


@dataclasses.dataclass(frozen=True)
class _Coded(ErrorDescription):
    """No error, but the way to tell the reader of a table how the causes are coded."""

    coding: CauseCoding
    _kind = NO_ERROR

    def _columns(self) -> tuple[Sequence[str], Sequence[str]]:
        return (), ()

    def _arguments(self) -> Mapping[str, Any]:
        return {}

    def _outcome_type(self, usual: type[Outcome]) -> type[Outcome]:
        return self.coding.outcome_type(of_all=False) if usual is Survival else usual


def _of_cause(formula: Formula, table: pd.DataFrame, label: Any) -> str:
    """The formula of one cause."""
    tokens, place = tokenize(formula.text, Columns(table)), len(formula.arguments) - 1
    parts = split(tokens[1].inside, ",")
    left = [written(part) for part in parts]
    status = left[place] if len(parts[place]) == 1 else f"({left[place]})"
    left[place] = f"{status} == {label!r}"
    return f"Surv({', '.join(left)}) ~ {written(tokens[3:])}"


def _is_differential(fit: Fit) -> bool:
    assert fit._source is not None
    errors = fit._source.errors
    return any(isinstance(each, MisclassifiedCause) and each.differential for each in errors)


def _warnings(fits: CauseFits, *, has_misread_cause: bool) -> Iterator[str]:
    for label, fit in fits.items():
        for message in fit.warnings:
            is_shared = all(message in other.warnings for other in fits.values())
            yield message if is_shared else f"For cause {label!r}: {message}"
    # A check that passed because it spares the hazard ratios may still matter to the risks.
    for assumption, rows in fits.checks.groupby("assumption") if has_misread_cause else ():
        if (rows["status"] == "passed").all() and rows["p_value"].min() < STRONG_EVIDENCE:
            yield (
                f"The data contradict that {assumption}. That does little to the hazard ratios, "
                f"but may bias the absolute risks. {rows['remedy'].iloc[0]}"
            )
