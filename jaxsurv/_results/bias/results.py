"""The results of a bias analysis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._results.bias.plots import plot_draws, plot_grid
from jaxsurv._results.bias.table import BiasTable


class BiasGrid(BiasTable):
    """A fit at every combination of assumed error parameters, made by `Fit.bias_grid`.

    Example:
        >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": 1, "x": [1, 3, 2, 0]})
        >>> error = js.Mismeasured("x", sd=0.1)
        >>> fit = js.fit("Surv(t, died) ~ x", data, error=error, method="calibration")
        >>> fit.bias_grid(sd=[0.2, 0.4])
        <BiasGrid: 2 values of sd; 0 infeasible, 0 with no estimate>
    """

    def summary(self) -> pd.DataFrame:
        """The range of the estimates, and how often an interval lies off zero.

        Returns:
            For each term, its `coef` as stated, and its `lowest` and `highest` estimate.
            `above_zero` and `below_zero` are shares of the points that have an estimate.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": 1, "x": [1, 3, 2, 0]})
            >>> error = js.Mismeasured("x", sd=0.1)
            >>> fit = js.fit("Surv(t, died) ~ x", data, error=error, method="calibration")
            >>> fit.bias_grid(sd=[0.2, 0.4]).summary()["highest"].round(2).to_dict()
            {'x': 0.62}
        """
        table = self.table.dropna(subset="coef")
        terms = table.assign(above=table["lower"] > 0, below=table["upper"] < 0).groupby("term")
        columns = {"lowest": terms["coef"].min(), "highest": terms["coef"].max()}
        columns |= {"above_zero": terms["above"].mean(), "below_zero": terms["below"].mean()}
        return pd.DataFrame({"coef": self._coef, **columns}, self._coef.index)

    def plot(self, term: str | None = None, *, axes: Any = None) -> Any:
        """Contours over two parameters, or a curve over one.

        Args:
            term: by default the one that moves most.
            axes: matplotlib's, to draw on.

        Returns:
            A matplotlib figure.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": 1, "x": [1, 3, 2, 0]})
            >>> error = js.Mismeasured("x", sd=0.1)
            >>> fit = js.fit("Surv(t, died) ~ x", data, error=error, method="calibration")
            >>> fit.bias_grid(sd=[0.2, 0.4]).plot().axes[0].get_xlabel()
            'sd'
        """
        return plot_grid(self, self._term(term), axes)


@dataclass(frozen=True, repr=False, eq=False)
class BiasDraws(BiasTable):
    """A fit at random draws of the error parameters, made by `Fit.bias_draws`.

    Example:
        >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": 1, "x": [1, 3, 2, 0]})
        >>> error = js.Mismeasured("x", sd=0.1)
        >>> fit = js.fit("Surv(t, died) ~ x", data, error=error, method="calibration")
        >>> fit.bias_draws(sd=np.linspace(0.2, 0.4, 100))
        <BiasDraws: 100 values of sd; 0 infeasible, 0 with no estimate>
    """

    _noise: np.ndarray

    @property
    def table(self) -> pd.DataFrame:
        """As for a grid. `total` is `coef` plus a normal draw of its sampling error."""
        return super().table.assign(total=self._totals().ravel())

    def summary(self) -> pd.DataFrame:
        """Simulation intervals, over the draws that have an estimate.

        Returns:
            For each term, its `coef` as stated and its `median`. `bias_lower` and `bias_upper` show
            the uncertainty of the error parameters alone; `lower` and `upper` add that of sampling.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": 1, "x": [1, 3, 2, 0]})
            >>> error = js.Mismeasured("x", sd=0.1)
            >>> fit = js.fit("Surv(t, died) ~ x", data, error=error, method="calibration")
            >>> draws = fit.bias_draws(sd=np.linspace(0.2, 0.4, 100))
            >>> draws.summary()["median"].round(2).to_dict()
            {'x': 0.59}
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
        """Histograms of the draws, without and with sampling error.

        Args:
            term: by default the one that moves most.
            axes: matplotlib's, to draw on.

        Returns:
            A matplotlib figure.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": 1, "x": [1, 3, 2, 0]})
            >>> error = js.Mismeasured("x", sd=0.1)
            >>> fit = js.fit("Surv(t, died) ~ x", data, error=error, method="calibration")
            >>> draws = fit.bias_draws(sd=np.linspace(0.2, 0.4, 100))
            >>> draws.plot().axes[0].get_xlabel()
            'hazard ratio of x'
        """
        return plot_draws(self, self._term(term), axes)

    def _totals(self) -> np.ndarray:
        return self._estimates.coef + self._noise * self._estimates.se
