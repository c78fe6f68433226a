"""The result of a fit, with all that can be done with it."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import pandas as pd

from jaxsurv._data.files.output import check_saved_fit
from jaxsurv._engine.problem import FittedProblem
from jaxsurv._exceptions import DataError
from jaxsurv._results.bias import analyses, gradient, tipping
from jaxsurv._results.bias.results import BiasDraws, BiasGrid
from jaxsurv._results.diagnostics import concordance, hypotheses, proportional, residuals
from jaxsurv._results.model import FittedModel
from jaxsurv._results.plots.fits import plot_fit
from jaxsurv._results.saving.fits import save_fit
from jaxsurv._results.summary import Summary, summarize


@dataclass(frozen=True, repr=False, eq=False)
class Fit(FittedModel):
    """A fitted model, made by `fit`. It cannot be changed: its tables are handed out as copies.

    Attributes:
        formula: as it was given.
        method: the estimator's name.
        n: the rows used.
        n_events: the events among them.
        n_missing: the rows left out for missing values.
        converged: if false, the numbers are not estimates, and `warnings` says why.
        loglik: the maximised log-likelihood; None for a method that has none.
        variance: where the standard errors come from.
        notes: what the summary says about the data and the method.
        warnings: the messages that were raised as `FitWarning`.
    """

    def summary(self, level: float = 0.95) -> Summary:
        """Hazard ratios and intervals as text, with the naive ones beside the corrected."""
        return summarize(self, level, self._estimation.tables)

    def test(self, terms: Any = None, *, kind: str = "wald", contrasts: Any = None) -> pd.DataFrame:
        """Chi-squared tests of no effect: `statistic`, `df` and `p_value`.

        There is a row for each of `terms`, given the rest of the model, and a row "(all)" for them
        together.

        Args:
            terms: names of the formula's terms or of coefficients; by default every term.
            kind: "wald", "score" or "likelihood-ratio".
            contrasts: as for `contrast`, to test in place of terms. The test is Wald's.
        """
        return hypotheses.test(self, kind, terms, contrasts)

    def contrast(self, contrasts: Any, *, level: float = 0.95) -> pd.DataFrame:
        """Linear combinations of the coefficients, with Wald intervals and p-values.

        Args:
            contrasts: `{coefficient: weight}`, a dictionary of those by label, or a table or an
                array with a row for each.
        """
        return hypotheses.contrast(self, contrasts, level)

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Residuals, labelled as the rows of the data are.

        Args:
            kind: "martingale" gives a Series. "score" and "dfbeta" have a column for each
                coefficient. So has "schoenfeld", whose rows are the events, by row and time.
        """
        return residuals.residuals(self, kind)

    def test_proportional_hazards(self, transform: str = "km") -> pd.DataFrame:
        """Score tests that each term's effect does not drift with time, as in `test`.

        Args:
            transform: the scale of time, as in R's cox.zph: "km", "rank", "identity" or "log".
        """
        return proportional.test(self, transform)

    def concordance(self) -> pd.Series:
        """Harrell's `concordance` of the fitted risks with the times, both as recorded.

        With it come its `se` and the numbers of `concordant`, `discordant` and `tied` pairs.
        """
        return concordance.concordance(self)

    @property
    def error_gradient(self) -> pd.DataFrame:
        """Each coefficient's derivative (rows) by each stated error parameter (columns).

        Its columns give the names by which the other bias analyses know the parameters.
        """
        return self._error_gradient.copy()

    def bias_grid(self, values: Any = None, /, *, level: float = 0.95, **named: Any) -> BiasGrid:
        """The fit at every combination of assumed error parameters, each taken as known.

        Args:
            values: a list of values for each parameter, as keywords or in a dictionary.
        """
        with self._on_device():
            return analyses.grid(self, values, named, level)

    def bias_draws(
        self,
        distributions: Any = None,
        /,
        *,
        draws: int | None = None,
        seed: int = 0,
        level: float = 0.95,
        **named: Any,
    ) -> BiasDraws:
        """Probabilistic bias analysis: the fit at random draws of the error parameters.

        Args:
            distributions: for each parameter, as keywords or in a dictionary: a distribution of
                scipy.stats, an `Estimate` for a normal one, or your own long list of draws.
            draws: how many; 1,000 by default.
        """
        with self._on_device():
            return analyses.draws(self, distributions, named, draws, seed, level)

    def tipping_point(
        self,
        term: str,
        parameter: Any = None,
        *,
        between: tuple[float, float] | None = None,
        null: float = 0.0,
        conclusion: str = "interval",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The nearest value of an error parameter at which the conclusion about `term` changes.

        There is a row for each parameter and `direction`, with the others as stated. Its
        `tipping_point` is NaN if nothing changes as far as `searched_to`.

        Args:
            parameter: one name or several; by default all.
            between: the range to search. By default it is 0 to 1 for a rate, and up to three
                times the stated value for a size.
            null: the value of the coefficient that the conclusion is about.
            conclusion: on which side of `null` the "interval" lies, if either; or the "estimate".
        """
        with self._on_device():
            return tipping.tipping_points(self, term, parameter, between, null, conclusion, level)

    def problem(self) -> FittedProblem:
        """The objective and arrays of this fit, to differentiate or to solve again in `core`.

        Returns:
            A named tuple `(objective, params, weights, error, data)`. Use it in 64-bit mode.

        Example:
            >>> import jax
            >>> import jaxsurv as js
            >>> data = pd.DataFrame({"time": [1, 2, 3], "died": [1, 1, 0], "dose": [1, 0, 1]})
            >>> objective, *arguments = js.fit("Surv(time, died) ~ dose", data).problem()
            >>> with jax.enable_x64(True):
            ...     abs(jax.jit(jax.grad(objective))(*arguments)).round(9).tolist()
            [0.0]
        """
        solved = self._with_data("objective")[0].solved
        if solved is None:
            raise DataError(f"The method {self.method!r} does not maximise one objective.")
        with self._on_device():
            arrays = jax.device_put((solved.params, *solved.arguments))
        return FittedProblem(solved.problem.objective, *arrays)

    def plot(
        self, kind: str = "forest", new: Any = None, *, level: float = 0.95, axes: Any = None
    ) -> Any:
        """A matplotlib figure of the fit, with the naive one beside it.

        Args:
            kind: "forest", "survival", "log-cumulative-hazard" or "simex".
            new: for the curves, a row of covariates for each.
            axes: matplotlib's, to draw on.
        """
        with self._on_device():
            return plot_fit(self, kind, new, level, axes)

    def save(self, path: str | os.PathLike[str], *, exact: bool = False) -> None:
        """Write the fit, without the data, to a JSON file that `load` reads.

        Args:
            exact: whether to keep the intervals of a step baseline exact. Rows of the data can
                then be worked out from the file, so keep it as private as they are.
        """
        check_saved_fit(path)
        with self._on_device():
            save_fit(self, path, exact)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @cached_property
    def _error_gradient(self) -> pd.DataFrame:
        with self._on_device():
            return gradient.error_gradient(self)
