"""The result of a fit, with all that can be done with it."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import jax
import pandas as pd

from jaxsurv._data.files.output import check_saved_fit
from jaxsurv._engine.problem import FittedProblem
from jaxsurv._exceptions import DataError, FitWarning
from jaxsurv._results.bias import analyses, gradient, tipping
from jaxsurv._results.bias.results import BiasDraws, BiasGrid
from jaxsurv._results.diagnostics import concordance, hypotheses, proportional, residuals
from jaxsurv._results.model import FittedModel
from jaxsurv._results.planning.plan import ValidationPlan, plan_validation
from jaxsurv._results.plots.fits import plot_fit
from jaxsurv._results.quantile_groups import quantile_groups
from jaxsurv._results.saving.fits import save_fit
from jaxsurv._results.summary import Summary, summarize

_Result = TypeVar("_Result")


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

    Example:
        >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": [1, 1, 1, 0], "x": [1, 0, 1, 0]})
        >>> fit = js.fit("Surv(t, died) ~ x", data)
        >>> fit.coef.round(2).to_dict(), fit.se.round(2).to_dict()
        ({'x': 0.94}, {'x': 1.24})
    """

    def summary(self, level: float = 0.95) -> Summary:
        """Hazard ratios and intervals, with the naive ones beside the corrected.

        Args:
            level: of the intervals.

        Returns:
            Text, which a notebook shows as tables.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": [1, 1, 1, 0], "x": [1, 0, 1, 0]})
            >>> fit = js.fit("Surv(t, died) ~ x", data)
            >>> fit.summary().splitlines()[2]
            'n = 4, 3 events'
        """
        return summarize(self, level, self._estimation.tables)

    def test(self, terms: Any = None, *, kind: str = "wald", contrasts: Any = None) -> pd.DataFrame:
        """Chi-squared tests of no effect.

        Args:
            terms: names of the formula's terms or of coefficients; by default every term.
            kind: "wald", "score" or "likelihood-ratio".
            contrasts: as for `contrast`, to test in place of terms. The test is Wald's.

        Returns:
            `statistic`, `df` and `p_value`: a row for each of `terms`, given the rest of the model,
            and a row "(all)" for them together.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": [1, 1, 1, 0], "x": [1, 0, 1, 0]})
            >>> fit = js.fit("Surv(t, died) ~ x", data)
            >>> fit.test()["p_value"].round(2).to_dict()
            {'x': 0.45, '(all)': 0.45}
        """
        return self._or_usual(hypotheses.test, kind, terms, contrasts)

    def contrast(self, contrasts: Any, *, level: float = 0.95) -> pd.DataFrame:
        """Linear combinations of the coefficients, with Wald intervals and p-values.

        Args:
            contrasts: `{coefficient: weight}`, a dictionary of those by label, or a table or an
                array with a row for each.
            level: of the intervals.

        Returns:
            A row for each: `estimate`, `se`, `lower`, `upper` and `p_value`. Under the relative
            risk exp(x'b), also `hazard_ratio` with its `_lower` and `_upper`.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": [1, 1, 1, 0], "x": [1, 0, 1, 0]})
            >>> fit = js.fit("Surv(t, died) ~ x", data)
            >>> fit.contrast({"x": 2})["estimate"].round(2).tolist()
            [1.88]
        """
        return hypotheses.contrast(self, contrasts, level)

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Residuals, labelled as the rows of the data are.

        Args:
            kind: "martingale", "score", "dfbeta" or "schoenfeld".

        Returns:
            A Series for "martingale"; otherwise a column for each coefficient. The rows of
            "schoenfeld" are the events, by row and time.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": [1, 1, 1, 0], "x": [1, 0, 1, 0]})
            >>> fit = js.fit("Surv(t, died) ~ x", data)
            >>> fit.residuals().round(2).tolist()
            [0.64, 0.64, -0.64, -0.64]
        """
        return self._or_usual(residuals.residuals, kind)

    def test_proportional_hazards(self, transform: str = "km") -> pd.DataFrame:
        """Score tests that each term's effect does not drift with time.

        Args:
            transform: the scale of time, as in R's cox.zph: "km", "rank", "identity" or "log".

        Returns:
            A table like that of `test`.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": [1, 1, 1, 0], "x": [1, 0, 1, 0]})
            >>> fit = js.fit("Surv(t, died) ~ x", data)
            >>> fit.test_proportional_hazards()["p_value"].round(2).to_dict()
            {'x': 1.0, '(all)': 1.0}
        """
        return self._or_usual(proportional.test, transform)

    def concordance(self) -> pd.Series:
        """Harrell's concordance of the fitted risks with the times, both as recorded.

        Returns:
            `concordance`, its `se`, and the numbers of `concordant`, `discordant` and `tied` pairs.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": [1, 1, 1, 0], "x": [1, 0, 1, 0]})
            >>> fit = js.fit("Surv(t, died) ~ x", data)
            >>> fit.concordance()[["concordant", "discordant", "tied"]].tolist()
            [3.0, 1.0, 2.0]
        """
        return concordance.concordance(self)

    def quantile_groups(self, column: str, groups: int = 4, *, level: float = 0.95) -> pd.DataFrame:
        """Hazard ratios by quantile group of a covariate's true values, against the lowest.

        They follow from the fitted curve, so give the covariate a term that can bend if it may.

        Args:
            column: a continuous covariate that is in no interaction.
            groups: how many: 4 for quartiles, 5 for quintiles.
            level: of the intervals.

        Returns:
            A row for each group: its true values (`above`, `up_to` and their `mean`), the log
            hazard ratio (`estimate` and `se`), and `hazard_ratio` with its `_lower` and `_upper`.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": 1, "x": [1, 3, 2, 0]})
            >>> js.fit("Surv(t, died) ~ x", data).quantile_groups("x", 2)["mean"].tolist()
            [0.5, 2.5]
        """
        with self._on_device():
            return quantile_groups(self, column, groups, level)

    def plan_validation(
        self, n: int, strata: Any = None, *, term: str | None = None, seed: int = 0
    ) -> ValidationPlan:
        """Whom to validate, so that one coefficient has the least variance in a two-phase study.

        On a fit by `Validated` it plans a later wave, and on any other the first.

        Args:
            n: how many more subjects to validate.
            strata: columns of the data, within whose groups they are drawn at random. By default
                they are those of the last wave, or else the recorded event.
            term: the coefficient; by default the first of an error-prone column, or the first.
            seed: of the draw.

        Returns:
            The `rows` to read, their `allocation`, and the expected `se` beside a `random_se`.

        Example:
            >>> data = pd.DataFrame({"t": range(12), "died": [1, 0] * 6, "x": [1, 0, 0] * 4})
            >>> plan = js.fit("Surv(t, died) ~ x", data).plan_validation(6)
            >>> len(plan.rows), plan.strata
            (6, ('died',))
        """
        with self._on_device("planning"):
            return plan_validation(self, n, strata, term, seed)

    @property
    def error_gradient(self) -> pd.DataFrame:
        """Each coefficient's derivative (rows) by each stated error parameter (columns).

        Its columns give the names by which the other bias analyses know the parameters.
        """
        return self._error_gradient.copy()

    def bias_grid(self, values: Any = None, /, *, level: float = 0.95, **named: Any) -> BiasGrid:
        """The fit at every combination of assumed error parameters, each taken as known.

        Args:
            values, named: a list of values for each parameter, in a dictionary or as keywords.
            level: of the intervals.

        Returns:
            A `BiasGrid`.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": 1, "x": [1, 3, 2, 0]})
            >>> error = js.Mismeasured("x", sd=0.1)
            >>> fit = js.fit("Surv(t, died) ~ x", data, error=error, method="calibration")
            >>> fit.bias_grid(sd=[0.2, 0.4]).table["coef"].round(2).tolist()
            [0.57, 0.62]
        """
        with self._on_device("bias analysis"):
            return self._or_usual(analyses.grid, values, named, level)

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
            distributions, named: for each parameter, in a dictionary or as keywords: a distribution
                of scipy.stats, an `Estimate` for a normal one, or your own long list of draws.
            draws: how many; 1,000 by default.
            seed: of the draws.
            level: of the intervals.

        Returns:
            A `BiasDraws`.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": 1, "x": [1, 3, 2, 0]})
            >>> error = js.Mismeasured("x", sd=0.1)
            >>> fit = js.fit("Surv(t, died) ~ x", data, error=error, method="calibration")
            >>> fit.bias_draws(sd=js.Estimate(0.1, se=0.02), draws=100).table.shape
            (100, 9)
        """
        with self._on_device("bias analysis"):
            return self._or_usual(analyses.draws, distributions, named, draws, seed, level)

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
        """The nearest value of an error parameter at which a conclusion changes.

        Args:
            term: the coefficient that the conclusion is about.
            parameter: one name or several; by default all.
            between: the range to search. By default it is 0 to 1 for a rate, and up to three
                times the stated value for a size.
            null: the value of the coefficient that the conclusion is about.
            conclusion: on which side of `null` the "interval" lies, if either; or the "estimate".
            level: of the intervals.

        Returns:
            A row for each `parameter` and `direction`, with the others as stated. Its
            `tipping_point` is NaN if nothing changes as far as `searched_to`.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": 1, "x": [1, 3, 2, 0]})
            >>> error = js.Mismeasured("x", sd=0.1)
            >>> fit = js.fit("Surv(t, died) ~ x", data, error=error, method="calibration")
            >>> points = fit.tipping_point("x", null=0.57, conclusion="estimate")
            >>> points["tipping_point"].round(2).tolist()
            [nan, 0.2]
        """
        with self._on_device("bias analysis"):
            search = term, parameter, between, null, conclusion, level
            return self._or_usual(tipping.tipping_points, *search)

    def problem(self) -> FittedProblem:
        """The objective and arrays of this fit, to differentiate or to solve again in `core`.

        Returns:
            A named tuple `(objective, params, weights, error, data)`. Use it in 64-bit mode.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": [1, 1, 1, 0], "x": [1, 0, 1, 0]})
            >>> objective, *arguments = js.fit("Surv(t, died) ~ x", data).problem()
            >>> abs(jax.jit(jax.grad(objective))(*arguments)).round(6).tolist()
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
        """A picture of the fit, with the naive one beside it.

        Args:
            kind: "forest", "survival", "log-cumulative-hazard", "simex" or "checks".
            new: for the curves, a row of covariates for each.
            axes: matplotlib's, to draw on.
            level: of the intervals.

        Returns:
            A matplotlib figure.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": [1, 1, 1, 0], "x": [1, 0, 1, 0]})
            >>> fit = js.fit("Surv(t, died) ~ x", data)
            >>> fit.plot().axes[0].get_xlabel()
            'hazard ratio, 95% interval'
        """
        with self._on_device():
            return plot_fit(self, kind, new, level, axes)

    def save(self, path: str | os.PathLike[str], *, exact: bool = False) -> None:
        """Write the fit, without the data, to a JSON file that `load` reads.

        Args:
            path: of the file.
            exact: whether to keep the intervals of a step baseline exact. Rows of the data can
                then be worked out from the file, so keep it as private as they are.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": [1, 1, 1, 0], "x": [1, 0, 1, 0]})
            >>> fit = js.fit("Surv(t, died) ~ x", data)
            >>> fit.save("fit.json")
            >>> js.load("fit.json")
            <Fit naive: 1 coefficients, n=4, events=3>
        """
        check_saved_fit(path)
        with self._on_device():
            save_fit(self, path, exact)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @cached_property
    def _error_gradient(self) -> pd.DataFrame:
        with self._on_device():
            return self._or_usual(gradient.error_gradient)

    def _or_usual(self, analyse: Callable[..., _Result], *arguments: Any) -> _Result:
        """A program must not stop because the checks chose a method that lacks an analysis."""
        try:
            return analyse(self, *arguments)
        except DataError as refusal:
            if self._source is None or self._source.make_usual is None:
                raise
            usual = self._source.make_usual()
            try:
                result = analyse(usual, *arguments)
            except DataError:
                raise refusal from None
            message = (
                f"This result is for the usual fit by {usual.method!r}, which failed a check. The "
                f"fit that was chosen in its place cannot give it: {refusal}"
            )
        warnings.warn(message, FitWarning, stacklevel=3)
        return result
