"""How the rows of a study were drawn from a larger cohort, in a second phase of sampling."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._data.messages import listing, refuse_rows


class Frame(NamedTuple):
    """The M subjects of the whole cohort.

    Attributes:
        subject: (N,) the subject of each of its rows.
        stratum: (M,) indices into `labels`.
        is_drawn: (M,).
        probability: (M,) of being drawn; NaN where it was not given.
        is_independent: whether each was drawn by itself, and not as one of a fixed number.
    """

    subject: np.ndarray
    stratum: np.ndarray
    labels: list[Any]
    is_drawn: np.ndarray
    probability: np.ndarray
    is_independent: bool = False

    def totals(self, values: np.ndarray) -> np.ndarray:
        """(M, c) each subject's sum of (N, c) `values`."""
        if len(self.subject) == len(self.stratum):
            return values
        return pd.DataFrame(values).groupby(self.subject).sum().to_numpy()

    def indicators(self) -> np.ndarray:
        """(m, strata) of those that were drawn."""
        return self.stratum[self.is_drawn, None] == np.arange(len(self.labels))

    def warnings(self) -> list[str]:
        """A slip in a label makes a stratum of one, which changes the others' weights too."""
        lone = [self.labels[place] for place in np.flatnonzero(np.bincount(self.stratum) == 1)]
        message = f"The stratum of sampling {listing(lone)} has one subject. Check its label."
        return [message] * bool(lone)

    def places(self, rows: np.ndarray) -> np.ndarray:
        """The place of some rows' subjects among those that were drawn."""
        return (np.cumsum(self.is_drawn) - 1)[self.subject[rows]]


@dataclass(frozen=True)
class Selection:
    """The m subjects that were drawn. Some may have no row left in the study.

    Attributes:
        subject: (n,) each row's place among them.
        weights: (m,) how many of the cohort each stands for.
        auxiliary: (m, a) the variables to whose totals the weights were calibrated.
        corrects_for_means: whether a stratum's variance has the divisor n - 1, and not n.
        corrects_for_leverage: whether each residual is the one left by the other subjects' fit.
    """

    frame: Frame
    subject: np.ndarray
    weights: np.ndarray
    auxiliary: np.ndarray | None = None
    corrects_for_means: bool = True
    corrects_for_leverage: bool = False

    def totals(self, values: np.ndarray) -> np.ndarray:
        """(m, c) each subject's sum of (n, c) `values`."""
        totals = np.zeros((len(self.weights), values.shape[1]))
        np.add.at(totals, self.subject, values)
        return totals


def subjects_of(cluster: np.ndarray | None, is_drawn: np.ndarray) -> np.ndarray:
    """(N,) in order of first row. Clusters are the subjects if they were drawn whole."""
    if cluster is not None:
        codes = pd.factorize(cluster)[0]
        if np.isin(np.bincount(codes, is_drawn) / np.bincount(codes), (0, 1)).all():
            return codes
    return np.arange(len(is_drawn))


def by_subject(values: np.ndarray, subject: np.ndarray, index: pd.Index, what: str) -> np.ndarray:
    """(M,) from (N,) `values` that must not change within a subject."""
    if subject[-1] == len(subject) - 1:
        return values
    first = values[np.unique(subject, return_index=True)[1]]
    refuse_rows(
        index,
        (first[subject] != values) & ~pd.isna(values),
        f"{what} changes within a cluster",
        "Whole clusters were drawn, so give it one value in each.",
    )
    return first
