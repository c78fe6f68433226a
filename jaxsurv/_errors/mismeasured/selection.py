"""How the cohort's rows were chosen for further readings: by their value, or by their outcome."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._data.messages import listing
from jaxsurv._errors.mismeasured.description import Mismeasured
from jaxsurv._errors.mismeasured.evidence import Evidence, further_readings
from jaxsurv._errors.mismeasured.least_squares import Weights, find_trend
from jaxsurv._errors.mismeasured.sources import Sample
from jaxsurv._runtime.padding import pad_with_zeros

_CHANCE = 3.5  # standard errors by which a difference may be chance
_RARE = 5e-4  # the same, as a p-value


class Choice(NamedTuple):
    """What the choice went by, in words; empty if it did not.

    Attributes:
        inverse: (n,) one over the share of the rows with this outcome that were chosen. It is None
            unless the choice went by the outcome alone, and took rows of both kinds.
    """

    by_value: str = ""
    by_outcome: str = ""
    inverse: np.ndarray | None = None

    def weighted(self, sample: Sample) -> Sample:
        if self.inverse is None:
            return sample
        return sample._replace(used=sample.used * pad_with_zeros(self.inverse, len(sample.used)))

    def remarks(
        self, is_weighted: bool, is_set_aside: bool = False
    ) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """A note on how a choice by the outcome is allowed for, or a warning that it cannot be."""
        if not self.by_outcome:
            return (), ()
        if self.by_value or (is_weighted and self.inverse is None):
            how = "and by the recorded value" if self.by_value else "with none of one kind"
            return (), (
                f"{self.by_outcome}. This method cannot allow for a choice by the outcome {how}, "
                "and may be biased. With truth or replicates the method 'likelihood' can.",
            )
        action = "this method allows for that"
        if is_weighted or is_set_aside:
            action = "they are weighted for that" if is_weighted else "they only inform the error"
        return (f"{self.by_outcome}; {action}.",), ()


def read_choice(
    evidence: Evidence,
    subjects: np.ndarray,
    event: np.ndarray,
    weights: np.ndarray,
    error: Mismeasured,
) -> Choice:
    """The data decide, unless `error.sampling` says. `weights` are the rows' case weights."""
    informs, names = evidence.informs, listing(error._names)
    sizes = np.array([subjects @ event, subjects @ ~event])
    if error.sampling == "random" or not subjects @ ~informs:
        return Choice()
    first = evidence.readings[:, 0]
    deviations = first - np.average(first, axis=0, weights=subjects)
    # Ranks, so that a few wild values in a small sample raise no alarm.
    ranks = pd.DataFrame(np.hstack([first, np.abs(deviations)])).rank().to_numpy()
    by_value = not error.berkson and _differs(ranks, informs, subjects)
    by_outcome = bool(sizes.all()) and _differs(event[:, None] * 1.0, informs, subjects)
    is_declared = bool(sizes.all()) and error.sampling == "outcome"
    if by_value and (by_outcome or is_declared):
        # The value predicts the outcome, so a choice by either goes with both.
        both = ranks, event[:, None] * 1.0
        trends = (
            find_trend(informs * 1.0, *pair, Weights(subjects, subjects))
            for pair in (both, both[::-1])
        )
        by_value, by_outcome = (bool(trend and trend.p_value < _RARE) for trend in trends)
        by_outcome = by_outcome or not by_value
    value = f"The rows that were measured again seem to have been chosen by their {names}"
    if not (by_outcome or is_declared):
        return Choice(value * by_value)
    shares = np.array([subjects @ (informs & event), subjects @ (informs & ~event)]) / sizes
    outcome = (
        f"{shares[0]:.0%} of the rows with an event have {further_readings(error)}, but "
        f"{shares[1]:.0%} of the others"
    )
    if by_value or not shares.all():
        return Choice(value * by_value, outcome)
    weights = weights * (subjects > 0)
    inverse = np.bincount(event, weights) / np.bincount(event, weights * informs)
    return Choice("", outcome, inverse[event * 1])


def _differs(columns: np.ndarray, is_chosen: np.ndarray, subjects: np.ndarray) -> bool:
    """Whether the chosen rows' mean of any column is beyond chance."""
    sizes = np.array([subjects @ is_chosen, subjects @ ~is_chosen])
    columns = columns - np.average(columns, axis=0, weights=subjects)
    variance = np.average(columns**2, axis=0, weights=subjects) * sizes.prod() / sizes.sum()
    return bool((np.abs(subjects * is_chosen @ columns) > _CHANCE * np.sqrt(variance)).any())
