"""Whom to validate next: Neyman's allocation, from the influences on one coefficient."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.messages import listing, nearest, plain, refuse_rows
from jaxsurv._data.outcomes import Survival
from jaxsurv._data.selection import Frame, by_subject
from jaxsurv._data.study import Study
from jaxsurv._data.tables import group_codes, select
from jaxsurv._engine.descriptions import as_names
from jaxsurv._engine.settings import read_seed
from jaxsurv._errors.validated.description import Validated
from jaxsurv._exceptions import DataError
from jaxsurv._results.model import FittedModel, Source
from jaxsurv._results.planning.evidence import (
    Evidence,
    cox_influences,
    from_recorded,
    from_validated,
)
from jaxsurv._results.summary import as_text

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


def plan_validation(fit: FittedModel, n: Any, strata: Any, term: Any, seed: Any) -> ValidationPlan:
    source = fit._with_data("plan of validation")[1]
    validated = next((error for error in source.errors if isinstance(error, Validated)), None)
    cohort = source.study if validated is None else fit.naive._with_data("plan")[1].study
    _refuse_unsupported(fit, cohort, source)
    place, random = _read_term(fit, term, source), np.random.default_rng(read_seed(seed))
    naive = cox_influences(cohort, fit.naive._estimation.coef, source.settings)
    is_later = validated is not None
    if is_later:
        evidence = from_validated(fit, source, place)
    else:
        evidence = from_recorded(fit, cohort, naive, place, random)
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


def _variances(evidence: Evidence, stratum: np.ndarray, stand_in: np.ndarray) -> np.ndarray:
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
