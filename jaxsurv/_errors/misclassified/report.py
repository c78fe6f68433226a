"""Check a component's rates against the cohort, and put them in words and tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsurv._data.labels import positions
from jaxsurv._data.messages import plain
from jaxsurv._engine.error_model import Feasibility
from jaxsurv._engine.estimation import Estimation
from jaxsurv._errors.misclassified.components import Component
from jaxsurv._errors.misclassified.rates import FittedRates, Patterns
from jaxsurv._errors.misclassified.stated import are_usable, check_matrix, in_group
from jaxsurv._exceptions import DataError
from jaxsurv.core._precision import standard_settings

_ROUNDING = 1e-14
_CHANCE = 4.0  # standard errors by which one group's implied prevalence may stray outside (0, 1)


@dataclass(frozen=True)
class RateReport:
    """A component's (groups, K, K) matrices, their standard errors, and the recorded totals.

    Attributes:
        positive: of two levels, the one that has the sensitivity unless the description says.
    """

    component: Component
    matrices: np.ndarray
    errors: np.ndarray
    recorded: np.ndarray
    patterns: Patterns
    positive: int = 1

    def feasibility(self) -> list[Feasibility]:
        """For stated rates, what `check_rates` would say of others."""
        component = self.component
        if component.is_estimated:
            return []
        return [Feasibility(component.inputs, self._allows)]

    def _allows(self, inputs: np.ndarray) -> np.ndarray:
        source: Any = self.component.source
        with standard_settings():
            matrices = np.asarray(jax.vmap(lambda draw: source(None, draw, None)[0])(inputs))
        allowed: Any = are_usable(matrices).all(axis=1)
        if self.component.error.predictive is None:
            impossible = _implied_totals(self.component, matrices[allowed], self.recorded)[2]
            allowed[allowed] = ~impossible.any(axis=(1, 2))
            for index in np.flatnonzero(allowed & (matrices < _ROUNDING).any(axis=(1, 2, 3))):
                allowed[index] = _are_possible(matrices[index], self.patterns).all()
        return allowed

    @property
    def title(self) -> str:
        return f"Error rates of {self.component.levels.name}, {self.component.origin}"

    def entries(self) -> pd.DataFrame:
        """A row for each entry of each matrix."""
        component = self.component
        labels = component.levels.labels
        group, row, column = np.indices(self.matrices.shape).reshape(3, -1)
        is_predictive = component.error.predictive is not None
        true, recorded = (column, row) if is_predictive else (row, column)
        return pd.DataFrame(
            {
                "column": ", ".join(component.levels.columns),
                "group": [
                    None if component.error.by is None else plain(component.groups[code])
                    for code in group
                ],
                "true": [labels[level] for level in true],
                "recorded": [labels[level] for level in recorded],
                "given": "recorded" if is_predictive else "true",
                "probability": self.matrices.ravel(),
                "se": self.errors.ravel(),
            }
        )

    def table(self) -> pd.DataFrame:
        """For the summary; with two levels, only the two rates of correct readings."""
        error, levels = self.component.error, self.component.levels
        form = (
            "P(recorded {1} | true {0})"
            if error.predictive is None
            else "P(true {1} | recorded {0})"
        )
        positive = self.positive
        if error.positive is not None:
            positive = positions([error.positive], levels.labels)[0]
        lines = []
        for group, row, column in np.ndindex(self.matrices.shape):
            if levels.size == 2 and row != column:
                continue
            name = form.format(levels.labels[row], levels.labels[column])
            if levels.size == 2 and error.predictive is None:
                name = f"{'sensitivity' if row == positive else 'specificity'}, {name}"
            line: dict[str, object] = {"": name, "group": str(plain(self.component.groups[group]))}
            line |= {
                "rate": self.matrices[group, row, column],
                "se": self.errors[group, row, column],
            }
            lines.append(line)
        shown = ["", *["group"] * (error.by is not None), "rate", *["se"] * bool(self.errors.any())]
        return pd.DataFrame({name: [line[name] for line in lines] for name in shown})

    def warnings(self) -> tuple[str, ...]:
        """The component's own, and one for an error rate that was estimated as zero."""
        component = self.component
        perfect = np.argwhere(np.diagonal(self.matrices, axis1=1, axis2=2) > 1 - 1e-9)
        if not component.is_estimated or len(perfect) == 0:
            return component.warnings
        group, level = perfect[0]
        return (
            *component.warnings,
            f"The error rate at the true level {component.levels.labels[level]!r} of "
            f"{component.levels.name}{in_group(component.groups[group])} was estimated as zero, "
            "so it adds nothing to the standard errors, which may be too small.",
        )


def check_rates(
    component: Component,
    matrices: np.ndarray,
    errors: np.ndarray,
    patterns: Patterns,
    counts: np.ndarray,
) -> RateReport:
    """Refuse rates that could not be estimated, or that the cohort contradicts."""
    levels = component.levels
    if not np.isfinite(matrices).all():
        raise DataError(
            f"The rates of {levels.name} are not identifiable from these readings: their "
            "likelihood has no single maximum. The readings may agree too rarely, a level may be "
            "too rare, or the matrix may have too many parameters. Add readings or state the rates."
        )
    if component.is_estimated:
        for matrix, group in zip(matrices, component.groups, strict=True):
            check_matrix(matrix, "estimated matrix", levels, in_group(group))
            mislabelled = (matrix.argmax(axis=0) != np.arange(levels.size)).any()
            if (
                mislabelled
                and isinstance(component.source, FittedRates)
                and component.error.truth is None
            ):
                raise DataError(
                    f"The rates of {levels.name}{in_group(group)} are not identifiable: the "
                    "latent classes do not each match one recorded level. Add readings, merge "
                    "levels, or state the rates."
                )
    recorded = np.zeros(matrices.shape[:2])
    np.add.at(recorded, (patterns.group, patterns.readings[:, 0]), counts)
    if component.error.predictive is None and not component.error.differential:
        _check_prevalence(component, matrices, recorded)
        _check_possible(component, matrices, patterns)
    return RateReport(component, matrices, errors, recorded, patterns)


def _implied_totals(
    component: Component, matrices: np.ndarray, recorded: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(..., 1 + groups, K) the recorded totals, the true ones, and which of those cannot be.

    The whole cohort comes first. A small group may stray by chance, as that does no harm.
    """
    inverse = np.linalg.inv(matrices)
    true = np.einsum("gl,...glk->...gk", recorded, inverse)
    mean_weight = recorded.sum() / len(component.rows.group)
    noise = np.sqrt(np.einsum("gl,...glk->...gk", recorded * mean_weight, inverse**2))
    whole = true.sum(axis=-2, keepdims=True)
    seen = np.vstack([recorded.sum(axis=0), recorded])
    most = np.concatenate([whole, true + _CHANCE * noise], axis=-2)
    impossible = most <= 1e-12 * seen.sum(axis=-1, keepdims=True)
    return seen, np.concatenate([whole, true], axis=-2), impossible


def _check_prevalence(component: Component, matrices: np.ndarray, recorded: np.ndarray) -> None:
    seen, implied, impossible = _implied_totals(component, matrices, recorded)
    for place, level in np.argwhere(impossible)[:1]:
        total, where = seen[place].sum(), in_group(component.groups[place - 1]) if place else ""
        raise DataError(
            f"The rates of {component.levels.name} imply a true prevalence of "
            f"{implied[place, level] / total:.3g} for the level "
            f"{component.levels.labels[level]!r}{where}, outside (0, 1). It is recorded in "
            f"{seen[place, level] / total:.2%} of rows, no more than errors alone would give. "
            "Check the rates and which level is positive."
        )


def _are_possible(matrices: np.ndarray, patterns: Patterns) -> np.ndarray:
    """(P,) whether some true level could give each pattern."""
    by_reading = matrices[patterns.group[:, None], :, patterns.readings]
    possible = ((by_reading > _ROUNDING) | (patterns.readings[..., None] < 0)).all(axis=1)
    possible &= (patterns.truth[:, None] < 0) | (
        patterns.truth[:, None] == np.arange(by_reading.shape[-1])
    )
    return possible.any(axis=1)


def _check_possible(component: Component, matrices: np.ndarray, patterns: Patterns) -> None:
    if not (possible := _are_possible(matrices, patterns)).all():
        first = possible.argmin()
        labels = component.levels.labels
        readings = [labels[level] for level in patterns.readings[first] if level >= 0]
        truth = (
            ""
            if patterns.truth[first] < 0
            else f" with the true level {labels[patterns.truth[first]]!r}"
        )
        raise DataError(
            f"Some rows of {component.levels.name} are read as {readings}{truth}, which the rates "
            "make impossible. Use rates that allow that error."
        )


def with_rates(estimation: Estimation, reports: Sequence[RateReport]) -> Estimation:
    """Add the rates to what is reported."""
    if not (reports := [report for report in reports if report.component.given._is_an_error]):
        return estimation
    earlier = [estimation.details["error_rates"]] if "error_rates" in estimation.details else []
    return estimation.adding(
        warnings=[message for report in reports for message in report.warnings()],
        tables={report.title: report.table() for report in reports},
        details={
            "error_rates": pd.concat(
                [*earlier, *(report.entries() for report in reports)], ignore_index=True
            )
        },
        feasibility=[check for report in reports for check in report.feasibility()],
    )
