"""The replicates of a sweep, and their summary."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._engine.settings import require_choice
from jaxsurv._results.inference import normal_quantile

#: The first five are the solver's. Stored folders hold the positions, so only append.
STATUSES = (
    "converged",
    "step limit",
    "singular",
    "not finite",
    "diverging",
    "no estimate",
    "refused",
)
NO_ESTIMATE, REFUSED = 5, 6
MEASURES = ("bias", "empirical_variance", "model_variance", "mse", "coverage", "power")
RESERVED = frozenset(
    {"cell", "estimator", "term", "replicate", "truth", "estimate", "se", "status"}
    | {"replicates", "failed", *MEASURES, *(f"{name}_mc_se" for name in MEASURES)}
)


class Block(NamedTuple):
    """R consecutive replicates of one cell, for E estimators and T terms.

    Attributes:
        truth: (R, T). `estimate` and `se` are (R, E, T), and `status` is (R, E).
        reasons: by estimator, why `fit` refused a replicate.
    """

    cell: int
    start: int
    truth: np.ndarray
    estimate: np.ndarray
    se: np.ndarray
    status: np.ndarray
    reasons: Mapping[str, str]

    @classmethod
    def of(cls, cell: int, start: int, arrays: Any, reasons: Mapping[str, str]) -> "Block":
        truth, estimate, se, status = arrays
        return cls(cell, start, truth, estimate, se, status, reasons)

    @property
    def stop(self) -> int:
        return self.start + len(self.truth)


@dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    """The result of `sweep`, or of `load` on its folder. Its tables are handed out as copies.

    Example:
        >>> result = js.sweep(js.scenarios.Misclassification(n=100), None, "naive", replicates=8)
        >>> len(result.replicates)
        8
    """

    _study: Mapping[str, Any]
    _terms: Sequence[str]
    _blocks: Sequence[Block]

    @property
    def cells(self) -> pd.DataFrame:
        """The grid: a row for each cell, and a column for each value that it names."""
        points = [
            {
                name: tuple(value) if isinstance(value, list) else value
                for name, value in point.items()
            }
            for point in self._study["cells"]
        ]
        return pd.DataFrame(points, pd.RangeIndex(len(points), name="cell"))

    @property
    def replicates(self) -> pd.DataFrame:
        """A row for each cell, replicate, estimator and term, the failed ones included.

        After those and the grid's values come `truth`, `estimate`, `se` and `status`. The estimate
        and standard error are NaN unless the status is "converged".
        """
        parts = []
        for cell in range(len(self._study["cells"])):
            index, truth, estimate, se, status = self._of_cell(cell)
            row, estimator, term = np.indices(estimate.shape).reshape(3, -1)
            part = {
                "cell": cell,
                "replicate": index[row],
                "estimator": pd.Categorical.from_codes(estimator, self._estimators),
                "term": pd.Categorical.from_codes(term, self._terms),
                "truth": truth[row, term],
                "estimate": estimate.ravel(),
                "se": se.ravel(),
                "status": pd.Categorical.from_codes(status[row, estimator], STATUSES),
            }
            parts.append(pd.DataFrame(part))
        return self._with_grid(pd.concat(parts, ignore_index=True))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """How each estimator performed.

        `bias`, `empirical_variance`, `model_variance` (the mean squared standard error), `mse` and
        `coverage` of the Wald interval are over the replicates that gave an estimate; `failed`
        counts the others. `power` is the share of all replicates whose interval excludes zero.
        Each has its Monte Carlo standard error beside it, as in `bias_mc_se`.

        Args:
            level: of the intervals.

        Returns:
            A row for each cell, estimator and term.

        Example:
            >>> scenario = js.scenarios.Misclassification(n=100)
            >>> js.sweep(scenario, None, "naive", replicates=8).summary()["replicates"].tolist()
            [8]
        """
        critical, rows = normal_quantile(level), []
        for cell in range(len(self._study["cells"])):
            _, truth, estimate, se, status = self._of_cell(cell)
            for estimator, term in np.ndindex(estimate.shape[1:]):
                converged = status[:, estimator] == 0
                fits = estimate[converged, estimator, term], se[converged, estimator, term]
                rows.append(
                    {
                        "cell": cell,
                        "estimator": self._estimators[estimator],
                        "term": self._terms[term],
                        "replicates": len(converged),
                        "failed": int((~converged).sum()),
                        "truth": _mean_and_se(truth[:, term])[0],
                        **_measures(truth[converged, term], *fits, len(converged), critical),
                    }
                )
        return self._with_grid(pd.DataFrame(rows))

    def plot(
        self,
        measure: str = "bias",
        x: str | None = None,
        term: str | None = None,
        *,
        level: float = 0.95,
    ) -> Any:
        """Draw one measure of `summary` against one value of the grid.

        Args:
            measure: its column, such as "coverage".
            x: the grid's value; by default the one that varies most.
            term: by default the first.
            level: of the intervals.

        Returns:
            A matplotlib figure, with a line for each estimator and a panel for each combination of
            the other values.

        Example:
            >>> scenario, grid = js.scenarios.Misclassification(n=100), {"sensitivity": [0.7, 0.9]}
            >>> len(js.sweep(scenario, grid, "naive", replicates=8).plot("bias").axes)
            1
        """
        from jaxsurv._simulation.sweeps.plots import plot_sweep

        require_choice("measure", measure, MEASURES)
        term = self._terms[0] if term is None else term
        require_choice("term", term, list(self._terms))
        return plot_sweep(self.summary(level), self.cells, measure, x, term, level)

    def __repr__(self) -> str:
        statuses = [block.status for block in self._blocks]
        failed = sum(int((status != 0).sum()) for status in statuses)
        return (
            f"<Sweep of {self._study['scenario']}: cells={len(self._study['cells'])}, "
            f"fits={sum(status.size for status in statuses):,}, failed={failed:,}>"
        )

    @property
    def _estimators(self) -> list[str]:
        return [label for label, _ in self._study["estimators"]]

    @cached_property
    def _blocks_by_cell(self) -> list[list[Block]]:
        groups: list[list[Block]] = [[] for _ in self._study["cells"]]
        for block in self._blocks:
            groups[block.cell].append(block)
        return groups

    def _of_cell(self, cell: int) -> tuple[np.ndarray, ...]:
        """The replicates' numbers, then their `Block` arrays, with NaN for the failures."""
        shape = (0, len(self._estimators), len(self._terms))
        empty = np.empty(shape[::2]), np.empty(shape), np.empty(shape), np.empty(shape[:2], "i1")
        parts = [(np.empty(0, int), *empty)]
        parts += [
            (np.arange(block.start, block.stop), *block[2:6])
            for block in self._blocks_by_cell[cell]
        ]
        columns = [np.concatenate(part) for part in zip(*parts, strict=True)]
        first = np.unique(columns[0], return_index=True)[1]
        index, truth, estimate, se, status = (column[first] for column in columns)
        estimate[status != 0] = se[status != 0] = np.nan
        return index, truth, estimate, se, status

    def _with_grid(self, table: pd.DataFrame) -> pd.DataFrame:
        values = self.cells.iloc[table["cell"]].reset_index(drop=True)
        return pd.concat([table[["cell"]], values, table.drop(columns="cell")], axis="columns")


def _measures(
    truth: np.ndarray, estimate: np.ndarray, se: np.ndarray, total: int, critical: float
) -> dict[str, float]:
    error = estimate - truth
    bias = _mean_and_se(error)
    lacks_se = np.isnan(se).any()
    with np.errstate(all="ignore"):
        unbiased = np.float64(len(error)) / (len(error) - 1)
        measures = {
            "bias": bias,
            "empirical_variance": _mean_and_se((error - bias[0]) ** 2 * unbiased),
            "model_variance": _mean_and_se(se**2),
            "mse": _mean_and_se(error**2),
            "coverage": _share(np.abs(error) <= critical * se, 0 if lacks_se else len(error)),
            "power": _share(np.abs(estimate) > critical * se, 0 if lacks_se else total),
        }
    return {
        column: value
        for name, pair in measures.items()
        for column, value in zip((name, f"{name}_mc_se"), pair, strict=True)
    }


def _mean_and_se(values: np.ndarray) -> tuple[float, float]:
    if len(values) < 2:
        return (values[0] if len(values) else np.nan), np.nan
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def _share(hits: np.ndarray, total: int) -> tuple[float, float]:
    if total == 0:
        return np.nan, np.nan
    share = hits.sum() / total
    return share, np.sqrt(share * (1 - share) / total)
