"""Whom to validate next: Neyman's allocation, from the influences on one coefficient."""

import dataclasses
import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv import core
from jaxsurv._data.messages import listing, nearest, plain, refuse_rows
from jaxsurv._data.outcomes import Survival
from jaxsurv._data.selection import Frame, by_subject
from jaxsurv._data.study import Study
from jaxsurv._data.tables import group_codes, select
from jaxsurv._engine.covariates import prepare_covariates
from jaxsurv._engine.descriptions import as_names
from jaxsurv._engine.episodes import Episodes
from jaxsurv._engine.partial_fit import PartialFit, influences_of_root
from jaxsurv._engine.partial_likelihood.fitting import partial_problem
from jaxsurv._engine.settings import Settings, read_seed
from jaxsurv._errors.validated.description import Validated
from jaxsurv._exceptions import DataError
from jaxsurv._results.model import FittedModel, Source
from jaxsurv._results.summary import as_text
from jaxsurv._sampling.designs import sampling_of

_DRAWS = 16  # of each row's true values, among which its outcome chooses
_PRIOR_SUBJECTS = 2  # what the naive influences count for in a stratum's variance


@dataclass(frozen=True, repr=False, eq=False)
class ValidationPlan:
    """The rows to read, and what they should bring.

    Attributes:
        rows: their labels in the data.
        allocation: for each stratum, the subjects in the `cohort`, those `validated` so far, those
            `to_validate` now, and the `sd` of their influences.
        strata: the columns to name in `Validated(strata=)` afterwards.
        term, method: the coefficient and the analysis that the forecast is for.
        se: its expected standard error.
        random_se: the same, if as many were drawn at random.
        basis: where the influences came from.
    """

    rows: pd.Index
    allocation: pd.DataFrame
    strata: tuple[str, ...]
    term: str
    method: str
    se: float
    random_se: float
    basis: str

    def __repr__(self) -> str:
        return (
            f"Validate {self.allocation['to_validate'].sum():,} subjects, in strata of "
            f"{listing(self.strata) or 'nothing'}\n{as_text(self.allocation.reset_index())}\n"
            f"Expected se of {self.term!r} by method={self.method!r}: {self.se:.3g}, against "
            f"{self.random_se:.3g} from a random sample.\n{self.basis}"
        )


class _Evidence(NamedTuple):
    """The true influences of the subjects that were drawn from `frame`, per unit of `weights`."""

    frame: Frame
    influences: np.ndarray
    weights: np.ndarray
    auxiliary: np.ndarray | None
    first_phase: float
    method: str
    basis: str


def plan_validation(fit: FittedModel, n: Any, strata: Any, term: Any, seed: Any) -> ValidationPlan:
    source = fit._with_data("plan of validation")[1]
    validated = next((error for error in source.errors if isinstance(error, Validated)), None)
    cohort = source.study if validated is None else fit.naive._with_data("plan")[1].study
    _refuse_unsupported(fit, cohort, source)
    place, random = _read_term(fit, term, source), np.random.default_rng(read_seed(seed))
    naive = _influences(cohort, fit.naive._estimation.coef, source.settings)
    is_later = validated is not None
    if is_later:
        evidence = _from_validated(fit, source, place)
    else:
        evidence = _from_recorded(fit, cohort, naive, place, random)
    frame = evidence.frame
    done = frame.is_drawn & is_later

    if strata is None and validated is not None:
        strata = validated.probability if isinstance(validated.probability, str) else None
        strata = strata or as_names(validated.strata)
    table = _table_of_strata(cohort, strata)
    stratum, labels = _read_strata(table, frame, is_event=strata is None)
    sizes, before = np.bincount(stratum), np.bincount(stratum, done).astype(int)
    _require_size(n, sizes, before)
    stand_in = frame.totals(naive)[:, place]
    variances = _variances(evidence, stratum, stand_in)
    chosen = _allocate(n, stratum, done, sizes * np.sqrt(variances), random)
    added = np.bincount(stratum[chosen], minlength=len(sizes))

    def se(drawn: np.ndarray, sizes: np.ndarray, variances: np.ndarray) -> float:
        return float(np.sqrt(evidence.first_phase + variances @ (sizes**2 / drawn - sizes)))

    if is_later:
        at_random = se(before + n * (sizes - before) / (sizes - before).sum(), sizes, variances)
    else:
        at_random = se(n, np.array([len(stratum)]), _variances(evidence, 0 * stratum, stand_in))
    columns = {"cohort": sizes, "validated": before, "to_validate": added}
    index = pd.Index([plain(label) for label in labels], name="stratum", tupleize_cols=False)
    return ValidationPlan(
        cohort.table.index[np.isin(frame.subject, chosen)],
        pd.DataFrame(columns | {"sd": np.sqrt(variances)}, index),
        tuple(table),
        fit._names[place],
        evidence.method,
        se(before + added, sizes, variances),
        at_random,
        evidence.basis,
    )


def _refuse_unsupported(fit: FittedModel, cohort: Study, source: Source) -> None:
    for error in source.errors:
        has_truth = getattr(error, "truth", None) and getattr(error, "validation", None) is None
        if has_truth or (isinstance(error, Validated) and fit.naive is fit):
            raise DataError(
                "Some rows are validated already. Plan from a fit that is corrected by "
                "Validated({recorded: true}), which says how they were drawn."
            )
    if not cohort.table.index.is_unique:
        raise DataError("A plan names rows by their labels, which repeat here. Use reset_index().")
    obstacles = {
        "an outcome other than Surv(...)": not isinstance(cohort.outcome, Survival),
        "tt(...)": cohort.whole is not None,
        "a case-cohort design": cohort.selection is not None,
        "Incomplete": cohort.complete is not None,
        "weights that are counts": cohort.weights is not None
        and source.settings.variance != "robust"
        and cohort.cluster is None
        and cohort.has_whole_weights,
    }
    if present := [name for name, holds in obstacles.items() if holds]:
        raise DataError(f"A plan is for a fit by Validated, which cannot take {present[0]}.")


def _read_term(fit: FittedModel, term: Any, source: Source) -> int:
    names = fit._names
    if term is None and names:
        in_error = [name for error in source.errors for name in error._names]
        return [*source.study.design.columns_reading(in_error), 0][0]
    if not isinstance(term, str) or term not in names:
        raise DataError(
            f"The model has no coefficient {term!r}.{nearest(term, names)} It has "
            f"{listing(names, 12) or 'none'}."
        )
    return names.index(term)


def _influences(study: Study, coef: np.ndarray, settings: Settings) -> np.ndarray:
    """(n, p) R's dfbeta for Cox regression on a study, at any coefficients."""
    settings = Settings(ties="efron", relative_risk=settings.relative_risk)
    risk, sampling = core.CoxRisk(settings.relative_risk), sampling_of(study, settings)
    covariates = prepare_covariates(study, settings.relative_risk)
    data = Episodes(partial_problem(risk, covariates, study, settings).data)
    found = influences_of_root(PartialFit(risk, coef, data, None, None, sampling, study))
    influences = found.by_weight[: len(study.table)] * study.case_weights[:, None]
    if not np.isfinite(influences).all():
        raise DataError("A plan needs the fit to the recorded values, which did not converge.")
    return influences


def _from_validated(fit: FittedModel, source: Source, place: int) -> _Evidence:
    study, selection = source.study, source.study.selection
    assert selection is not None
    by_row = _influences(study, fit._estimation.coef, source.settings)[:, [place]]
    totals, weights = selection.totals(by_row)[:, 0], selection.weights
    first_phase = _sandwich(by_row[:, 0], study) - (1 - 1 / weights) @ totals**2
    basis = f"It rests on the {len(totals):,} subjects validated so far."
    found = totals / weights, weights, selection.auxiliary, first_phase
    return _Evidence(selection.frame, *found, fit.method, basis)


def _sandwich(influences: np.ndarray, study: Study) -> float:
    totals = influences if study.cluster is None else np.bincount(study.cluster, influences)
    return float(totals @ totals)


def _from_recorded(
    fit: FittedModel, cohort: Study, naive: np.ndarray, place: int, random: np.random.Generator
) -> _Evidence:
    """Nobody has been validated, so everyone's influence is guessed."""
    subject = np.arange(len(naive))
    if cohort.survival.has_split_rows(cohort.cluster):
        if cohort.cluster is None:
            raise DataError("Some rows seem to continue others. Name the subjects in cluster.")
        subject = pd.factorize(cohort.cluster)[0]
    ones = np.ones(subject.max() + 1)
    frame = Frame(subject, np.zeros(len(ones), int), [()], ones > 0, ones)
    estimation, source = fit._with_data("plan")
    true, auxiliary, method = naive, None, "weighted"
    basis = (
        "It takes the recorded values for the true ones, so expect a larger se if their error is "
        "large. A fit with Misclassified or Mismeasured allows for that."
    )
    if estimation.draw_truth is not None:
        imputed = dataclasses.replace(cohort, matrix=_imputed(fit, cohort, random))
        true, method = _influences(imputed, estimation.coef, source.settings), "raking"
        auxiliary = np.column_stack([ones, frame.totals(naive)])
        basis = "It rests on true values that were drawn by the error as described."
    first_phase = _sandwich(true[:, place], cohort)
    return _Evidence(
        frame, frame.totals(true)[:, place], ones, auxiliary, first_phase, method, basis
    )


def _imputed(fit: FittedModel, cohort: Study, random: np.random.Generator) -> np.ndarray:
    """(n, p) a draw of the true design, given the readings and the outcome."""
    outcome, predictor = cohort.survival, fit._predictor
    draw_truth, hazard = fit._with_arrays._estimation.draw_truth, predictor.baseline.hazard
    assert draw_truth is not None
    strata = np.zeros(len(outcome.event), int) if cohort.strata is None else cohort.strata
    exposure, offset = np.zeros(len(strata)), 0 * strata if cohort.offset is None else cohort.offset
    for stratum, rows in pd.Series(strata).groupby(strata).indices.items():
        exposure[rows] = np.exp(hazard.log_cumulative(stratum, outcome.stop[rows]))
        if (start := outcome.start) is not None:
            exposure[rows] -= np.exp(hazard.log_cumulative(stratum, start[rows]))
    best, chosen = np.full(len(strata), -np.inf), cohort.matrix.copy()
    for _ in range(_DRAWS):
        values, matrix = draw_truth(random), cohort.matrix.copy()
        columns = cohort.design.evaluate_with(cohort.table, values, check=False)
        matrix[:, cohort.design.columns_reading(values)] = columns
        with np.errstate(all="ignore"):
            log_risk = predictor.log_risk(matrix, offset)
            # The largest log-likelihood plus Gumbel noise is a draw in proportion to likelihood.
            score = outcome.event * log_risk - exposure * np.exp(log_risk)
            score += random.gumbel(size=len(score))
        is_better = score > best
        best[is_better], chosen[is_better] = score[is_better], matrix[is_better]
    return chosen


def _table_of_strata(cohort: Study, strata: Any) -> pd.DataFrame:
    if strata is None:
        name = cohort.formula.arguments[-1].text
        return pd.DataFrame(
            {name: cohort.table.get(name, cohort.survival.event)}, cohort.table.index
        )
    names = list(dict.fromkeys(as_names(strata)))
    if not (others := [name for name in names if name not in cohort.table]):
        return cohort.table[names]
    data = pd.DataFrame() if cohort.read_data is None else cohort.read_data()
    used = cohort.formula.outcome_columns
    if len(data) == len(cohort.kept):
        table = select(data, [*used, *names])[cohort.kept]
        now, before = (each[used].astype(object) for each in (table, cohort.table))
        if table.index.equals(before.index) and ((now == before) | now.isna()).all(axis=None):
            return table[names]
    raise DataError(
        f"The fit did not use {listing(others)}, and its table is gone or has other rows now. Fit "
        "the data again."
    )


def _read_strata(table: pd.DataFrame, frame: Frame, *, is_event: bool) -> tuple[np.ndarray, list]:
    refuse_rows(table.index, table.isna().any(axis=1), "The stratum is missing", "Fill it in.")
    codes, labels = group_codes(table)
    if is_event and len(frame.stratum) < len(codes):
        raise DataError("With several rows for a subject, give strata that are fixed for each.")
    stratum = by_subject(codes, frame.subject, table.index, "The stratum")
    if (pd.Series(frame.probability).groupby(stratum).nunique() > 1).any():
        raise DataError(
            "Within these strata the earlier waves drew subjects with different chances. Give "
            "strata that include the earlier ones."
        )
    return stratum, labels


def _require_size(n: Any, sizes: np.ndarray, before: np.ndarray) -> None:
    fewest = max(np.maximum(np.minimum(sizes, 2) - before, 0).sum(), 1)
    left = (sizes - before).sum()
    if isinstance(n, bool) or not isinstance(n, numbers.Integral) or not fewest <= int(n) <= left:
        raise DataError(
            f"n is the number of subjects to validate now, so it cannot be {n!r}. There are "
            f"{left:,} left, and it takes {fewest:,} to have two in each of {len(sizes):,} strata."
        )


def _variances(evidence: _Evidence, stratum: np.ndarray, stand_in: np.ndarray) -> np.ndarray:
    """Within each stratum, of the part of the influences that the analysis cannot predict."""
    frame, residuals, weights, auxiliary, *_ = evidence
    if auxiliary is not None:
        root = np.sqrt(weights)
        predictors = auxiliary / np.maximum(np.linalg.norm(auxiliary, axis=0), 1e-300)
        slopes, _, rank, _ = np.linalg.lstsq(root[:, None] * predictors, root * residuals, 1e-9)
        residuals = (residuals - predictors @ slopes) / np.sqrt(max(1 - rank / len(root), 0.1))
    every = np.arange(stratum.max() + 1)
    groups = pd.Series(residuals).groupby(stratum[frame.is_drawn])
    found = groups.var().reindex(every).fillna(0).to_numpy()
    freedom = (groups.size() - 1).reindex(every).fillna(0).to_numpy()
    # A stratum of which little is known leans on the naive influences, scaled to the others.
    guess = pd.Series(stand_in).groupby(stratum).var().fillna(0).to_numpy()
    guess = guess * (freedom @ found) / max(freedom @ guess, 1e-300)
    return (freedom * found + _PRIOR_SUBJECTS * guess) / (freedom + _PRIOR_SUBJECTS)


def _allocate(
    n: int, stratum: np.ndarray, done: np.ndarray, sizes: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """The subjects whose draws lower the variance most, which is optimal (Wright, 2017).

    `sizes` are the strata's numbers of subjects times their standard deviations.
    """
    left = random.permutation(np.flatnonzero(~done))
    before = np.bincount(stratum, done)[stratum[left]]
    before += pd.Series(left).groupby(stratum[left]).cumcount().to_numpy()
    gains = sizes[stratum[left]] ** 2 / np.maximum(before * (before + 1), 1)
    return left[np.argsort(-np.where(before < 2, np.inf, gains), kind="stable")[:n]]
