"""The checks under a smooth baseline: those of the test, of the visits' times, and of death."""

from collections.abc import Iterator

import numpy as np

from jaxsurv._engine.checks import Check, Coefficients, Untestable
from jaxsurv._engine.problem import Solved
from jaxsurv._estimators.visit_likelihood.checks import check_test
from jaxsurv._estimators.visit_likelihood.cohort import Cohort
from jaxsurv._estimators.visit_likelihood.own_scores import OwnScores
from jaxsurv._estimators.visit_likelihood.scores import Fitted


def check_own_dates(
    cohort: Cohort, solved: Solved, coefficients: Coefficients
) -> Iterator[Check | Untestable]:
    """Wrong rates would also look like the faults that are tested here, so they come first."""
    study, schedule = cohort.study, cohort.schedule
    roots = np.ones((len(study.strata_labels), schedule.size))  # no hazard is at a limit
    fitted = Fitted(study, schedule, cohort.rates, cohort.truth, solved, roots)
    scores = OwnScores(fitted)
    if cohort.test is not None:
        yield from check_test(cohort.test, fitted, coefficients, scores)

    assumption = "illness does not bring a visit forward or put it off"
    directions, bias = scores.by_gaps()
    if (result := scores.tests().test(directions)) is None:
        yield Untestable(assumption)
    else:
        gaps = "long" if result.z[0] > 0 else "short"
        finding = f"more failures are found after {gaps} gaps than their length explains"
        remedy = (
            "If symptoms prompt visits, use only the planned ones. A wrong specificity, or a "
            "baseline that is too stiff, can look the same."
        )
        yield Check(assumption, result.statistic, result.p_value, bias, finding, remedy)

    if schedule.visits.died is None:
        return
    assumption = "illness multiplies the hazard of death by the same factor for all"
    if (result := scores.tests().test(scores.rise_by_covariates())) is None:
        yield Untestable(assumption)
    else:
        worst = int(np.abs(result.z).argmax())
        change = "rises" if result.z[worst] > 0 else "falls"
        finding = f"that factor {change} with {study.design.names[worst]!r}"
        remedy = "Fit groups of that covariate apart, and compare their cumulative_incidence."
        yield Check(assumption, *result[:3], finding, remedy)
