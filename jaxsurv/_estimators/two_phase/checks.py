"""Were the validated rows drawn as described? Weighted, they must resemble the whole cohort."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from jaxsurv._data.selection import Frame, Selection
from jaxsurv._data.study import Study
from jaxsurv._engine.checks import Check, Coefficients, Untestable
from jaxsurv._engine.problem import Solved
from jaxsurv._engine.solving import influences_of

_MOST_SUBJECTS = 2**16  # from which the variance of the totals is worked out


def check_design(
    cohort: Study, validated: Study, solved: Solved, coefficients: Coefficients
) -> Iterator[Check | Untestable]:
    """It compares the totals of the recorded event, time and covariates."""
    selection, outcome = validated.selection, cohort.survival
    assert selection is not None
    frame = selection.frame
    yield Untestable("the validated values are free of error")
    if frame.is_drawn.all():
        return
    beside = np.column_stack([np.ones(len(outcome.event)), outcome.event, outcome.stop_rank])
    parts = [frame.totals(part) for part in (beside, cohort.matrix)]
    if not (whiten := _whitening(frame, parts)).size:
        return
    totals = np.concatenate([np.ones(len(part)) @ part for part in parts]) @ whiten
    drawn = np.hstack([part[frame.is_drawn] for part in parts]) @ whiten
    statistic = float(np.sum((1 / frame.probability[frame.is_drawn] @ drawn - totals) ** 2))
    by_row = influences_of(solved).by_weight[: len(validated.table)]
    influences = selection.totals(by_row * validated.case_weights[:, None])
    yield Check(
        "the validated rows were drawn as described",
        statistic,
        float(chdtrc(len(totals), statistic)),
        # To first order, raking to these totals as well would move the estimate by this.
        (selection.weights @ drawn - totals) @ _slopes(influences, drawn, selection),
        "once weighted they differ from the cohort in their recorded events, times or covariates",
        "Name in strata everything by which they were chosen, or give their probability.",
    )


def _whitening(frame: Frame, parts: list[np.ndarray]) -> np.ndarray:
    """What makes the weighted totals of the columns of `parts` uncorrelated, under the design."""
    if np.isnan(frame.probability).any():
        sample = np.flatnonzero(frame.is_drawn)
        stands_for = 1 / frame.probability[sample]
    else:
        sample = np.flatnonzero(frame.probability < 1)
        stands_for = np.full(len(sample), max(len(sample) / _MOST_SUBJECTS, 1))[:_MOST_SUBJECTS]
        sample = np.random.default_rng(0).choice(sample, len(stands_for), replace=False)
    values = np.hstack([part[sample] for part in parts])
    rounding = 1e-8 * np.linalg.norm(values, axis=0)
    if not frame.is_independent:
        members = sparse.csr_array((stands_for, (frame.stratum[sample], np.arange(len(sample)))))
        means = members @ values / np.maximum(members.sum(axis=1), 1)[:, None]
        values = values - means[frame.stratum[sample]]
    values = values * np.sqrt(stands_for * (1 / frame.probability[sample] - 1))[:, None]
    scale = np.linalg.norm(values, axis=0)
    scale = np.where(scale > rounding, scale, np.inf)
    sizes, axes = np.linalg.eigh((values / scale).T @ (values / scale))
    return axes[:, sizes > 1e-9] / np.sqrt(sizes[sizes > 1e-9]) / scale[:, None]


def _slopes(influences: np.ndarray, columns: np.ndarray, selection: Selection) -> np.ndarray:
    """Of the unweighted influences on `columns`, given what the weights already reproduce."""
    frame, known = selection.frame, selection.auxiliary
    if known is None:
        known = columns[:, :0] if frame.is_independent else frame.indicators()
    root = np.sqrt(selection.weights)[:, None]
    predictors = root * np.hstack([columns, known])
    norms = np.maximum(np.linalg.norm(predictors, axis=0), 1e-300)
    slopes = np.linalg.lstsq(predictors / norms, influences / root, 1e-9)[0] / norms[:, None]
    return slopes[: columns.shape[1]]
