"""The log-rank test and its weighted forms."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv._engine.settings import require_choice
from jaxsurv._exceptions import DataError, FitWarning
from jaxsurv._nonparametric.groups import RiskTable, read_groups
from jaxsurv._nonparametric.intervals import IntervalTable
from jaxsurv._nonparametric.log_rank_scores import Scores
from jaxsurv._nonparametric.variances import PLAIN, choose_variance
from jaxsurv._results.diagnostics.hypotheses import of_full_rank, quadratic
from jaxsurv._results.summary import as_html, as_text
from jaxsurv._sampling.case_cohort import CaseCohort

MAX_CELLS = 100_000_000  # rows times groups
MAX_GROUPS = 2000


@dataclass(frozen=True, repr=False, eq=False)
class LogRankTest:
    """A chi-squared test that the groups share one survival curve.

    Attributes:
        weighting: the name of the test.
        statistic, df, p_value: chi-squared, its degrees of freedom, and its upper tail.
        table: for each group, its rows `n` and its weighted `observed` and `expected` events.
        variance: where it comes from, and how any weights were taken.

    Example:
        >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": 1, "arm": list("aabb")})
        >>> js.log_rank_test("Surv(t, died) ~ arm", data).table["expected"].round(2).tolist()
        [0.83, 3.17]
    """

    weighting: str
    statistic: float
    df: int
    p_value: float
    table: pd.DataFrame = field(repr=False)
    variance: str = PLAIN

    def __repr__(self) -> str:
        return f"{as_text(self.table)}\n{self._verdict}"

    def _repr_html_(self) -> str:
        return f"{as_html(self.table)}<p>{self._verdict}</p>"

    @property
    def _verdict(self) -> str:
        return (
            f"{self.weighting.capitalize()} test: chi-squared {self.statistic:.4g} on {self.df} "
            f"df, p = {self.p_value:.3g}"
        ) + f"\nVariance: {self.variance}." * (self.variance != PLAIN)


def log_rank_test(
    formula: str,
    data: Any,
    *,
    weighting: str = "log-rank",
    weights: str | None = None,
    cluster: str | None = None,
    design: CaseCohort | None = None,
    subset: Any = None,
    missing: Any = None,
    timefix: bool = True,
    variance: str | None = None,
) -> LogRankTest:
    """Compare the groups on the right of `formula`, within any `strata(...)`.

    The variance is hypergeometric, or robust with clusters or sampling weights. For intervals the
    counts are those expected under the pooled Turnbull curve, and the hypergeometric variance
    loses the information that the intervals hide.

    Args:
        formula: `Surv(time, event)`, `Surv(start, stop, event)` or `Interval(left, right)`, then
            `~ groups`.
        data, weights, cluster, design, subset, missing, timefix: as for `fit`.
        weighting: each time counts alike in "log-rank", by the number at risk in "wilcoxon"
            (Gehan's), and by the pooled survival just before it in "peto" (R's rho = 1).
        variance: "robust" takes whole weights as sampling weights; by default they are counts.

    Returns:
        A `LogRankTest`.

    Example:
        >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": 1, "arm": list("aabb")})
        >>> round(js.log_rank_test("Surv(t, died) ~ arm", data).statistic, 4)
        2.8824
    """
    require_choice("weighting", weighting, ("log-rank", "wilcoxon", "peto"))
    grouped = read_groups(formula, data, weights, cluster, design, subset, missing, timefix)
    chosen = choose_variance(grouped.study, variance)
    study, (group, labels) = grouped.study, grouped.split_by(grouped.groups)
    if clashes := sorted({"n", "observed", "expected"} & set(labels)):
        raise DataError(f"The table has its own column {clashes[0]!r}. Rename that group.")
    if len(labels) < 2:
        raise DataError("The test needs two groups or more, as in Surv(time, event) ~ arm.")
    if len(labels) > MAX_GROUPS or len(labels) * len(group) > MAX_CELLS:
        raise DataError(
            f"There are {len(labels):,} groups of {len(group):,} rows; the limits are "
            f"{MAX_GROUPS:,} groups and {MAX_CELLS:,} for the product. For a number, use fit."
        )
    case_weights, strata = study.case_weights, grouped.split_by(grouped.strata)[0]
    risks: RiskTable
    if grouped.has_intervals:
        risks = IntervalTable.fitted(study.outcome.likelihood(), strata, case_weights)
        event, followed = risks.event, case_weights * risks.is_followed
    else:
        risks = RiskTable.of(study.survival, strata)
        event, followed = study.survival.event, case_weights
    by_group = [risks.at_risk(case_weights * (group == code)) for code in range(len(labels))]
    at_risk, events = np.sum(by_group, axis=0), risks.leaving(case_weights * event)
    divisor = np.where(at_risk > 0, at_risk, 1.0)
    shares, hazard = np.transpose(by_group) / divisor[:, None], events / divisor
    factor = at_risk if weighting == "wilcoxon" else np.ones(len(at_risk))
    if weighting == "peto":
        risks.warn_of_early_end(hazard > 1 - 1e-12, "The pooled curve", stacklevel=3)
        log_steps = np.log(np.maximum(1 - hazard, 1e-300))
        factor = np.exp(risks.accumulate(log_steps) - log_steps)

    observed = np.bincount(group, case_weights * event * risks.at_exit(factor))
    expected = (factor * events) @ shares
    if chosen.is_robust:
        scores = followed[:, None] * Scores(factor, hazard, shares, group).of_rows(risks, event)
        covariance = np.zeros((len(labels),) * 2)
        for unit, scale in chosen.squares:
            totals, scaled = (
                pd.DataFrame(part).groupby(unit).sum().to_numpy()
                for part in (scores, scale[:, None] * scores)
            )
            covariance += totals.T @ scaled
    else:
        variances = factor**2 * events * (at_risk - events) / np.maximum(at_risk - 1, 1)
        covariance = np.diag(variances @ shares) - shares.T @ (variances[:, None] * shares)
        if isinstance(risks, IntervalTable):
            covariance -= Scores(factor, hazard, shares, group).missing_information(risks, followed)
    # Without a rival at risk, a group's variance is only rounding.
    informs = (factor * events) @ (shares * (1 - shares)) > 1e-12 * expected.sum()
    if not (informs.any() and (chosen.clusters or covariance[informs].any())):
        raise DataError("No event has rows of two groups at risk, so there is nothing to compare.")
    difference, used = (observed - expected)[informs], np.ix_(informs, informs)
    if chosen.is_robust:
        # The comparisons that the risk sets allow, however few the clusters are.
        possible = np.diag(events @ shares) - shares.T @ (events[:, None] * shares)
        df = quadratic(difference, possible[used])[1]
        statistic, df = of_full_rank(difference, covariance[used], df, chosen.clusters)
    else:
        statistic, df = quadratic(difference, covariance[used])
    if chosen.has_few_clusters:
        message = f"With only {chosen.clusters} clusters the p-value is unreliable."
        warnings.warn(message, FitWarning, stacklevel=2)
    counts = pd.DataFrame({"n": np.bincount(group), "observed": observed, "expected": expected})
    p_value = float(special.chdtrc(df, statistic))
    table = pd.concat([labels, counts], axis=1)
    return LogRankTest(weighting, statistic, df, p_value, table, chosen.label)
