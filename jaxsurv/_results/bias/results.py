"""The results of a bias analysis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._results.bias.plots import plot_draws, plot_grid
from jaxsurv._results.bias.table import BiasTable


class BiasGrid(BiasTable):
    """A fit at every combination of assumed error parameters, made by `Fit.bias_grid`."""

    def summary(self) -> pd.DataFrame:
        """Each term's `lowest` and `highest` estimate, and how often its interval lies off zero.

        `above_zero` and `below_zero` are shares of the points that have an estimate.
        """
        table = self.table.dropna(subset="coef")
        terms = table.assign(above=table["lower"] > 0, below=table["upper"] < 0).groupby("term")
        columns = {"lowest": terms["coef"].min(), "highest": terms["coef"].max()}
        columns |= {"above_zero": terms["above"].mean(), "below_zero": terms["below"].mean()}
        return pd.DataFrame({"coef": self._coef, **columns}, self._coef.index)

    def plot(self, term: str | None = None, *, axes: Any = None) -> Any:
        """A matplotlib figure: contours over two parameters, or a curve over one.

        By default it shows the term that moves most.
        """
        return plot_grid(self, self._term(term), axes)


@dataclass(frozen=True, repr=False, eq=False)
class BiasDraws(BiasTable):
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
            pd.DataFrame(draws, columns=self._coef.index)
            for draws in (self._estimates.coef, self._totals())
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
        return plot_draws(self, self._term(term), axes)

    def _totals(self) -> np.ndarray:
        return self._estimates.coef + self._noise * self._estimates.se
