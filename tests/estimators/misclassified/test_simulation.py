"""Bias and coverage for each design. `pytest -m slow -n0 -s` prints the table in the docs."""

import warnings
import zlib

import numpy as np
import pytest

import jaxsurv as js
from tests.estimators.misclassified import designs

QUICK = [
    designs.external_validation,
    designs.internal_validation,
    designs.validation_by_recorded_level,
]
ALL = [
    designs.known_rates,
    *QUICK,
    designs.all_positives_and_more_cases_validated,
    designs.internal_replicates,
    designs.external_replicates,
    designs.two_independent_columns,
    designs.joint_matrix,
    designs.rates_by_group,
    designs.rates_by_outcome,
    designs.matrix_function,
    designs.time_dependent,
    designs.predictive_values,
    designs.followed_to_the_last_death,
    designs.weighted_km_external,
    designs.weighted_km_linear_internal,
    designs.weighted_km_delayed_entry,
    designs.weighted_km_to_the_last_death,
    designs.hybrid,
    designs.hybrid_weighted_km,
    designs.induced_with_rare_events,
    designs.weibull_likelihood,
]


def run(design, replicates, *variants):
    """For the design, then each variant of it: the bias, its Monte Carlo error, the coverage."""
    rng = np.random.default_rng(zlib.crc32(design.__name__.encode()))
    results = np.full((replicates, 1 + len(variants), 2), np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.FitWarning)
        for row in results:
            arguments = design(rng)
            try:
                fit = js.fit(**arguments)
                fits = [fit, *(variant(arguments, fit) for variant in variants)]
            except js.DataError:
                continue
            row[:] = [(own.coef["x"], own.se["x"]) for own in fits]
    usable = np.isfinite(results).all(axis=(1, 2))
    errors, se = results[usable, :, 0] - designs.EFFECT, results[usable, :, 1]
    bias, noise = errors.mean(axis=0), errors.std(axis=0) / np.sqrt(usable.sum())
    coverage = (np.abs(errors) < 1.959964 * se).mean(axis=0)
    for at in range(1 + len(variants)):
        print(
            f"\n| {design.__name__}{' (variant)' * bool(at)} | "
            f"{100 * bias[at] / designs.EFFECT:+.1f} "
            f"({100 * noise[at] / designs.EFFECT:.1f}) | {errors[:, at].std():.3f} | "
            f"{se[:, at].mean():.3f} | {100 * coverage[at]:.1f} | {(~usable).sum()} |"
        )
    assert usable.mean() >= 0.99
    return bias, noise, coverage


def rates_taken_as_known(arguments, fit):
    matrix = fit.details["error_rates"].probability.to_numpy().reshape(2, 2)
    return js.fit(**arguments | {"error": js.Misclassified("x", matrix=matrix)})


@pytest.mark.slow
@pytest.mark.parametrize("design", ALL)
def test_bias_and_coverage(design):
    bias, noise, coverage = run(design, 1000)
    assert abs(bias[0]) < max(2 * noise[0], 0.03 * designs.EFFECT)
    assert 0.93 <= coverage[0] <= 0.97


@pytest.mark.slow
def test_sums_near_zero_keep_their_coverage_but_not_the_limit_on_bias():
    """The manual names this as a case in which the corrected score fails."""
    bias, noise, coverage = run(designs.sums_near_zero, 1000)
    assert bias[0] > 2 * noise[0]
    assert 0.93 <= coverage[0] <= 0.97


@pytest.mark.slow
def test_a_small_validation_study_needs_the_term_for_estimated_rates():
    _, _, coverage = run(designs.small_external_validation, 1000, rates_taken_as_known)
    assert 0.93 <= coverage[0] <= 0.97
    assert coverage[1] < 0.9


@pytest.mark.parametrize("design", QUICK)
def test_bias_and_coverage_quickly(design):
    bias, noise, coverage = run(design, 60, lambda _, fit: fit.naive)
    assert abs(bias[0]) < 3.5 * noise[0]
    assert coverage[0] >= 0.85
    assert bias[1] < -0.2 * designs.EFFECT
