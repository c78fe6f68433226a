"""The results of a bias analysis."""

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
class _Analysis:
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
        reach, terms = normal_quantile(self._level) * se, self._coef.index
        return (
            self._values.loc[self._values.index.repeat(len(terms))]
            .assign(
                term=np.tile(terms, len(self._values)),
                coef=coef,
                se=se,
                lower=coef - reach,
                upper=coef + reach,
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


class BiasGrid(_Analysis):
    """A fit at every combination of assumed error parameters, made by `Fit.bias_grid`."""

    def summary(self) -> pd.DataFrame:
        """Each term's `lowest` and `highest` estimate, and how often its interval lies off zero.

        `above_zero` and `below_zero` are shares of the points that have an estimate.
        """
        table = self.table.dropna(subset="coef")
        found = table.assign(above=table["lower"] > 0, below=table["upper"] < 0).groupby("term")
        columns = {"lowest": found["coef"].min(), "highest": found["coef"].max()}
        columns |= {"above_zero": found["above"].mean(), "below_zero": found["below"].mean()}
        return pd.DataFrame({"coef": self._coef, **columns}, self._coef.index)

    def plot(self, term: str | None = None, *, axes: Any = None) -> Any:
        """A matplotlib figure: contours over two parameters, or a curve over one.

        By default it shows the term that moves most.
        """
        from jaxsurv._results.plots.bias import plot_grid

        return plot_grid(self, self._term(term), axes)


@dataclass(frozen=True, repr=False, eq=False)
class BiasDraws(_Analysis):
    """A fit at random draws of the error parameters, made by `Fit.bias_draws`."""

    _noise: np.ndarray

    @property
    def table(self) -> pd.DataFrame:
        """As for a grid. `total` is `coef` plus a normal draw of its sampling error."""
        return super().table.assign(total=self._totals().ravel())

    def summary(self) -> pd.DataFrame:
        """Each term's `median` and simulation intervals, over the draws that have an estimate.

        `bias_lower` and `bias_upper` show the uncertainty of the error parameters alone; `lower`
        and `upper` add that of sampling.
        """
        tail = (1 - self._level) / 2
        coef, total = (
            pd.DataFrame(own, columns=self._coef.index)
            for own in (self._estimates.coef, self._totals())
        )
        return pd.DataFrame(
            {
                "coef": self._coef,
                "median": coef.median(),
                "bias_lower": coef.quantile(tail),
                "bias_upper": coef.quantile(1 - tail),
                "lower": total.quantile(tail),
                "upper": total.quantile(1 - tail),
            }
        )

    def plot(self, term: str | None = None, *, axes: Any = None) -> Any:
        """A matplotlib figure of the draws, without and with sampling error."""
        from jaxsurv._results.plots.bias import plot_draws

        return plot_draws(self, self._term(term), axes)

    def _totals(self) -> np.ndarray:
        return self._estimates.coef + self._noise * self._estimates.se


def read_term(term: Any, coef: pd.Series) -> str:
    """The name of a coefficient, checked."""
    if not isinstance(term, str) or term not in coef.index:
        raise DataError(
            f"There is no coefficient {term!r}.{nearest(term, coef.index)} The fit has "
            f"{listing(coef.index, 12)}."
        )
    return term
