"""The checks of an imperfect test: their scores, what they find, and what the default then does."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import jaxsurv as js
from jaxsurv._estimators.visit_likelihood import scores as scores_module
from jaxsurv._estimators.visit_likelihood.score_tests import Directions, ScoreTests, Units
from jaxsurv._estimators.visit_likelihood.scores import SENSITIVITY, SPECIFICITY, Scores
from tests.estimators.visits.cohorts import FORMULA, by_lag, simulate
from tests.estimators.visits.enumeration import (
    Enumeration,
    constant,
    estimates,
    score_and_covariance,
    slopes,
)
from tests.studies.designs_visits import DESIGNS, EFFECT, by_risk, cohort

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
KINDS = [SENSITIVITY, SPECIFICITY]
TEST = js.ImperfectTest(0.8, 0.95, negative_predictive=0.9)
ZERO = constant(0)
STATED = js.ImperfectTest(0.8, 0.98)


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.FitWarning)
        return js.fit(*arguments, **options)


def large(**settings):
    return cohort(np.random.default_rng(0), 16_000, **settings)


def assert_unbiased(fit):
    assert (np.abs(fit.coef - [EFFECT, 0.3]) < 3 * fit.se).all()


def chosen(fit):
    return next((note for note in fit.notes if note.startswith("The checks chose")), "")


@pytest.fixture(scope="module")
def data():
    return simulate(1, ill_at_entry=0.1, stop=False)


@pytest.mark.parametrize("changing", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_scores_are_slopes_of_the_enumerated_likelihood(changing):
    lags = by_lag(0.6, 0.7, 0.9)
    data = simulate(2, 60, sensitivity=lags, ill_at_entry=0.1, stop=False, changing=changing)
    data["truth"] = data["ill"].where(data.index % 9 == 0)
    rates = {"sensitivity_by_lag": [0.6, 0.7, 0.9], "specificity": 0.95, "truth": "truth"}
    test = js.ImperfectTest(negative_predictive=0.9, **rates)
    fit = quietly(FORMULA, data, error=test, method="likelihood")
    scores, point = Scores(fit._estimation.checkers[0].args[1]), estimates(fit)

    def moved(missing=ZERO, false=ZERO, ill=ZERO):
        """With these added to the log odds of the errors, and of illness at entry."""
        return Enumeration(
            data,
            4,
            lambda row, lag: expit(logit(lags(row, lag)) - missing(row, lag)),
            lambda row: expit(logit(0.95) - false(row)),
            lambda row: expit(logit(0.9) - ill(row)),
        )

    def assert_score(found, by):
        expected = slopes(lambda size: by(size[0]).at(point), np.zeros(1))[:, 0]
        assert_allclose(found, expected, atol=1e-7)

    levels = scores.rate_levels([(SENSITIVITY, 1), (SENSITIVITY, 2), (SPECIFICITY, 3)]).scores
    assert_score(levels[0], lambda size: moved(lambda row, lag: size * (lag == 1)))
    assert_score(levels[1], lambda size: moved(lambda row, lag: size * (lag >= 2)))
    assert_score(levels[2], lambda size: moved(false=constant(size)))
    assert_score(scores.entry_level().scores[0], lambda size: moved(ill=constant(size)))

    first = data.groupby("id")["z"].first()
    z = first - first.mean()
    by_entry = scores.entry_by_covariates().scores[1]
    assert_score(by_entry, lambda size: moved(ill=lambda row: size * z[row.id]))
    by_z = scores.rates_by_covariates(KINDS).scores[[1, 3]]
    assert_score(by_z[0], lambda size: moved(lambda row, lag: size * (row.z - first.mean())))
    assert_score(by_z[1], lambda size: moved(false=lambda row: size * (row.z - first.mean())))

    def stronger_at_first(size):
        reference = moved()
        reference.design[:, 0, 1] += size * z.to_numpy() / point[1]
        return reference

    assert_score(scores.first_visit_by_covariates().scores[1], stronger_at_first)

    # Half of the subjects err more often and half less, by as much on the scale of the rates.
    def uneven(size):
        return moved(false=constant(logit(0.05 + size * 0.05 * 0.95) - logit(0.05)))

    mixed = sum(np.exp(uneven(size).at(point) - moved().at(point)) for size in (-0.01, 0.01)) / 2
    assert_allclose(scores.persistence([SPECIFICITY]).scores[0], (mixed - 1) / 1e-4, atol=1e-5)


def test_a_score_test_and_its_bias_are_those_of_a_linear_regression():
    random = np.random.default_rng(0)
    x, noise, other = random.standard_normal((3, 200_000))
    stratum = np.arange(len(x)) % 2
    omitted = x + other
    y = stratum + x + 0.05 * omitted + noise
    design = np.column_stack([x, stratum, 1 - stratum, omitted])
    short, long = (np.linalg.lstsq(part, y) for part in (design[:, :3], design))
    residuals = y - design[:, :3] @ short[0]
    ones = np.ones(len(x))
    outside = np.zeros((0, len(x)))
    tests = ScoreTests(
        Units(ones, ones, None), residuals[None], stratum, (x * residuals)[None], outside
    )
    directions = Directions((omitted * residuals)[None], np.zeros((1, 1)))
    result = tests.test(directions)
    # The outer product differs from the information by about 1% in so many rows.
    assert result.statistic == pytest.approx((short[1] - long[1])[0], rel=0.04)
    assert result.bias[0] == pytest.approx(short[0][0] - long[0][0], rel=0.04)
    assert tests.test(directions) is None


def test_a_sound_cohort_passes_and_keeps_its_numbers(data):
    fit = js.fit(FORMULA, data, error=TEST)
    assert fit.checks["status"].tolist() == ["passed"] * 4
    assert fit.coef.equals(js.fit(FORMULA, data, error=TEST, method="likelihood").coef)
    shuffled = js.fit(FORMULA, data.sample(frac=1, random_state=0), error=TEST)
    pd.testing.assert_frame_equal(shuffled.checks, fit.checks)
    assert js.fit(FORMULA, data, error=TEST, method="naive").checks.empty


def test_what_cannot_be_tested_is_named():
    fit = js.fit(FORMULA, simulate(1, ill_at_entry=0.1), error=TEST)
    assert fit.checks["assumption"].tolist() == [
        "illness at entry does not depend on the covariates"
    ]
    for part in ("err independently", "errors do not depend", "share who", "specificity are as"):
        assert part in fit.notes[-1]


def test_counts_are_repeated_subjects_and_other_weights_have_no_scale(data):
    data = data.assign(w=1 + data["id"] % 5 // 4, family=data["id"])
    copies = pd.concat([data, data[data["w"] == 2].eval("id = id + 1000")])
    counted = js.fit(FORMULA, data, error=TEST, weights="w").checks
    pd.testing.assert_frame_equal(counted, js.fit(FORMULA, copies, error=TEST).checks)
    small, big = (
        js.fit(FORMULA, data.assign(w=data["w"] * scale), error=TEST, weights="w", **rest).checks
        for scale, rest in ((0.1, {}), (70.1, {"cluster": "family"}))
    )
    pd.testing.assert_frame_equal(small, big)


@pytest.mark.slow
def test_entry_by_risk_factors_moves_the_default_and_a_named_method_warns():
    data, test = large(ill=by_risk), js.ImperfectTest(0.8, 0.98, negative_predictive=0.95)
    fit = js.fit(FORMULA, data, error=test)
    assert "entry_covariates=True" in chosen(fit)
    assert_unbiased(fit)
    with pytest.warns(js.FitWarning, match="too far from zero. Give entry_covariates=True"):
        named = js.fit(FORMULA, data, error=test, method="likelihood")
    (row,) = named.checks.itertuples()
    # One Newton step falls short of so large a fault.
    assert 0.5 < row.effect / (named.coef - fit.coef)[row.term] < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "test", "words"),
    [
        ({"ill": lambda x, z: 0.08}, STATED, "nobody was ill at entry.*too near zero"),
        ({}, js.ImperfectTest(0.8, 0.98, negative_predictive=0.95), "share who.*suggest fewer"),
        (
            {},
            js.ImperfectTest(0.8, 0.96),
            "higher specificity.*too (?:high|far from zero)",
        ),
        (
            {"stop": False, "specificity": lambda x, z: expit(logit(0.98) - 0.5 * z)},
            js.ImperfectTest(0.8, 0.9775),
            "false positives rise with 'z'",
        ),
    ],
)
def test_faults_that_no_model_mends_get_a_warning(settings, test, words):
    fit = quietly(FORMULA, large(**settings), error=test, method="likelihood")
    assert pd.Series(fit.warnings, dtype=str).str.contains(words).any()


def test_the_default_moves_to_the_model_of_entry():
    data = simulate(1, ill_at_entry=0.25)
    data = data[(data["x"] == 1) | ~data["id"].isin(data.query("visit == 1 and ill")["id"])]
    test = js.ImperfectTest(0.8, 0.95, negative_predictive=0.85)
    fit = quietly(FORMULA, data, error=test)
    assert fit.checks["status"][0] == "allowed for"
    moved = dataclasses.replace(test, entry_covariates=True)
    assert fit.coef.equals(quietly(FORMULA, data, error=moved).coef)


def test_an_outside_study_disagrees_only_beyond_its_own_error():
    data = simulate(3, stop=False, specificity=0.9)

    def first_check(se):
        test = js.ImperfectTest(js.Estimate(0.8, se=0.02), js.Estimate(0.95, se=se))
        return quietly(FORMULA, data, error=test, method="likelihood").checks.iloc[0]

    precise, vague = first_check(0.002), first_check(0.03)
    assert "outside study" in precise["assumption"]
    assert precise["p_value"] < 0.01 < vague["p_value"]


@pytest.mark.slow
@pytest.mark.parametrize("specificity", [0.995, 1.0])
def test_rates_that_later_results_contradict_are_estimated_with_a_warning(specificity):
    data = large(stop=False, specificity=lambda x, z: 0.95)
    with pytest.warns(js.FitWarning, match="estimated from the results alone"):
        fit = js.fit(FORMULA, data, error=js.ImperfectTest(0.8, specificity))
    assert "suggest a lower" in chosen(fit)
    assert_unbiased(fit)


@pytest.mark.slow
def test_rates_that_the_truth_contradicts_are_estimated_from_it():
    data = large(validated=0.2, specificity=lambda x, z: 0.95)
    fit = js.fit(FORMULA, data, error=js.ImperfectTest(0.8, 0.98, truth="truth"))
    assert_allclose(fit.coef, js.fit(FORMULA, data, error=js.ImperfectTest(truth="truth")).coef)
    assert_unbiased(fit)


@pytest.mark.slow
def test_rates_that_differ_by_a_category_are_estimated_for_each():
    data = large(validated=0.25, specificity=lambda x, z: 0.985 - 0.025 * x)
    fit = js.fit(FORMULA, data, error=js.ImperfectTest(truth="truth"))
    assert "by=('x',)" in chosen(fit)
    assert_unbiased(fit)


@pytest.mark.slow
def test_cross_reactions_get_a_warning():
    data, test = DESIGNS["false positives that persist"].simulate(np.random.default_rng(0), 60_000)
    fit = quietly(FORMULA, data, error=test)
    assert any("recur in the same subjects more often" in text for text in fit.warnings)


@pytest.mark.slow
def test_a_sample_of_a_large_cohort_finds_the_same_bias(monkeypatch):
    data = large(ill=lambda x, z: 0.08)
    whole = quietly(FORMULA, data, error=STATED).checks.iloc[0]
    monkeypatch.setattr(scores_module, "_SUBJECTS", 10_000)
    part = quietly(FORMULA, data, error=STATED).checks.iloc[0]
    assert part["statistic"] < whole["statistic"]
    assert part["effect"] == pytest.approx(whole["effect"], rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "rows", "options"),
    [
        (FORMULA, "visit == 1", {}),
        (FORMULA, "id < 15", {}),
        (FORMULA, "id >= 0", {"cluster": "site"}),
        (f"{FORMULA} + strata(id % 40)", "id >= 0", {}),
        ("Visits(id, visit, result) ~ z + x:C(visit)", "id >= 0", {}),
        ("Visits(id, visit, result) ~ x", "id >= 0", {"relative_risk": "linear"}),
    ],
)
def test_sparse_and_saturated_models_raise_no_objection(data, formula, rows, options):
    fit = quietly(formula, data.query(rows), error=TEST, **options)
    assert fit.converged
    assert fit.checks["p_value"].between(0, 1).all()
    assert np.isfinite(fit.checks["effect"].astype(float)).all()
    assert (fit.checks["status"] == "passed").all()


@pytest.mark.slow
def test_latent_class_rates_maximise_the_enumerated_likelihood():
    data = simulate(4, 200, stop=False)
    with pytest.warns(js.FitWarning, match="results alone"):
        fit = js.fit(FORMULA, data, error=js.ImperfectTest(latent_class=True))
    built = {}

    def logs(params):
        if (key := tuple(params[6:])) not in built:
            built[key] = Enumeration(data, 4, *map(constant, key))
        return built[key].at(params[:6])

    rates = fit.details["rates"]
    score, covariance = score_and_covariance(logs, np.append(estimates(fit), rates["value"]))
    assert_allclose(covariance @ score, 0, atol=1e-6)
    assert_allclose([*fit.se, *rates["se"]], np.sqrt(np.diag(covariance))[[0, 1, 6, 7]], rtol=1e-4)


def test_latent_class_needs_a_rate_to_estimate_and_tests_after_a_positive():
    with pytest.raises(js.DataError, match="latent_class has no effect"):
        js.ImperfectTest(0.8, 0.95, latent_class=True)
    with pytest.raises(js.DataError, match="no test comes with or after a positive"):
        js.fit(FORMULA, simulate(1), error=js.ImperfectTest(0.8, latent_class=True))
