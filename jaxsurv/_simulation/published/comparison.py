"""Set simulated figures beside published ones, with the Monte Carlo error of the difference."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._results.inference import normal_quantile
from jaxsurv._simulation.scenarios.base import Scenario
from jaxsurv._simulation.sweeps.plan import make_plan, whole_number
from jaxsurv._simulation.sweeps.results import Sweep
from jaxsurv._simulation.sweeps.running import run_plan

AGREEMENT = 3.0  # in Monte Carlo errors
COLUMNS = ["cell", "quantity", "published", "ours", "mc_se", "agrees"]


class Figure(NamedTuple):
    """A statistic from `size` replicates, whose variance is `sd ** 2 / size`."""

    value: float
    sd: float
    size: float
    is_percentage: bool = False  # of replicates

    def scaled(self, factor: float) -> "Figure":
        return self._replace(value=factor * self.value, sd=abs(factor) * self.sd)


def mean(values: np.ndarray) -> Figure:
    """Like all the statistics here, it leaves out the NaN of a failed replicate."""
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return Figure(np.nan, np.nan, 1)
    return Figure(values.mean(), values.std(ddof=1), len(values))


def variance(values: np.ndarray) -> Figure:
    centre = mean(values)
    return mean((values - centre.value) ** 2).scaled(centre.size / max(centre.size - 1, 1))


def root(figure: Figure) -> Figure:
    return Figure(np.sqrt(figure.value), figure.sd / (2 * np.sqrt(figure.value)), figure.size)


def ratio_of_means(numerator: np.ndarray, denominator: np.ndarray) -> Figure:
    """Over the replicates that have both."""
    numerator, denominator = numerator + 0 * denominator, denominator + 0 * numerator
    unit = mean(denominator).value
    value = mean(numerator).value / unit
    return mean(numerator - value * denominator).scaled(1 / unit)._replace(value=value)


def percent_within(error: np.ndarray, se: np.ndarray) -> Figure:
    """The coverage of 95% intervals."""
    covered = np.where(np.isfinite(error), np.abs(error) <= normal_quantile(0.95) * se, np.nan)
    return mean(100 * covered)._replace(is_percentage=True)


def average(figures: Sequence[Figure]) -> Figure:
    """Over independent cells. The size is that of one cell."""
    values, sds, counts, _ = map(np.array, zip(*figures, strict=True))
    return Figure(values.mean(), np.linalg.norm(sds) / len(figures), counts.mean())


#: A cell, a quantity, the published figure as it was printed (or None), and ours.
Row = tuple[str, str, str | None, Figure]


class Fits(NamedTuple):
    """One estimator's replicates in one cell; NaN where it failed."""

    estimate: np.ndarray
    error: np.ndarray
    se: np.ndarray


def fits(result: Sweep, cell: int, estimator: str, term: int = 0) -> Fits:
    _, truth, estimate, se, _ = result._of_cell(cell)
    place = slice(None), result._estimators.index(estimator), term
    return Fits(estimate[place], estimate[place] - truth[:, term], se[place])


@dataclass(frozen=True)
class Table:
    """A published study: how to run it, and how to read its figures from the results."""

    scenario: Scenario
    cells: Sequence[dict[str, Any]]
    estimators: Any
    replicates: int
    rows: Callable[[Sweep], Iterable[Row]]
    note: str = ""


def reproduce(
    table: Table, replicates: int | None = None, seed: int = 0, **running: Any
) -> tuple[pd.DataFrame, Sweep]:
    """The comparison, and the sweep behind it. By default it has the paper's replicates."""
    count = table.replicates if replicates is None else whole_number("replicates", replicates, 2)
    result = run_plan(
        make_plan(table.scenario, table.cells, table.estimators, seed), count, **running
    )
    rows = [compare(*row, table.replicates) for row in table.rows(result)]
    return pd.DataFrame(rows, columns=COLUMNS).astype({"agrees": "boolean"}), result


def compare(
    cell: str, quantity: str, printed: str | None, ours: Figure, paper_count: int
) -> tuple[Any, ...]:
    """The paper's replicates are taken to vary as ours do, and its rounding to be uniform."""
    if printed is None:
        return cell, quantity, np.nan, ours.value, ours.sd / np.sqrt(ours.size), None
    published, sd = float(printed), ours.sd
    if ours.is_percentage:
        # Pooled, since a percentage of 0 or 100 has an sd of zero.
        pooled = np.average([ours.value, published], weights=[ours.size, paper_count])
        sd = np.sqrt(pooled * (100 - pooled))
    # A printed sign is exact.
    unit = 0.0 if printed in ("+1", "-1") else 10.0 ** -len(printed.partition(".")[2])
    mc_se = np.sqrt(sd**2 * (1 / ours.size + 1 / paper_count) + unit**2 / 12)
    agrees = bool(abs(ours.value - published) <= AGREEMENT * mc_se)
    return cell, quantity, published, ours.value, mc_se, agrees


def printed_rows(text: str) -> list[list[str]]:
    """The figures of a table, kept as text so that their rounding shows."""
    return [line.split() for line in text.strip().splitlines()]
