"""Notes and warnings about the visits, the rates and the hazards."""

import dataclasses

import numpy as np
import pandas as pd

from jaxsurv._data.messages import counted, plain, rows_named
from jaxsurv._data.study import Study
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.problem import Solved
from jaxsurv._engine.separation import narrow_blame
from jaxsurv._errors.imperfect_test.rates import Rates
from jaxsurv._outcomes.visits.hazards import VisitHazard
from jaxsurv._outcomes.visits.outcome import time_as_text
from jaxsurv._outcomes.visits.remarks import Remarks
from jaxsurv._outcomes.visits.schedule import OwnSchedule, Schedule
from jaxsurv.core import Status
from jaxsurv.core._solver import invert_on_host
from jaxsurv.core._visits_search import CERTAIN

#: An expected count beyond which seeing none is no chance.
UNLIKELY_ABSENCE = 6.0

_AT_LIMIT = 1e-8  # an estimated rate this close to zero or one is there
_LATE_SHARE = 0.1  # of subjects who start later than missed visits explain
_HUGE = 4.0  # a log hazard ratio between a covariate's extremes
_FEWEST_EVENTS = 2
_SHOWN = 8


def warn_of_reversals(study: Study, reversed_rows: np.ndarray, remarks: Remarks) -> None:
    """A perfect test cannot turn negative again."""
    if reversed_rows.any():
        remarks.warnings.append(
            "A negative result comes with or after a positive one in "
            f"{rows_named(study.table.index, reversed_rows)}, so the test is not perfect. This fit "
            "takes the first positive as the failure; to correct it, give error=ImperfectTest(...)."
        )


def check_entry(schedule: Schedule, rates: Rates, remarks: Remarks) -> None:
    """Negatives that were a condition of entry say nothing about the rates or who was ill."""
    matters = bool(rates.free) or bool(np.any(rates.well_at_entry.values < 1))
    if matters and schedule.starts_with_negatives():
        remarks.warnings.append(
            "Nobody is positive at the first visit. If that is the test by which subjects entered "
            "the study, it biases this fit: give it time 0, or leave its rows out."
        )


def describe_schedule(schedule: Schedule, remarks: Remarks) -> None:
    """Say how many visits there are, and warn of dates on which subjects seem to enrol."""
    visits = schedule.visits
    each = " in a stratum at most" if len(schedule.ranks) > 1 else ""
    if isinstance(schedule, OwnSchedule):
        origin = "time 0" if visits.entry is None else "its own entry"
        remarks.notes.append(
            f"Each subject is at risk from {origin}, with visits at its own times."
        )
        _warn_of_entry_tests(schedule, remarks)
    else:
        remarks.notes.append(
            f"Baseline: a hazard at each visit ({schedule.size:,}{each}). Everyone is at risk from "
            "the same entry, before the first."
        )
    last = schedule.last_position()
    if silent := int((last == 0).sum()):
        remarks.notes.append(f"With no result after entry: {counted(silent, 'subject')}.")
    if visits.dates is None:
        return
    first = np.full(schedule.subjects, schedule.size)
    np.minimum.at(first, visits.subject, np.maximum(schedule.position, 1))
    between = (schedule.position > first[visits.subject]) & (
        schedule.position < last[visits.subject]
    )
    missed = 1 - between.sum() / max(np.maximum(last - first - 1, 0).sum(), 1)
    late = first > 1
    if late.mean() > _LATE_SHARE + np.clip(missed, 0, 0.5) + 1 / np.sqrt(schedule.subjects):
        remarks.warnings.append(
            f"{late.mean():.0%} of subjects have no row on the first date, yet all are taken to be "
            "at risk from before it. If they enrolled later, use the time since each one's entry."
        )


def _warn_of_entry_tests(schedule: OwnSchedule, remarks: Remarks) -> None:
    """A negative that was a condition of entry would pass for time at risk without a failure."""
    visits = schedule.visits
    first, second = (visits.tested & (schedule.position == place) for place in (1, 2))
    expected = first.sum() * visits.positive[second].sum() / max(second.sum(), 1)
    if expected > UNLIKELY_ABSENCE and not visits.positive[schedule.position <= 1].any():
        remarks.warnings.append(
            "Nobody is positive at their first visit. If that is the test by which subjects "
            "entered the study, it biases this fit: give its time as entry= in Visits(...)."
        )


def name_runaways(solved: Solved, study: Study) -> Solved:
    """Under separation the baseline runs off too, along a curve that the solver follows slowly.

    It then stops without naming the coefficient, which is huge, and smaller than its own error.
    """
    width, flags = study.matrix.shape[1], np.array(solved.solution.diverging)
    if solved.status not in (Status.STEP_LIMIT, Status.DIVERGING) or flags[:width].any():
        return solved
    size = np.abs(solved.params[:width])
    variances = np.abs(np.diag(invert_on_host(solved.solution.information)))[:width]
    flags[:width] = (size * np.ptp(study.matrix, axis=0) > _HUGE) & (variances > size**2)
    if not flags[:width].any():
        return solved
    solution = solved.solution._replace(status=np.int64(Status.DIVERGING), diverging=flags)  # type: ignore[arg-type]
    return narrow_blame(dataclasses.replace(solved, solution=solution))


def warn_if_weak(estimation: Estimation, design: np.ndarray, remarks: Remarks) -> None:
    """With a perfect test, d events give a variance near 1 / d per standard deviation."""
    if estimation.status != Status.CONVERGED or not np.isfinite(estimation.cov).all():
        return
    centred = design - design.mean(axis=0)
    of_design = centred.T @ centred / len(design)
    if np.linalg.eigvals(estimation.cov @ of_design).real.max(initial=0) > 1 / _FEWEST_EVENTS:
        remarks.warnings.append(
            f"The results say less about the coefficients than {_FEWEST_EVENTS} true failures "
            "would. The likelihood may have other maxima, and the intervals are unreliable. Use "
            "fewer terms, and check the rates."
        )


def complete(estimation: Estimation, solved: Solved, rates: Rates, remarks: Remarks) -> Estimation:
    """Add the remarks, the table of rates, and what there is to say of rates at their limits."""
    table = _rates_table(rates, solved)
    if solved.status == Status.CONVERGED:
        at_limit = table["estimated"] & (np.abs(table["value"] - 0.5) > 0.5 - _AT_LIMIT)
        for row, rate in table[at_limit].iterrows():
            table.loc[row, ["value", "se"]] = round(rate["value"]), np.nan
            level = f" for {rate['level']!r}" if "level" in rate else ""
            remarks.warnings.append(
                f"The {rate['rate']}{level} is estimated as exactly {round(rate['value'])}, so the "
                "standard errors do not allow for its uncertainty. Try a rate near that as well."
            )
    if table.empty:
        return estimation.adding(notes=remarks.notes, warnings=remarks.warnings)
    shown = table.assign(
        se=table["se"].where(table["se"] > 0),
        estimated=np.where(table["estimated"], "estimated", "given"),
    ).rename(columns={"estimated": "source"})
    estimation = estimation.adding(tables={"The test": shown}, details={"rates": table})
    return estimation.adding(notes=remarks.notes, warnings=remarks.warnings)


def _rates_table(rates: Rates, solved: Solved) -> pd.DataFrame:
    columns = ["rate", "level", "value", "se", "estimated"]
    table = pd.DataFrame(
        [quantity[: len(columns)] for quantity in rates.quantities], columns=columns
    )
    table = table.astype({"value": float, "se": float, "estimated": bool})
    if count := len(rates.free):
        # A rate is the squared cosine of its angle.
        angles, variances = solved.params[-count:], np.diag(solved.covariance.matrix)[-count:]
        usable = (solved.status == Status.CONVERGED) & (variances >= 0)
        angle_se = np.sqrt(np.where(usable, variances, np.nan))
        table.loc[rates.free, "value"] = np.cos(angles) ** 2
        table.loc[rates.free, "se"] = np.abs(np.sin(2 * angles)) * angle_se
    levels = [quantity.level for quantity in rates.quantities]
    if all(level is None for level in levels):
        return table.drop(columns="level")
    return table.assign(level=["all" if level is None else str(level) for level in levels])


def describe_limits(study: Study, solved: Solved, hazard: VisitHazard, remarks: Remarks) -> None:
    """Say which hazards of a shared grid are zero or one, or cannot be told."""
    if solved.status != Status.CONVERGED:
        if hazard.roots.max() < 1e-4:
            remarks.warnings.append(
                "Every hazard is estimated as zero: false positives alone explain the results. "
                "Check the specificity."
            )
        return

    def named(where: np.ndarray) -> str:
        assert hazard.posterior is not None
        texts = [time_as_text(time) for time in hazard.label(hazard.posterior.times[where])]
        if study.strata is not None:
            labels = [plain(study.strata_labels[code]) for code in np.nonzero(where)[0]]
            texts = [f"{text} in {label!r}" for text, label in zip(texts, labels, strict=True)]
        more = f" and {len(texts) - _SHOWN:,} more" if len(texts) > _SHOWN else ""
        return f"time{'s' if len(texts) > 1 else ''} {', '.join(texts[:_SHOWN])}{more}"

    certain = hazard.roots == CERTAIN
    after = (np.cumsum(certain, axis=1) > certain) & (hazard.shown | hazard.blind)
    if (zero := hazard.shown & ~after & (hazard.roots == 0)).any():
        remarks.notes.append(f"The estimated hazard is zero at {named(zero)}.")
    if (blind := hazard.blind & ~after).any():
        remarks.notes.append(
            f"No result tells whether a failure came by {named(blind)} or just after, so no hazard "
            "is estimated there."
        )
    if (at_end := certain & ~after.any(axis=1, keepdims=True)).any():
        remarks.notes.append(f"The estimated hazard is one at the last visit, {named(at_end)}.")
    if (early := certain & after.any(axis=1, keepdims=True)).any():
        remarks.warnings.append(
            f"The estimated hazard is one at {named(early)}: everyone is taken to have failed by "
            "then, so the later visits have no hazards. Check that the sensitivity is not too low."
        )
