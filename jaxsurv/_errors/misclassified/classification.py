"""All misclassified columns of a study together, with their rates checked."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsurv._data.expressions.expression import columns_of
from jaxsurv._data.messages import listing
from jaxsurv._data.study import Study
from jaxsurv._data.subjects import first_rows_of_levels, one_row_each
from jaxsurv._engine.covariates import Covariates, check_error_prone, prepare_covariates
from jaxsurv._engine.descriptions import as_names
from jaxsurv._engine.error_model import ErrorModel, Inputs
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.misclassified.components import (
    Component,
    read_component,
    split_independent,
)
from jaxsurv._errors.misclassified.description import Misclassified
from jaxsurv._errors.misclassified.levels import Levels
from jaxsurv._errors.misclassified.mixing import Mixing, Part
from jaxsurv._errors.misclassified.rates import Patterns, StatedRates
from jaxsurv._errors.misclassified.readings import distinct_patterns, extra_readings
from jaxsurv._errors.misclassified.report import RateReport, check_rates
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.memory import require_memory
from jaxsurv._runtime.padding import pad_with_zeros, padded_length
from jaxsurv._sampling.designs import sampling_of
from jaxsurv.core._objective import PyTree


@dataclass(frozen=True)
class Classification:
    """The misclassified columns as one covariate with K joint levels.

    Attributes:
        recorded: (n,) each row's recorded level.
        pattern: (n,) each row's place in the (P, ...) results of `mixing`. Rows share a pattern
            when they share their groups, readings and true level.
        uncertain: the q design columns that depend on the true level.
        candidates: (n, K, q) those columns at each level.
        is_predictive: whether the matrices are P(true | recorded), with a row for each recorded
            level, and not P(recorded | true).
        first_row: (n,) the row on which each row's readings first appear.
        patterns_with_gaps: if some rows have no reading, the tables that `pattern` refers to.
    """

    components: tuple[Component, ...]
    levels: Levels
    recorded: np.ndarray
    pattern: np.ndarray
    mixing: Mixing
    uncertain: list[int]
    candidates: np.ndarray
    is_predictive: bool
    reports: tuple[RateReport, ...]
    first_row: np.ndarray
    patterns_with_gaps: tuple[Patterns, ...] = ()

    @property
    def is_estimated_in_cohort(self) -> bool:
        """Whether the same people inform the rates and the hazards."""
        return any(component.is_estimated_in_cohort for component in self.components)

    @property
    def is_differential(self) -> bool:
        return any(component.error.differential for component in self.components)

    @property
    def reports_by_row(self) -> list[RateReport]:
        """With components that have every row of the study, and not only subjects' first ones."""
        pairs = zip(self.reports, self.components, strict=True)
        return [dataclasses.replace(report, component=component) for report, component in pairs]

    def error_model(
        self, function: Callable[..., PyTree], *arguments: PyTree, reads_cohort: bool = False
    ) -> ErrorModel:
        """`function(mixing, *arguments, weights, inputs)`, such as `Mixing.matrices`."""
        parameters = jax.tree_util.Partial(function, self.mixing, *arguments)
        is_first = self.first_row == np.arange(len(self.first_row))
        if not is_first.all():
            shares = pad_with_zeros(is_first * 1.0, padded_length(len(is_first)))
            parameters = jax.tree_util.Partial(_from_first_rows, parameters, shares)
        return ErrorModel(
            parameters,
            Inputs.joined([component.inputs for component in self.components]),
            reads_cohort or any(component.reads_cohort for component in self.components),
        )

    def covariates(self, study: Study, settings: Settings, *, by_row: bool = False) -> Covariates:
        """Rows that look up their weights by pattern, or `by_row` in a table of their own."""
        return prepare_covariates(
            study,
            settings.relative_risk,
            uncertain=self.uncertain,
            candidates=self.candidates,
            pattern=np.arange(len(self.pattern)) if by_row else self.pattern,
        )


def _from_first_rows(parameters: Any, shares: Array, weights: Array, inputs: Array) -> PyTree:
    return parameters(weights * shares, inputs)


def classify(errors: Sequence[Misclassified], study: Study, settings: Settings) -> Classification:
    """Read and check every description."""
    for error in errors:
        for name in error._names:
            check_error_prone(study, name)
    names = [name for error in errors for part in error._columns() for name in part]
    first_row = first_rows_of_levels(study, names)
    subjects, place = one_row_each(study, first_row)
    components = tuple(
        read_component(part, error, subjects)
        for error in errors
        for part in split_independent(error)
    )
    columns = tuple(name for component in components for name in component.levels.columns)
    if len(set(columns)) < len(columns):
        raise DataError(f"A column is described twice among {listing(columns)}. Describe it once.")
    for component in components:
        if set(component.error._columns()[0][len(component.levels.columns) :]) & set(columns):
            raise DataError(
                f"The rates of {component.levels.name} cannot vary by a column that is itself "
                "misclassified. Give one joint matrix for both."
            )
    inside = [part for part in components if extra_readings(part.rows).any()]
    if len(inside) > 1 and any(part.by_observed for part in inside):
        raise DataError(
            "When rows were chosen by a recorded level, columns validated in the cohort need one "
            f"joint matrix: Misclassified({list(columns)}, truth=[...]). If they were chosen at "
            "random, give sampling='random'."
        )
    kinds = {component.error.predictive is not None for component in components}
    if len(kinds) > 1:
        raise DataError("Give predictive for all misclassified columns, or for none.")
    levels = Levels(
        columns, tuple(labels for part in components for labels in part.levels.by_column)
    )
    recorded = np.zeros(len(subjects.table), np.int64)
    for component in components:
        recorded = recorded * component.levels.size + component.rows.readings[:, 0]

    pattern, mixing, reports = combine(components, subjects, settings)
    if subjects is not study:
        recorded, pattern = recorded[place], pattern[place]
        components = tuple(
            dataclasses.replace(
                component, rows=jax.tree.map(lambda leaf: leaf[place], component.rows)
            )
            for component in components
        )
        mixing = Mixing.of(pattern, mixing.parts)
    uncertain = study.design.columns_reading(columns)
    candidates = _candidates(study, levels, recorded, uncertain)
    rest = candidates, kinds.pop(), reports, first_row
    return Classification(components, levels, recorded, pattern, mixing, uncertain, *rest)


def combine(
    components: Sequence[Component], study: Study, settings: Settings
) -> tuple[np.ndarray, Mixing, tuple[RateReport, ...]]:
    """Each row's pattern across the components, their `Mixing`, and their rates, checked."""
    pattern, tables = distinct_patterns([component.rows for component in components])
    ends = np.cumsum([0, *(len(component.inputs) for component in components)]).tolist()
    parts = tuple(
        Part(component.source, table, (ends[index], ends[index + 1]), component.by_observed)
        for index, (component, table) in enumerate(zip(components, tables, strict=True))
    )
    reports = tuple(
        _solve_rates(component, part, pattern, study, settings)
        for component, part in zip(components, parts, strict=True)
    )
    return pattern, Mixing.of(pattern, parts), reports


def _candidates(
    study: Study, levels: Levels, recorded: np.ndarray, uncertain: list[int]
) -> np.ndarray:
    count = len(levels.combinations)
    require_memory(
        16 * len(recorded) * count * len(uncertain),  # as evaluated, and again centred
        f"The formula at the {count:,} possible levels of {levels.name} in each row",
        "Merge levels, or use fewer interactions with them.",
    )
    candidates = np.stack(
        [
            study.design.evaluate_with(study.table, dict(zip(levels.columns, values, strict=True)))
            for values in levels.combinations
        ],
        axis=1,
    )
    at_recorded, design = candidates[np.arange(len(recorded)), recorded], study.matrix[:, uncertain]
    if not (np.array_equal(at_recorded, design) or np.allclose(at_recorded, design, 1e-9, 1e-12)):
        raise DataError(
            f"A term that uses {levels.name} depends on other rows, as x - x.mean() does, so it "
            "cannot be evaluated at each true level. Use center(...) or scale(...)."
        )
    return candidates


def _solve_rates(
    component: Component, part: Part, pattern: np.ndarray, study: Study, settings: Settings
) -> RateReport:
    """The component's matrices and their standard errors."""
    patterns = len(part.patterns.group)
    counts = np.bincount(pattern, study.case_weights, patterns)
    source = component.source
    if isinstance(source, StatedRates):
        errors = np.sqrt(source.slopes**2 @ component.inputs.variances)
        return check_rates(component, source.matrices, errors, part.patterns, counts)

    (by_count, by_input), (matrices, _) = jax.device_get(
        _rates_and_slopes(source, counts, component.inputs.values, part.patterns)
    )
    variance = sampling_of(study, settings).variances_by_group(by_count, pattern)
    variance += by_input**2 @ component.inputs.variances
    return check_rates(component, matrices, np.sqrt(np.abs(variance)), part.patterns, counts)


@compiled()
def _rates_and_slopes(source: Any, counts: Array, inputs: Array, patterns: PyTree) -> PyTree:
    def rates(counts: Array, inputs: Array) -> PyTree:
        matrices, status = source(counts, inputs, patterns)
        return matrices, (matrices, status)

    return jax.jacfwd(rates, argnums=(0, 1), has_aux=True)(counts, inputs)


def refuse_varying_by_outcome(method: str, classification: Classification, study: Study) -> None:
    if varies_by_outcome(classification, study):
        raise DataError(
            f"The method {method!r} assumes that the error does not depend on the outcome. For "
            "rates that do, the method that works is 'corrected-score'."
        )


def varies_by_outcome(classification: Classification, study: Study) -> bool:
    return any(
        component.error.differential or groups_follow_outcome(component, classification, study)
        for component in classification.components
    )


def groups_follow_outcome(
    component: Component, classification: Classification, study: Study
) -> bool:
    if len(component.groups) == 1:
        return False
    outcome, group = set(columns_of(study.formula.arguments[-2:])), component.rows.group
    subjects = np.bincount(group, classification.first_row == np.arange(len(group)))
    share = np.minimum(np.bincount(group, study.survival.event) / subjects, 1)
    return bool(outcome & set(as_names(component.error.by)) or np.isin(share, (0, 1)).all())
