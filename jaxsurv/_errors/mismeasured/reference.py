"""Calibrate against reference readings, which are unbiased but have noise of their own."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv._data.design import as_fitted
from jaxsurv._data.expressions.expression import columns_of
from jaxsurv._data.labels import positions
from jaxsurv._data.messages import listing
from jaxsurv._data.study import Study, read_strata
from jaxsurv._data.tables import Columns, as_table
from jaxsurv._engine.descriptions import as_names
from jaxsurv._errors.features import MOST_STRATA, column_features, dummies, whitening
from jaxsurv._errors.mismeasured.checks.regression import Weights
from jaxsurv._errors.mismeasured.description import Mismeasured
from jaxsurv._errors.mismeasured.evidence import Evidence
from jaxsurv._errors.mismeasured.regression import Groups, Predictors, regress
from jaxsurv._errors.mismeasured.sources import Sample, static
from jaxsurv._exceptions import DataError
from jaxsurv.core._objective import PyTree
from jaxsurv.core._small_matrices import lower_root

_MATERIAL = 0.02  # a change of the calibration slope


class Substudy(NamedTuple):
    """The rows that have a reference: their features, then recorded values; mean references."""

    columns: np.ndarray
    reference: np.ndarray
    weights: Weights


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ReferenceRegression:
    """The regression of the reference on the recorded values, turned into an unbiased reading.

    If it predicts p, with the mean m and the covariance C given the features, and the truth has
    the covariance V about p, then `m + (p - m) (I + C⁻¹V)` has classical error of `V + V C⁻¹ V`.
    Calibrating that in the cohort gives p again, whatever V is.

    Attributes:
        sample: its values are the features and recorded values, the mean reference, one over the
            number of references, and their sum of squares and degrees of freedom.
        cohort: (n,) shares and (n, r + k) columns, if m and C are to be the cohort's.
        freedom: the share of those rows' sum of squares that fitting their means leaves.
        is_one_for_one: whether, for want of replicates, V is that of a recorded value that rises
            one for one with the truth. Otherwise the reference's noise then counts as part of V.
    """

    sample: Sample
    cohort: PyTree
    freedom: PyTree
    is_outside: bool = static()
    is_one_for_one: bool = static()

    def __call__(self, weights: Array, inputs: Array) -> tuple[Array, Array]:
        columns, reference, per_reading, squares, freedom = self.sample.values
        size, shares = (
            reference.shape[1],
            self.sample.used * (inputs if self.is_outside else weights),
        )
        slopes, unexplained = _with_intercept(reference, columns, shares)
        noise = jnp.tensordot(shares, squares, 1) / jnp.maximum(shares @ freedom, 1e-100)
        unexplained *= self.sample.size / (self.sample.size - columns.shape[1] - 1)
        root = lower_root(unexplained - noise * (shares @ per_reading) / shares.sum())
        if self.cohort is not None:
            shares, columns = weights * self.cohort[0], self.cohort[1]
        on_features, spread = _with_intercept(columns[:, -size:], columns[:, :-size], shares)
        spread, slope = spread / self.freedom, slopes[-size:]
        if self.is_one_for_one:
            variances = jnp.diag(slope * (1 - slope) * spread)
            ratios = variances / jnp.maximum(jnp.sum(root**2, axis=1), 1e-300)
            root *= jnp.sqrt(jnp.clip(ratios, 1e-12, 1))[:, None]
        remaining = root @ root.T
        stretch = jnp.eye(size) + jnp.linalg.solve(slope.T @ spread @ slope, remaining)
        rest = slopes[:-size] + on_features @ (slope - slope @ stretch)
        return jnp.vstack([rest, slope @ stretch]), remaining @ stretch


def _with_intercept(values: Array, columns: Array, weights: Array) -> tuple[Array, Array]:
    """The intercept and then the slopes, and the mean square of the residuals."""
    weights = weights / weights.sum()
    slopes, _, residual = regress(values, Predictors(columns), weights, Groups())
    return jnp.vstack([weights @ values - weights @ columns @ slopes, slopes]), residual


def sample_of(evidence: Evidence, columns: np.ndarray, error: Mismeasured) -> Sample:
    """`columns` are the evidence's features and recorded values."""
    readings = evidence.readings[:, 1:]
    counts = (~np.isnan(readings[..., 0])).sum(axis=1)
    if not (error._has_one_reference or (evidence.used & (counts > 1)).any()):
        raise DataError(
            f"No row{evidence.where} has two reference readings of {listing(error._names)}, so "
            "their noise is unknown. Put them in one column."
        )
    means = np.nansum(readings, axis=1) / np.maximum(counts, 1)[:, None]
    deviations = np.nan_to_num(readings - means[:, None])
    squares = np.einsum("nok,nol->nkl", deviations, deviations)
    sizes = 1 / np.maximum(counts, 1), squares, np.maximum(counts - 1.0, 0)
    return evidence.sample(columns, means, *sizes)


def shared_covariates(error: Mismeasured, study: Study, in_error: tuple[str, ...]) -> list[str]:
    """The cohort's other covariates, strata and predictors that the validation table has too."""
    formula, present = study.formula, Columns(as_table(error.validation))
    names = [*formula.covariate_columns, *columns_of(formula.strata), *as_names(error.predictors)]
    return [name for name in dict.fromkeys(names) if name in present and name not in in_error]


def shared_features(
    error: Mismeasured, study: Study, outside: pd.DataFrame, shared: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The same uncorrelated features, made of the `shared` columns, for the cohort and outside."""
    formula, design = study.formula, study.design
    table = study.table.iloc[np.zeros(len(outside), int)].set_axis(outside.index)
    lacking = [name for name in study.table if name not in shared]
    kept = np.setdiff1d(np.arange(len(design.names)), design.columns_reading(lacking))
    predictors = [name for name in as_names(error.predictors) if name in shared]
    try:
        for name in shared:
            table[name] = as_fitted(outside[name], study.table[name].dtype)
        parts = [np.vstack([study.matrix, design.evaluate(table)])[:, kept]]
        parts.append(column_features(pd.concat([study.table[predictors], table[predictors]])))
        codes, labels = read_strata(formula, table)
    except DataError as problem:
        raise DataError(f"In the validation data: {problem}") from None
    has_strata = set(columns_of(formula.strata)) <= set(shared)
    if codes is not None and has_strata and len(study.strata_labels) <= MOST_STRATA:
        codes = positions(labels, study.strata_labels)[codes]
        codes = np.where(codes < 0, len(study.strata_labels), codes)
        parts.append(dummies(np.append(study.strata, codes)))  # type: ignore[arg-type]
    columns = np.hstack(parts)
    means, basis = whitening(columns)
    features = (columns - means) @ basis
    return features[: len(study.table)], features[len(study.table) :]


def remarks_on_slope(
    error: Mismeasured, substudy: Substudy, unexplained: np.ndarray, lacking: list[str]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Notes and warnings. The features that it lacks leave the (k,) share `unexplained`."""
    size, names = len(error._names), listing(error._names)
    slopes = np.diag(substudy.weights.slopes(substudy.reference, substudy.columns)[-size:])
    shown = ", ".join(f"{slope:.3g}" for slope in slopes)
    given = "the other covariates" + f" but not {listing(lacking)}" * bool(lacking)
    notes = [f"Calibration slope of {names}, given {given}: {shown}."]
    if not error._has_one_reference:
        return tuple(notes), ()
    notes.append(
        "With one reference reading its noise is not known. The coefficients do not need it, but "
        "predicted hazards do, and are approximate."
    )
    slopes = slopes.clip(0.01, 1)
    change = ((1 - slopes) / slopes * (1 / unexplained - 1)).max()
    if not change > _MATERIAL:
        return tuple(notes), ()
    return tuple(notes), (
        f"The validation data lack {listing(lacking) or 'terms of the model'}, on which {names} "
        f"depends. Allowing for that lowered the calibration slope by {change:.0%}, which is right "
        "if the recorded value rises one for one with the truth, and too little if it rises less. "
        "Add those columns, or a second reference reading.",
    )
