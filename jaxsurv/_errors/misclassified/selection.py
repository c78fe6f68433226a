"""Find out how the cohort's rows were chosen for validation or for further readings.

If the choice ignored the recorded level, P(recorded | true) carries over to the other rows. If it
went by the recorded level alone, P(true | recorded) does. Assuming the wrong one biases the fit.
"""

from collections.abc import Callable

import numpy as np

from jaxsurv._data.study import Study
from jaxsurv._errors.features import MOST_STRATA
from jaxsurv._errors.misclassified.description import Misclassified
from jaxsurv._errors.misclassified.levels import Levels
from jaxsurv._errors.misclassified.rates import Patterns
from jaxsurv._errors.misclassified.readings import extra_readings
from jaxsurv._exceptions import DataError

LIKELY = 0.01
CERTAIN = 1e-4
_MOST_ROWS = 100_000

#: Gives some rows of the design, for a study that does not hold it.
RowsOfDesign = Callable[[np.ndarray], np.ndarray]


def read_sampling(
    error: Misclassified,
    levels: Levels,
    rows: Patterns,
    study: Study,
    design: RowsOfDesign | None = None,
) -> tuple[bool, Patterns, tuple[str, ...]]:
    """Whether the choice went by the recorded level, the rows with its strata, and warnings."""
    if error.sampling == "random":
        return False, rows, ()
    by_covariates, by_recorded = 1.0, sampling_p_value(study, rows, "recorded")
    if error.sampling or by_recorded < LIKELY:
        # A choice by site or age goes with the recorded level too, if the true level does.
        by_covariates, by_recorded = adjusted_p_values(study, rows, levels, design)
    if error.sampling is None and by_recorded >= LIKELY:
        return False, rows, ()
    if sampling_p_value(study, rows, "event") < LIKELY:
        rows = rows._replace(stratum=study.survival.event.astype(int))

    if error.differential:  # its models allow for all of these
        return True, rows, ()
    chosen = f"Which rows of {levels.name} were read again depends on the recorded level"
    warnings: tuple[str, ...] = ()
    if by_covariates < CERTAIN and error.truth is not None:
        both = (
            f"{chosen} and on the covariates, so the rates do not carry over to the other rows. "
            "Name the groups that were sampled separately in by, or give differential=True."
        )
        if error.sampling is None:
            raise DataError(both)
        warnings = (both,)
    elif error.sampling is None:
        warnings = (
            f"{chosen}, so they are taken to have been chosen by it; confirm that with "
            "sampling='observed'. If they were chosen by something else, give sampling='random'.",
        )
    return True, rows, warnings


def may_follow_truth(error: Misclassified, rows: Patterns, study: Study) -> bool:
    """A choice that ignored the recorded level, and yet goes with it, goes with the true one."""
    return error.sampling == "random" and sampling_p_value(study, rows, "recorded") < LIKELY


def sampling_p_value(study: Study, rows: Patterns, by: str) -> float:
    """Test if further readings depend on the "recorded" level or the "event", given the other."""
    from scipy.special import chdtrc  # slow to import, and stated rates do not need it

    recorded, event = rows.readings[:, 0], study.survival.event.astype(int)
    tested, given = (recorded, event) if by == "recorded" else (event, recorded)
    cell = rows.group, given, tested, extra_readings(rows)
    shape = tuple(int(index.max()) + 1 for index in cell)
    place = np.ravel_multi_index(cell, shape)
    table = np.bincount(place, _people(study), np.prod(shape)).reshape(shape)
    across, down = table.sum(axis=-1, keepdims=True), table.sum(axis=-2, keepdims=True)
    expected = across * down / np.maximum(across.sum(axis=-2, keepdims=True), 1)
    heights, widths = (across > 0).sum(axis=-2), (down > 0).sum(axis=-1)
    freedom = (np.maximum(heights - 1, 0) * np.maximum(widths - 1, 0)).sum()
    statistic = ((table - expected) ** 2 / np.where(expected > 0, expected, 1)).sum()
    return float(chdtrc(freedom, statistic)) if freedom else 1.0


def adjusted_p_values(
    study: Study, rows: Patterns, levels: Levels, design: RowsOfDesign | None = None
) -> tuple[float, float]:
    """Test if further readings depend on the covariates, then on the recorded level."""
    extra = extra_readings(rows)
    # Thinning each kind of row separately keeps the rare kind, and every test stays valid.
    kinds = (np.flatnonzero(extra == 0), np.flatnonzero(extra > 0))
    used = np.concatenate([rows[:: len(rows) // _MOST_ROWS + 1] for rows in kinds])

    def dummies(codes: np.ndarray) -> np.ndarray:
        return codes[used, None] == np.unique(codes[used])

    covariates = study.matrix[used] if design is None else design(used)
    covariates = np.delete(covariates, study.design.columns_reading(levels.columns), axis=1)
    if study.strata is not None and len(study.strata_labels) <= MOST_STRATA:
        covariates = np.column_stack([covariates, dummies(study.strata)])
    outcome = 2 * rows.group + study.survival.event
    cells = dummies(outcome * levels.size + rows.readings[:, 0])
    response, people = extra[used], _people(study)[used]
    others = np.column_stack([dummies(outcome), covariates])
    return (
        _score_test(response, covariates, cells, people),
        _score_test(response, dummies(rows.readings[:, 0]), others, people),
    )


def _score_test(
    response: np.ndarray, tested: np.ndarray, given: np.ndarray, people: np.ndarray
) -> float:
    """The robust score test of adding `tested` to a linear regression on `given`."""
    from scipy.special import chdtrc

    root = np.sqrt(people)[:, None]
    both = np.column_stack([response, tested]).astype(float)
    both = (both - both.mean(axis=0)) / np.maximum(both.std(axis=0), 1e-300)
    given = given / np.maximum(np.abs(given).max(axis=0), 1e-300)
    residuals = both - given @ np.linalg.lstsq(root * given, root * both)[0]
    products = residuals[:, :1] * residuals[:, 1:]
    variances, axes = np.linalg.eigh((root * products).T @ (root * products))
    kept = variances > 1e-9 * people.sum()
    statistic = ((people @ products @ axes[:, kept]) ** 2 / variances[kept]).sum()
    return float(chdtrc(kept.sum(), statistic)) if kept.any() else 1.0


def _people(study: Study) -> np.ndarray:
    return study.case_weights if study.has_whole_weights else np.ones(len(study.table))
