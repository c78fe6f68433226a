"""Some subjects' covariates in NumPy: at each visit, or at each value that they may truly have."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.padding import pad_with_first, padded_length
from jaxsurv.core._full_likelihood import CovariateModel, Subjects
from jaxsurv.core._objective import PyTree
from jaxsurv.core._relative_risk import RelativeRisk, log_relative_risk


class CandidateRisks(NamedTuple):
    """Subjects lie along the last axis. V is J if covariates change, and otherwise one.

    Attributes:
        weights: (K, n) of the candidates, given the readings; K is one without error.
        design: (p, V, K, n).
        log_risk: (V, K, n).
        slopes: (p, V, K, n) of the log risk, by the coefficients.
    """

    weights: np.ndarray
    design: np.ndarray
    log_risk: np.ndarray
    slopes: np.ndarray


class RiskModel(NamedTuple):
    """The constants of a full likelihood that say what a subject's risk may be."""

    covariate: CovariateModel | None
    relative_risk: RelativeRisk
    order: tuple[int, ...] | None


def candidate_risks(
    model: RiskModel,
    subjects: Subjects,
    rows: np.ndarray,
    coefficients: np.ndarray,
    arguments: PyTree,
) -> CandidateRisks:
    """Of the subjects at `rows`. `arguments` are the covariate model's params, error and shared."""
    is_plain = model.covariate is None and model.relative_risk == "exp"
    taken = rows if is_plain else pad_with_first(rows, padded_length(len(rows)))
    subjects = jax.tree.map(
        lambda leaf: np.asarray(leaf).take(taken, axis=0),
        subjects._replace(observed=None, stratum=None),
    )
    if is_plain:
        design, offset = (np.asarray(part).T for part in subjects.covariates[:2])
        design = np.ascontiguousarray(design).reshape(len(design), -1, 1, len(rows))
        log_risk = np.tensordot(coefficients, design, 1) + offset.reshape(-1, 1, len(rows))
        return CandidateRisks(np.ones((1, len(rows))), design, log_risk, design)
    found = _of_subjects(*model, subjects, coefficients, arguments)
    return CandidateRisks(*(np.asarray(part)[..., : len(rows)] for part in found))


@compiled(0, 1, 2)
def _of_subjects(
    covariate: CovariateModel | None,
    relative_risk: RelativeRisk,
    order: tuple[int, ...] | None,
    subjects: Subjects,
    coefficients: Array,
    arguments: PyTree,
) -> tuple[Array, ...]:
    def of_subject(subject: Subjects) -> tuple[Array, ...]:
        row, weights = subject.covariates, jnp.ones(1)
        if covariate is not None:
            params, error, shared = arguments
            row, weights, _ = covariate(params, error, subject, shared)[0]

        def log_risk(form: RelativeRisk, point: Array) -> Array:
            of_row = partial(log_relative_risk, form, point, order=order)
            values = jax.vmap(of_row)(row) if row.design.ndim == 2 else of_row(row)
            return values.reshape(-1, len(weights))

        design, slopes = (
            jnp.moveaxis(jax.jacfwd(partial(log_risk, form))(coefficients), -1, 0)
            for form in ("exp", relative_risk)
        )
        return weights / weights.sum(), design, log_risk(relative_risk, coefficients), slopes

    return jax.vmap(of_subject, out_axes=-1)(subjects)
