"""A cohort in groups, tallied at each time, for the estimators that have no model."""

import dataclasses
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.expressions.expression import Expression
from jaxsurv._data.formula import is_stratum, parse_formula
from jaxsurv._data.missing_codes import blank_missing
from jaxsurv._data.outcomes import Survival
from jaxsurv._data.study import Study, build_study, read_strata
from jaxsurv._data.subset import read_subset
from jaxsurv._data.tables import Columns, as_table, refuse_numbers_as_text
from jaxsurv._exceptions import DataError, FitWarning
from jaxsurv._sampling.case_cohort import read_design, sampled_study


@dataclass(frozen=True)
class Grouped:
    """A study with no covariates, whose right side names `groups` and `strata`."""

    study: Study
    groups: tuple[Expression, ...]
    strata: tuple[Expression, ...]

    def split_by(self, parts: tuple[Expression, ...]) -> tuple[np.ndarray, pd.DataFrame]:
        """Each row's place among the combinations of `parts`, and a row for each combination."""
        formula = dataclasses.replace(self.study.formula, strata=parts)
        codes, labels = read_strata(formula, self.study.table)
        if codes is None:
            return np.zeros(len(self.study.table), int), pd.DataFrame(index=range(1))
        rows = labels if len(parts) > 1 else [(label,) for label in labels]
        return codes, pd.DataFrame(rows, columns=[part.text for part in parts])


def read_groups(
    formula: str,
    data: Any,
    weights: str | None,
    cluster: str | None,
    design: Any,
    subset: Any,
    missing: Any,
    timefix: bool,
    kind: type[Survival] = Survival,
    with_gaps: Sequence[str] = (),
) -> Grouped:
    """Call it straight from the public function: it reads that one's caller, and warns there."""
    caller = sys._getframe(2)
    if not isinstance(weights, str | None) or not isinstance(cluster, str | None):
        raise DataError("weights and cluster name columns of the data; put the values in one.")
    table, scope = blank_missing(as_table(data), missing), {**caller.f_globals, **caller.f_locals}
    columns = Columns(table)
    reserved = [name for name in (weights, cluster) if name is not None]
    if (design := read_design(design)) is not None:
        reserved.append(design.subcohort)
        if design.estimator != "lin-ying":
            raise DataError("Without a model, the non-cases are weighted. Leave out estimator.")
    parsed = parse_formula(formula, columns, scope, reserved)
    if parsed.outcome != "Surv" or len(parsed.arguments) not in Survival.forms or parsed.offsets:
        raise DataError(
            "Write the formula as Surv(time, event) ~ group or Surv(start, stop, event) ~ group, "
            "with ~ 1 for no groups, and no offset."
        )
    factors = [
        factor for term in parsed.terms[1:] for factor in term.factors if not is_stratum(factor)
    ]
    groups = tuple(
        parsed.factors[factor.expr] for factor in dict.fromkeys(factors) if factor in parsed.factors
    )
    plain = dataclasses.replace(
        parsed,
        terms=parsed.terms[:1],
        term_columns=((),),
        bare_columns=(),
        factors={},
        strata=groups + parsed.strata,
    )
    rows = read_subset(subset, table, scope)
    named: Any = {"weights": weights, "cluster": cluster}
    build = partial(build_study, plain, table, kind, **named, with_gaps=with_gaps, timefix=timefix)
    study = sampled_study(design, plain, table, rows, build, **named)
    for name in parsed.bare_columns:
        refuse_numbers_as_text(study.table[name])
    for message in study.warnings:
        warnings.warn(message, FitWarning, stacklevel=3)
    return Grouped(study, groups, parsed.strata)


@dataclass(frozen=True)
class RiskTable:
    """Who is at risk at the distinct times of each part of a cohort, part after part.

    Attributes:
        first: (n,) each row is at risk from this place in `time` through the place `last`.
    """

    part: np.ndarray
    time: np.ndarray
    first: np.ndarray
    last: np.ndarray

    @classmethod
    def of(cls, outcome: Survival, parts: np.ndarray) -> "RiskTable":
        span = len(outcome.times) + 1
        keys, last = np.unique(parts * span + outcome.stop_rank + 1, return_inverse=True)
        enters = parts * span + (0 if outcome.start_rank is None else outcome.start_rank + 1)
        first = np.searchsorted(keys, enters, side="right")
        return cls(keys // span, outcome.times[keys % span - 1], first, last)

    def leaving(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.last, values, len(self.time))

    def at_risk(self, values: np.ndarray) -> np.ndarray:
        """The total of `values` over the rows at risk; exactly zero where none has a value."""

        def totals(values: np.ndarray) -> np.ndarray:
            entering = np.bincount(self.first, values, len(self.time))
            return self.accumulate(self.leaving(values) - entering, backward=True) + entering

        return np.where(totals((values != 0) * 1.0) > 0, totals(values), 0.0)

    def warn_of_early_end(self, everyone_fails: np.ndarray, what: str, stacklevel: int) -> None:
        """With delayed entry, a curve can reach zero before most of the cohort has entered."""
        early = everyone_fails & np.append(np.diff(self.part) == 0, False)
        if early.any():
            message = (
                f"{what} reaches zero at time {self.time[early][0]:g}, when all at risk fail, "
                "so those who enter later count for nothing. Start follow-up at a later time."
            )
            warnings.warn(message, FitWarning, stacklevel=stacklevel)

    def accumulate(self, values: np.ndarray, *, backward: bool = False) -> np.ndarray:
        """Running totals within each part."""
        way = slice(None, None, -1 if backward else 1)
        totals = pd.Series(values[way]).groupby(self.part[way], sort=False).cumsum(skipna=False)
        return totals.to_numpy()[way]
