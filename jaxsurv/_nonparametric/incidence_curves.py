"""Cumulative incidence curves, by group and cause."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._nonparametric.curves import weight_at_risk
from jaxsurv._nonparametric.variances import PLAIN
from jaxsurv._results.plots.incidence import plot_incidence
from jaxsurv._results.prediction import read_prediction_times, refuse_large
from jaxsurv._results.summary import as_html, as_text


@dataclass(frozen=True, repr=False, eq=False)
class Incidence:
    """Each cause's cumulative incidence. Every table starts with the group and the `cause`.

    Attributes:
        causes: their codes.
        level: of the intervals.
        variance: where the standard errors come from.
        notes: how the causes were read.

    Example:
        >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "cause": [1, 0, 2, 1]})
        >>> js.cumulative_incidence("Surv(t, cause) ~ 1", data).causes
        (1, 2)
    """

    causes: tuple[Any, ...]
    level: float
    variance: str
    notes: tuple[str, ...]
    _groups: pd.DataFrame
    _curve: np.ndarray  # each row's group times the number of causes, plus its cause
    _values: pd.DataFrame
    _rows: pd.DataFrame
    _has_ended: np.ndarray  # by group, whether everyone failed
    _tables: Mapping[str, pd.DataFrame]
    _naive: "Incidence | None" = None

    @property
    def naive(self) -> "Incidence":
        """The curves of the causes as they were recorded."""
        return self._naive or self

    @property
    def table(self) -> pd.DataFrame:
        """A row for each `time` at which someone left, with `at_risk`, `events` and `censored`.

        Then comes `incidence` with its `_se`, `_lower` and `_upper`. If an error was corrected,
        `naive_incidence` follows with the same three; `events` are the recorded ones.
        """
        return self._labelled(self._curve, self._values)

    def at(self, times: Any) -> pd.DataFrame:
        """The curves at chosen times.

        Args:
            times: one or several.

        Returns:
            The number `at_risk` and the curves of `table`, for each group, cause and `time`. Past
            a group's last follow-up a curve is NaN, unless everyone has failed.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "cause": [1, 0, 2, 1]})
            >>> js.cumulative_incidence("Surv(t, cause) ~ 1", data).at(3)["incidence"].tolist()
            [0.25, 0.375]
        """
        times, parts = read_prediction_times(times), []
        refuse_large(len(self._groups) * len(self.causes), len(times), copies=24)
        at_risk = [weight_at_risk(rows, times) for _, rows in self._rows.groupby("part")]
        for place, curve in self._values.groupby(self._curve):
            group, values = place // len(self.causes), curve.filter(like="incidence")
            passed = np.searchsorted(curve["time"], times, side="right")
            found = np.pad(values.to_numpy(), ((1, 0), (0, 0)))[passed]
            found[(times > curve["time"].iloc[-1]) & ~self._has_ended[group]] = np.nan
            columns = dict(zip(values, found.T, strict=True))
            parts.append(pd.DataFrame({"time": times, "at_risk": at_risk[group]} | columns))
        return self._labelled(np.arange(len(parts)).repeat(len(times)), pd.concat(parts))

    def summary(self) -> pd.DataFrame:
        """The size of each group, and where each of its curves ends.

        Returns:
            For each group and cause: the rows `n`, the recorded `events`, the last `time`, and the
            `incidence` then with its limits and any `naive_incidence`.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "cause": [1, 0, 2, 1]})
            >>> js.cumulative_incidence("Surv(t, cause) ~ 1", data).summary()["events"].tolist()
            [2.0, 1.0]
        """
        last = self._values.groupby(self._curve).tail(1).reset_index(drop=True)
        last = last.rename(columns={"incidence_lower": "lower", "incidence_upper": "upper"}).assign(
            n=np.bincount(self._rows["part"]).repeat(len(self.causes)),
            events=np.bincount(self._curve, self._values["events"]),
        )
        shown = ["n", "events", "time", "incidence", "lower", "upper", "naive_incidence"]
        return self._labelled(np.arange(len(last)), last.filter(shown))

    def plot(self, *, axes: Any = None) -> Any:
        """A picture of the curves and their bands, with any naive ones dashed.

        Args:
            axes: matplotlib's, to draw on.

        Returns:
            A matplotlib figure.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "cause": [1, 0, 2, 1]})
            >>> js.cumulative_incidence("Surv(t, cause) ~ 1", data).plot().axes[0].get_title()
            'Aalen-Johansen, with 95% bands'
        """
        title = f"{self._method}, with {100 * self.level:g}% bands"
        group, cause = np.divmod(self._curve, len(self.causes))
        table = self._values.assign(cause=pd.Index(self.causes)[cause])
        return plot_incidence(table, "incidence", group, self._groups, title, axes)

    def __repr__(self) -> str:
        tables = {self._method: self.summary(), **self._tables}
        parts = [f"{title}\n{as_text(table)}" for title, table in tables.items()]
        return "\n\n".join([*parts, self._remarks])

    def _repr_html_(self) -> str:
        return f"<p>{self._method}</p>{as_html(self.summary())}"

    @property
    def _method(self) -> str:
        return "Aalen-Johansen" + ", corrected" * (self._naive is not None)

    @property
    def _remarks(self) -> str:
        lines = [*self.notes, *[f"Standard errors: {self.variance}."] * (self.variance != PLAIN)]
        return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)

    def _labelled(self, curve: np.ndarray, table: pd.DataFrame) -> pd.DataFrame:
        group, cause = np.divmod(curve, len(self.causes))
        labels = self._groups.iloc[group].assign(cause=pd.Index(self.causes)[cause])
        return pd.concat([part.reset_index(drop=True) for part in (labels, table)], axis=1)
