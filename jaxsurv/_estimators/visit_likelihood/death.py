"""Set up and report the model of death, whose hazard illness multiplies."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from jaxsurv._data.messages import listing, refuse_rows
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.full_likelihood.baselines import ChosenBaseline, rough_exact_times
from jaxsurv._engine.full_likelihood.fitting import baseline_for
from jaxsurv._engine.hazards import SmoothHazard
from jaxsurv._engine.problem import Solved
from jaxsurv._engine.settings import Settings
from jaxsurv._estimators.visit_likelihood.cohort import Cohort
from jaxsurv._estimators.visit_likelihood.report import UNLIKELY_ABSENCE
from jaxsurv._exceptions import DataError
from jaxsurv._outcomes.visits.follow_up import Owners
from jaxsurv._outcomes.visits.hazards import Death
from jaxsurv._outcomes.visits.remarks import Remarks
from jaxsurv._outcomes.visits.schedule import OwnSchedule
from jaxsurv.core._visits_smooth import WithDeath

ILLNESS = "(illness)"


def baseline_of_death(
    cohort: Cohort, schedule: OwnSchedule, settings: Settings, remarks: Remarks
) -> ChosenBaseline:
    """Of the same kind as that of illness, with knots of its own."""
    visits, entry, exit = schedule.visits, schedule.times[:, 0], schedule.times[:, -1]
    died, subjects = visits.died, cohort.subjects
    assert died is not None
    if not died.any():
        raise DataError(
            f"Nobody died: died={subjects.formula.keywords['died'].text} is false for every "
            "subject. Check its coding, or leave out exit= and died=."
        )
    refuse_rows(
        subjects.table.index,
        np.bincount(schedule.stratum, died)[schedule.stratum] == 0,
        "The baseline of death needs deaths in every stratum, but there are none",
        "Merge that stratum with another.",
    )
    Owners(visits.ids, visits.subject, schedule.index).refuse(
        (died & (exit == entry))[visits.subject],
        "A death is at the very time of entry",
        "Make it a little later, or leave those subjects out.",
    )
    _warn_of_absent_deaths(schedule, died, remarks)
    rough = rough_exact_times(entry if entry.any() else None, exit, died, subjects.case_weights)
    return baseline_for(subjects, cohort.sampling, settings, rough, died, np.zeros_like(died))


def _warn_of_absent_deaths(schedule: OwnSchedule, died: np.ndarray, remarks: Remarks) -> None:
    """A table of tests easily lacks those who died before their first."""
    entry, first, exit = schedule.times[:, [0, 1, -1]].T
    expected = died.sum() * (first - entry).sum() / (exit - entry).sum()
    if expected > UNLIKELY_ABSENCE and schedule.last_position()[died].all():
        remarks.warnings.append(
            "Nobody died before a first test after entry. If such subjects are not in the table, "
            "that biases this fit: give each of them a row with no result."
        )


def joined(illness: ChosenBaseline, death: ChosenBaseline | None) -> ChosenBaseline:
    """The baseline of `illness`, followed by that of `death` if there is one."""
    if death is None:
        return illness
    return dataclasses.replace(
        illness,
        form=WithDeath(illness.form, death.form),
        knots=(illness.knots, death.knots),
        start=np.append(illness.start, death.start),
        centre=np.append(illness.centre, death.centre),
        precision=block_diag(illness.precision, death.precision),
    )


def fitted_death(solved: Solved, illness: ChosenBaseline, death: ChosenBaseline) -> Death:
    """What predictions need."""
    objective: Any = solved.problem.objective
    every = np.arange(len(solved.params))
    coefficients, baselines, _ = objective.split(every)
    slopes = every[objective.death_places(len(every))][:-1]
    first, second = np.split(baselines, [illness.form.size], axis=1)
    by_stratum = (np.tile(part, (len(baselines), 1)) for part in (coefficients, slopes))
    places = np.hstack([next(by_stratum), first, next(by_stratum), second])
    covariance = solved.covariance.matrix[places[:, :, None], places[:, None, :]]
    own = slice(len(coefficients) + illness.form.size, None)
    knots = jax.device_get(death.knots)
    hazard = SmoothHazard(
        death.form, solved.params[second], knots, np.empty(0), covariance[:, own, own]
    )
    return Death(hazard, solved.params[slopes], covariance)


def with_report(
    estimation: Estimation, solved: Solved, names: list[str], baseline: ChosenBaseline
) -> Estimation:
    """Add the table of death's coefficients. The last is that of illness."""
    objective: Any = solved.problem.objective
    places, terms = objective.death_places(len(solved.params)), np.array([*names, ILLNESS], object)
    coef, variances = solved.params[places], np.diag(solved.covariance.matrix)[places]
    se = np.sqrt(np.where(solved.converged & (variances >= 0), variances, np.nan))
    with np.errstate(over="ignore"):
        table = pd.DataFrame({"term": terms, "coef": coef, "se": se, "hazard_ratio": np.exp(coef)})
    warnings = []
    if runaways := terms[np.asarray(solved.solution.diverging)[places]].tolist():
        warnings.append(
            f"In the model of death, the coefficient of {listing(runaways)} has no finite "
            "estimate, as when a group has no deaths. Merge levels, or leave out exit= and died=."
        )
    note = (
        f"Death: illness multiplies its hazard, whose baseline is {baseline.description}. "
        "cumulative_incidence allows for it; other predictions are as if nobody died."
    )
    return estimation.adding(
        notes=[note],
        warnings=warnings,
        tables={"Death": table},
        details={"death": table.set_index("term")},
    )
