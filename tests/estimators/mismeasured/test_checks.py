"""The checks of a mismeasured covariate, and where they take the default."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv as js
from tests.studies import designs_mismeasured as designs
from tests.studies.designs_mismeasured import DESIGNS, LINEAR

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
slow = pytest.mark.slow

N = 4000
NORMAL = "the true 'w' is normal, given the other covariates"
PREDICTS = "the flexible model of 'w' predicts its further readings"
GROWTH = "the error of 'w' has one size at all true values"


def simulate(name, size=N):
    return DESIGNS[name].simulate(np.random.default_rng(0), size)


def fit(name, method=None, size=N):
    data, error = simulate(name, size)
    return js.fit(DESIGNS[name].formula, data, error=error, method=method)


def failed(fitted):
    return set(fitted.checks.assumption[fitted.checks.status == "failed"])


@pytest.mark.parametrize("name", [name for name in DESIGNS if DESIGNS[name].kind == "sound"])
def test_in_sound_data_the_usual_method_stands(name):
    default = fit(name)
    assert set(default.checks.status) == {"passed"}
    assert default.coef.equals(fit(name, "calibration").coef)
    assert not default.warnings


@pytest.mark.parametrize(
    ("name", "assumption"),
    [
        ("log-normal truth", NORMAL),
        ("zeros, proportional error", GROWTH),
        ("common events", "events are rare"),
        ("error's size by a covariate", "the error of 'w' has one size at all values of the other"),
        ("cases overstate, validated", "the error of 'w' has one mean, whatever the outcome"),
        ("outside study with less error", "the error of 'w' is as large in the cohort as in the"),
        ("skewed truth on the age scale", "events are rare, also before entry"),
        ("normal truth, quadratic term", "the risk at the expected terms is proportional to the"),
    ],
)
def test_a_named_method_is_used_with_a_warning(name, assumption):
    named = fit(name, "calibration", 16_000)
    assert named.method == "calibration"
    assert any(each.startswith(assumption) for each in failed(named))
    assert any(f"assumes that {assumption}" in message for message in named.warnings)


def test_the_test_of_shape_is_jarque_and_beras():
    data, _ = simulate("log-normal truth")
    row = fit("log-normal truth", "calibration").checks.set_index("assumption").loc[NORMAL]
    residuals = data.w - np.polyval(np.polyfit(data.z, data.w, 1), data.z)
    assert_allclose(row.statistic, stats.jarque_bera(residuals).statistic, rtol=1e-8)


def test_the_default_leaves_calibration_for_a_skewed_covariate():
    default = fit("log-normal truth")
    assert default.coef.equals(fit("log-normal truth", "corrected-score").coef)
    first = default.checks.iloc[0]
    assert (first.assumption, first.method, first.status) == (NORMAL, "calibration", "allowed for")
    assert "The checks chose method='corrected-score'" in default.summary()
    assert not default.warnings


@slow
@pytest.mark.parametrize(
    ("name", "choice"),
    [
        ("skewed truth, no curvature", "method='likelihood' with flexible=True"),
        ("zeros, proportional error", "relative=True"),
        ("common events, assigned dose", "method='likelihood'"),
        ("normal truth, quadratic term", "method='likelihood'"),
        ("error's size by a covariate", "heteroscedastic=True"),
        ("cases overstate, validated", "differential=True"),
    ],
)
def test_the_default_moves_to_a_model_that_holds(name, choice):
    default, design = fit(name, size=20_000), DESIGNS[name]
    assert any(choice in note for note in default.notes)
    assert abs(default.coef[design.term] - design.truth) < 3 * default.se[design.term]


@slow
@pytest.mark.parametrize(
    "name", ["log-normal truth", "common events", "cases overstate, validated"]
)
def test_the_likely_effect_is_near_the_bias(name):
    named = fit(name, "calibration", 100_000)
    effects = named.checks.effect[(named.checks.term == "w") & (named.checks.status == "failed")]
    assert 0.5 < effects.sum() / (named.coef["w"] - DESIGNS[name].truth) < 2


@slow
def test_if_no_method_is_free_of_every_fault_the_default_mends_the_gravest():
    """Sixty strata rule out the likelihood, and the square rules out the corrected score."""
    data, error = designs.cohort(np.random.default_rng(0), N, truth=designs.log_normal, events=0.4)
    formula = designs.QUADRATIC + " + strata(site)"
    data["site"] = np.arange(N) % 60
    named = js.fit(formula, data, error=error, method="calibration")
    assert {NORMAL, "events are rare"} <= failed(named)
    default = js.fit(formula, data, error=error)
    assert "method='induced' with flexible=True" in default.summary()
    assert abs(default.coef.iloc[1]) < 2 * default.se.iloc[1] < named.coef.iloc[1]
    assert not any("corrected-score" in message for message in named.warnings)


@slow
def test_a_flexible_model_that_mispredicts_the_replicates_warns():
    """Its error is taken to have one size."""
    name = "skewed by a covariate, growing error"
    data, error = simulate(name, 20_000)
    fitted = js.fit(LINEAR, data, error=replace(error, flexible=True), method="likelihood")
    row = fitted.checks.set_index("assumption").loc[PREDICTS]
    assert (row.status, row.term) == ("failed", "w")
    assert 0.5 < row.effect / (fitted.coef["w"] - DESIGNS[name].truth) < 2


def skewed(random, x, z, event):
    return x + random.gamma(0.5, 1.2, len(x))


@slow
def test_outlying_readings_have_a_remedy():
    checks = fit("skewed truth, outlying readings", "corrected-score", 16_000).checks
    row = checks.set_index("assumption").loc["the error of 'w' is normal"]
    assert row.status == "failed"
    assert "heteroscedastic=True" in row.remedy


@slow
def test_a_model_of_outliers_still_warns_of_a_skewed_error():
    options = {"read": skewed, "source": "truth", "slope": 0.7, "heteroscedastic": True}
    data, error = designs.cohort(np.random.default_rng(0), 2000, events=0.5, **options)
    assert "the error of 'w' is symmetric" in failed(
        js.fit(LINEAR, data, error=error, method="likelihood")
    )


@pytest.mark.parametrize("source", ["replicates", pytest.param("truth", marks=slow)])
def test_a_flexible_model_that_holds_predicts_the_further_readings(source):
    options = {"truth": designs.gamma, "source": source, "flexible": True}
    data, error = designs.cohort(np.random.default_rng(0), 1000, **options)
    checks = js.fit(LINEAR, data, error=error, method="induced").checks.set_index("assumption")
    assert checks.status[PREDICTS] == "passed"


def test_a_huge_cohort_does_not_object_to_a_fault_that_does_not_matter():
    read = partial(designs.additive, sd=0.03)
    data, error = designs.cohort(np.random.default_rng(0), 16_000, truth=designs.gamma, read=read)
    row = js.fit(LINEAR, data, error=error).checks.set_index("assumption").loc[NORMAL]
    assert row.p_value < 1e-100
    assert row.status == "passed"


def test_what_cannot_be_tested_is_named():
    assert (
        "cannot test that the error of 'w' is normal" in fit("normal truth, stated error").notes[-1]
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.assign(w=1e6 + 1e3 * data.w, w2=1e6 + 1e3 * data.w2),
        lambda data: data.assign(w=-data.w, w2=-data.w2, z=50 * data.z),
        lambda data: data.sample(frac=1, random_state=0),
    ],
)
def test_units_and_the_order_of_rows_do_not_matter(change):
    data, error = simulate("log-normal truth")
    one, other = (js.fit(LINEAR, table, error=error).checks for table in (data, change(data)))
    assert one.status.equals(other.status)
    assert_allclose(one.statistic, other.statistic, rtol=1e-5)
