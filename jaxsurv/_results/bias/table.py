"""The table of a bias analysis: the estimates at each value of the error parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv._data.messages import listing, nearest
from jaxsurv._exceptions import DataError
from jaxsurv._results.bias.refits import Estimates
from jaxsurv._results.inference import normal_quantile


@dataclass(frozen=True, repr=False, eq=False)
class BiasTable:
    """What a grid and random draws have in common."""

    _values: pd.DataFrame
    _estimates: Estimates
    _stated: pd.Series
    _coef: pd.Series
    _level: float
    _is_ratio: bool

    @property
    def n_infeasible(self) -> int:
        """The points that `fit` would refuse: impossible in themselves, or for these data."""
        return int((self._estimates.status == "infeasible").sum())

    @property
    def n_failed(self) -> int:
        """The feasible points at which there is no estimate."""
        return int((self._estimates.status == "no estimate").sum())

    @property
    def table(self) -> pd.DataFrame:
        """A row for each point and `term`.

        After the parameters come `coef`, `se`, `lower`, `upper`, `p_value`, and a `status` of
        "converged", "unreliable", "no estimate" or "infeasible".
        """
        coef, se = self._estimates.coef.ravel(), self._estimates.se.ravel()
        margin, terms = normal_quantile(self._level) * se, self._coef.index
        return (
            self._values.loc[self._values.index.repeat(len(terms))]
            .assign(
                term=np.tile(terms, len(self._values)),
                coef=coef,
                se=se,
                lower=coef - margin,
                upper=coef + margin,
                p_value=special.chdtrc(1, (coef / se) ** 2),
                status=np.repeat(self._estimates.status, len(terms)),
            )
            .reset_index(drop=True)
        )

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {len(self._values):,} values of {', '.join(self._values)}; "
            f"{self.n_infeasible:,} infeasible, {self.n_failed:,} with no estimate>"
        )

    def _term(self, term: str | None) -> str:
        """By default the one that moves most, in standard errors."""
        if term is not None:
            return read_term(term, self._coef)
        moves = np.abs(self._estimates.coef - self._coef.to_numpy()) / self._estimates.se
        return self._coef.index[np.nan_to_num(moves).mean(axis=0).argmax()]


def read_term(term: Any, coef: pd.Series) -> str:
    """The name of a coefficient, checked."""
    if not isinstance(term, str) or term not in coef.index:
        raise DataError(
            f"There is no coefficient {term!r}.{nearest(term, coef.index)} The fit has "
            f"{listing(coef.index, 12)}."
        )
    return term
