"""Rates that are modelled on the outcome and the covariates."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import orth
from scipy.optimize import minimize, root
from scipy.special import expit, logit

import jaxsurv as js
from tests.studies import designs_misclassified as designs

slow = pytest.mark.slow
DIFFERENTIAL = js.Misclassified("w", truth="true", differential=True)


def simulate(design, n=4000, rates=designs.recall_bias, **options):
    data, error = design(np.random.default_rng(0), n, rates=rates, **options)
    return data, dataclasses.replace(error, differential=True)


def fit(data, error=DIFFERENTIAL, formula=designs.FORMULA, **options):
    return js.fit(formula, data, error=error, **options)


def whitened(*columns):
    centred = np.column_stack(columns) - np.mean(columns, axis=1)
    return orth(centred, 1e-8) * np.sqrt(len(centred))


def with_constant(*blocks):
    return np.column_stack([np.ones(len(blocks[0])), *blocks])


def penalised(log_likelihood, centre):
    def loss(params):
        return np.sum((params - centre) ** 2) / (2 * 2.5**2) - log_likelihood(params).sum()

    return minimize(loss, centre, jac="3-point", options={"gtol": 1e-6}).x


def mixture(features, if_one, if_zero):
    """The chance of a one by logistic regression, given the evidence for a one and for a zero."""

    def log_likelihood(params):
        return np.log(expit(features @ params) * if_one + expit(-features @ params) * if_zero)

    centre = np.zeros(features.shape[1])
    centre[0] = logit(np.mean(if_one / (if_one + if_zero)))
    return expit(features @ penalised(log_likelihood, centre))


def chance_of_reading(features, recorded, rows):
    """For everyone, by logistic regression in some `rows`."""

    def chances(params):
        return expit((2 * recorded - 1) * (features @ params))

    centre = np.zeros(features.shape[1])
    centre[0] = logit(recorded[rows].mean())
    return chances(penalised(lambda params: np.log(chances(params)[rows]), centre))


def dense(data):
    """The augmented estimator, written out for one binary column, and its weights."""
    time, event, w, z, true = data[["time", "event", "w", "z", "true"]].to_numpy().T
    at_risk, is_validated = time >= time[event == 1, None], ~np.isnan(true)
    exposure = at_risk.T @ (1 / at_risk.sum(axis=1))
    outcome = event, exposure, event * exposure
    features = with_constant(whitened(z), whitened(*outcome))
    evidence = [chance_of_reading(features, w, true == level) for level in (1, 0)]
    features = with_constant(whitened(z, *outcome, exposure * z))
    prior = mixture(features, evidence[0] * (true != 0), evidence[1] * (true != 1))
    exposed = prior * evidence[0] / (prior * evidence[0] + (1 - prior) * evidence[1])
    features = with_constant(whitened(z, *outcome, w, w * event))
    chance = mixture(features, 1.0 * is_validated, 1.0 * ~is_validated)
    exposed += np.where(is_validated, (true - exposed) / chance, 0)

    def score(coef):
        high, low = exposed * np.exp(coef[0] + coef[1] * z), (1 - exposed) * np.exp(coef[1] * z)
        means = at_risk @ np.c_[high, z * (high + low)] / (at_risk @ (high + low))[:, None]
        return (np.c_[exposed, z][event == 1] - means).sum(axis=0)

    return root(score, np.zeros(2)).x, exposed


def test_the_default_moves_to_the_augmented_estimator():
    data, _ = simulate(designs.validated, chance=designs.mostly_cases)
    found = fit(data, js.Misclassified("w", truth="true"))
    assert "chose method='corrected-score' with differential=True" in found.summary()
    coef, exposed = dense(data)
    assert_allclose(found.coef, coef, atol=1e-6)
    rates = found.summary().partition("as modelled")[2].split("\n")
    sensitivities = next(line for line in rates if "true 1" in line).split()[-2:]
    means = [np.average(data.w, weights=exposed * (data.event == value)) for value in (1, 0)]
    assert_allclose(np.array(sensitivities, float), means, atol=1e-4)


@slow
def test_with_everyone_validated_it_is_coxs_fit_to_the_truth():
    data, _ = simulate(designs.validated, chance=lambda data: 1.0)
    found, true = fit(data), js.fit("Surv(time, event) ~ true + z", data, variance="robust")
    assert_allclose([found.coef, found.se], [true.coef, true.se], atol=2e-4)


@slow
def test_without_error_it_is_the_naive_fit():
    data, _ = simulate(designs.validated, rates=lambda data: (1.0, 1.0))
    with pytest.warns(js.FitWarning, match="estimated as zero"):
        found = fit(data)
    assert_allclose(found.coef, found.naive.coef, atol=1e-3)


@slow
@pytest.mark.parametrize("design", [designs.validated, designs.replicated, designs.external])
def test_the_estimate_is_near_the_truth_and_its_influences_are_its_slopes(design):
    data, error = simulate(design)
    found = fit(data, error, ties="breslow")
    assert (abs(found.coef - [designs.EFFECT, 0.3]) < 2.5 * found.se).all()
    rows = np.flatnonzero(data.event)[:40]
    step = np.where(np.isin(data.index, rows), 0.05, 0)
    more, less = (
        fit(data.assign(share=1 + sign * step), error, weights="share", ties="breslow").coef
        for sign in (1, -1)
    )
    slopes = found.residuals("dfbeta").iloc[rows].sum()
    assert_allclose((more - less) / 0.1, slopes, atol=0.02 * found.se["w"])


@slow
def test_validation_by_recorded_level_and_covariate_together():
    def chance(data):
        return expit(-2 + 1.5 * data.w + 0.7 * data.z)

    data, _ = simulate(designs.validated, chance=chance)
    with pytest.raises(js.DataError, match="or give differential=True"):
        fit(data, js.Misclassified("w", truth="true"))
    # The transcription fits the rates to the validated rows alone, which the residuals make up for.
    found = fit(data)
    assert (abs(found.coef - dense(data)[0]) < 0.1 * found.se).all()


@slow
def test_beside_stated_rates_with_a_bias_analysis_and_a_saved_fit(tmp_path):
    data, error = simulate(designs.validated)
    random = np.random.default_rng(1)
    data["v"] = designs.read(random, data.assign(true=1 * (data.z > 0)), designs.constant)

    def with_sensitivity(value):
        errors = [error, js.Misclassified("v", sensitivity=value, specificity=0.9)]
        return fit(data, errors, "Surv(time, event) ~ w + v")

    found = with_sensitivity(0.8)
    assert abs(found.coef["w"] - designs.EFFECT) < 2.5 * found.se["w"]
    grid = found.bias_grid(sensitivity=[0.85]).table
    assert_allclose(grid.coef, with_sensitivity(0.85).coef, atol=1e-6)
    found.save(tmp_path / "fit.jaxsurv")
    new = pd.DataFrame({"w": [0, 1], "v": [1, 0]})
    loaded = js.load(tmp_path / "fit.jaxsurv")
    assert_allclose(loaded.predict(new, [0.1]).survival, found.predict(new, [0.1]).survival)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sensitivity": 0.8, "specificity": 0.9}, "name the event's column in by"),
        ({"truth": "true", "validation": "a.csv", "sampling": "observed"}, "sampled at random"),
        ({"truth": "true", "differential": "yes"}, "True or False"),
    ],
)
def test_descriptions_that_are_refused(arguments, message):
    with pytest.raises(js.DataError, match=message):
        js.Misclassified("w", **{"differential": True} | arguments)


def test_data_and_methods_that_are_refused():
    data, error = simulate(designs.validated)
    with pytest.raises(js.DataError, match="the method that works is 'corrected-score'"):
        fit(data, method="likelihood")
    with pytest.raises(js.DataError, match="No row with an event was validated"):
        fit(data.assign(true=data.true.where(data.event == 0)))
    bare = dataclasses.replace(error, validation=data[["w", "true"]].dropna())
    with pytest.raises(js.DataError, match="neither the event nor another column"):
        fit(data, bare)
