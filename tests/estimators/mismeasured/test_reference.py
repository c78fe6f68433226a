"""References, predictors, published figures and substudies chosen by outcome, done by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxsurv as js
from tests import dense
from tests.studies.designs_validation import DESIGNS, diet, misread_mostly_cases

RANDOM = np.random.default_rng(6)
WHOLE = diet(RANDOM, 1000, rate=0.1)
CHOSEN = WHOLE.index < 300
OUTSIDE = diet(RANDOM, 300)
FORMULA, READING = "Surv(time, event) ~ q + z", "Surv(time, event) ~ w + z"


def measured(is_chosen):
    return WHOLE.assign(**{name: WHOLE[name].where(is_chosen) for name in ("x", "r1", "r2", "w2")})


DATA = measured(CHOSEN)


def calibrated(data=DATA, formula=FORMULA, **arguments):
    error = js.Mismeasured(formula.split()[3], **arguments)
    return js.fit(formula, data, error=error, method="calibration")


def predicted(study, response, columns, weights=1.0):
    root = np.sqrt(weights * np.ones(len(study)))
    there, here = (table[columns].assign(one=1).to_numpy(float) for table in (study, WHOLE))
    return here @ np.linalg.lstsq(root[:, None] * there, root * study[response].mean(axis=1))[0]


@pytest.mark.parametrize(
    ("arguments", "study", "columns"),
    [
        ({"reference": ["r1"]}, DATA[CHOSEN], ["q", "z"]),
        ({"reference": ["r1", "r2"]}, DATA[CHOSEN], ["q", "z"]),
        (
            {"reference": ["r1"], "predictors": ["helper", "c"]},
            DATA[CHOSEN],
            ["q", "z", "helper", "c"],
        ),
        ({"reference": ["r1"], "validation": OUTSIDE}, OUTSIDE, ["q", "z"]),
    ],
)
def test_it_is_cox_on_the_regression_of_the_reference(arguments, study, columns):
    fit = calibrated(**arguments)
    by_hand = js.fit(FORMULA, WHOLE.assign(q=predicted(study, arguments["reference"], columns)))
    assert_allclose(fit.coef, by_hand.coef, rtol=1e-7)
    assert fit.se["q"] > by_hand.se["q"]
    assert "errors of 'q' and of its reference are unrelated" in fit.notes[-1]


@pytest.mark.filterwarnings("ignore:.*assumes that events are rare")
def test_the_standard_errors_are_those_of_the_stacked_equations():
    rows = 300
    time, event = WHOLE.time.to_numpy()[:rows], WHOLE.event.to_numpy()[:rows]
    is_chosen = np.arange(rows) < 150

    def coef(weights):
        q = predicted(WHOLE[:rows], ["r1"], ["q"], weights * is_chosen)[:rows, None, None]
        return dense.solve_corrected_score(q, np.ones((rows, 1)), time, event, None, weights)[0]

    fit = calibrated(measured(WHOLE.index < 150)[:rows], "Surv(time, event) ~ q", reference="r1")
    assert fit.se.item() == pytest.approx(np.linalg.norm(dense.slopes(coef, np.ones(rows))), 1e-5)


def test_several_columns_and_strata_are_one_multivariate_regression():
    data = DATA.assign(h=WHOLE.helper + WHOLE.w - WHOLE.x, h1=WHOLE.helper.where(CHOSEN))
    formula = "Surv(time, event) ~ q + h + strata(c)"
    error = js.Mismeasured(["q", "h"], reference=["r1", "h1"])
    fit = js.fit(formula, data, error=error, method="calibration")
    columns = data[["q", "h", "c"]].assign(one=1).to_numpy(float)
    values = columns @ np.linalg.lstsq(columns[CHOSEN], data[["r1", "h1"]][CHOSEN])[0]
    by_hand = js.fit(formula, data.assign(q=values[:, 0], h=values[:, 1]))
    assert_allclose(fit.coef, by_hand.coef, rtol=1e-7)


def test_two_references_give_the_error_by_the_method_of_moments():
    """As an instrument: the recorded value rises by cov(q, r) / cov(r1, r2) with the truth."""
    large = diet(np.random.default_rng(7), 1000, rate=0.1)
    fit = calibrated(large, "Surv(time, event) ~ q", reference=["r1", "r2"])
    cov = large[["q", "r1", "r2"]].cov().to_numpy()
    reliability = cov[0, 1:].mean() ** 2 / (cov[1, 2] * cov[0, 0])
    assert fit.details["measurement_error"].reliability.item() == pytest.approx(reliability, 0.005)


@pytest.mark.parametrize(
    "arguments",
    [
        {"reference": "x"},
        {"reference": ["x", "same"]},
        {"reliability": 1},
        {"calibration_slope": 1},
    ],
)
def test_without_error_it_is_cox(arguments):
    data = DATA.assign(q=WHOLE.x, same=DATA.x)
    fit = calibrated(data, **arguments)
    assert_allclose(fit.coef, fit.naive.coef, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:Noise cannot give a calibration slope of 1.3")
def test_a_published_figure_is_converted():
    naive = js.fit(READING, WHOLE)
    for name, figure in (
        ("reliability", 0.6),
        ("calibration_slope", 0.6),
        ("calibration_slope", 1.3),
    ):
        fit = calibrated(WHOLE, READING, **{name: figure}, adjusted=True)
        assert fit.coef["w"] == pytest.approx(naive.coef["w"] / figure)
    marginal = calibrated(WHOLE, READING, reliability=0.6)
    adjusted = 1 - 0.4 / (1 - WHOLE.w.corr(WHOLE.z) ** 2)
    assert marginal.coef["w"] == pytest.approx(naive.coef["w"] / adjusted)
    assert marginal.details["measurement_error"].reliability.item() == pytest.approx(adjusted)


def test_the_error_of_a_published_figure_enters_by_the_delta_method():
    known = calibrated(WHOLE, READING, reliability=0.6, adjusted=True)
    fit = calibrated(WHOLE, READING, reliability=js.Estimate(0.6, se=0.05), adjusted=True)
    slope = -known.coef["w"] / 0.6
    assert fit.se["w"] ** 2 == pytest.approx(known.se["w"] ** 2 + (0.05 * slope) ** 2)
    assert known.error_gradient.loc["w", "reliability"] == pytest.approx(slope)


def test_predictors_are_covariates_of_the_calibration_alone():
    fit = calibrated(WHOLE, READING, sd=0.7, predictors="helper")
    mean = predicted(WHOLE, ["w"], ["z", "helper"])
    share = 1 - 0.7**2 / (WHOLE.w - mean).var()
    by_hand = js.fit(READING, WHOLE.assign(w=mean + share * (WHOLE.w - mean)))
    assert_allclose(fit.coef, by_hand.coef, rtol=1e-7)


def test_an_outside_table_that_lacks_a_covariate_is_converted_and_warns():
    outside = OUTSIDE.drop(columns="z")
    with pytest.warns(js.FitWarning, match="validation data lack 'z'"):
        fit = calibrated(WHOLE, READING, reference="r1", validation=outside)
    slope = np.polyfit(outside.w, outside.r1, 1)[0]
    assert_allclose(fit.coef, calibrated(WHOLE, READING, calibration_slope=slope).coef, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:.*assumes that events are rare")
def test_an_outside_study_of_other_true_values_needs_two_references():
    random = np.random.default_rng(12)
    cohort, outside = diet(random, 4000), diet(random, 4000)
    narrow = outside[(outside.x - 0.5 * outside.z).abs() < 1]
    with pytest.warns(js.FitWarning, match="varies as much in the cohort as in the validation"):
        calibrated(cohort, READING, reference="r1", validation=narrow)
    fit = calibrated(cohort, READING, reference=["r1", "r2"], validation=narrow)
    assert fit.details["measurement_error"].sd.item() == pytest.approx(0.7, rel=0.15)


def test_a_substudy_chosen_by_outcome():
    is_chosen = WHOLE.event | (WHOLE.index < 200)
    data, study = measured(is_chosen), WHOLE[is_chosen]
    weights = np.where(study.event, 1, (~WHOLE.event).sum() / (~study.event).sum())
    fit = calibrated(data, reference="r1")
    by_hand = js.fit(FORMULA, WHOLE.assign(q=predicted(study, ["r1"], ["q", "z"], weights)))
    assert_allclose(fit.coef, by_hand.coef, rtol=1e-7)
    assert any("they are weighted" in note for note in fit.notes)
    at_random = js.fit(FORMULA, WHOLE.assign(q=predicted(study, ["r1"], ["q", "z"])))
    assert_allclose(calibrated(data, reference="r1", sampling="random").coef, at_random.coef)

    # Replicates then give the error's size, and every row is calibrated from its first reading.
    sd = np.sqrt(np.mean((study.w - study.w2) ** 2) / 2)
    stated = calibrated(WHOLE, READING, sd=sd)
    assert_allclose(calibrated(data, READING, replicates="w2").coef, stated.coef)
    with pytest.warns(js.FitWarning, match="with none of one kind"):
        calibrated(measured(WHOLE.event), reference="r1")


@pytest.mark.slow
@pytest.mark.parametrize(
    "source", [{"truth": "x"}, {"replicates": "w2"}, {"reference": ["r1", "r2"]}]
)
def test_a_flexible_calibration_allows_for_a_substudy_of_cases(source):
    """The true values are normal, so it must be near the plain calibration."""
    data, _ = DESIGNS["truth mostly of cases, calibration"].simulate(
        np.random.default_rng(13), 8000
    )
    plain, flexible = (calibrated(data, READING, flexible=each, **source) for each in (False, True))
    assert_allclose(flexible.coef, plain.coef, atol=0.4 * plain.se["w"])


def test_a_reference_that_bends_is_noticed():
    large = diet(np.random.default_rng(8), 4000, rate=0.1)
    with pytest.warns(js.FitWarning, match="the true 'q' is linear in the recorded one"):
        calibrated(large.assign(q=np.exp(large.q)), reference="r1")


def test_quantile_groups_of_a_normal_truth():
    normal = norm.ppf((np.argsort(np.argsort(WHOLE.w)) + 0.5) / len(WHOLE))
    fit = calibrated(WHOLE.assign(w=normal), "Surv(time, event) ~ w", reliability=0.64)
    table, tilt = fit.quantile_groups("w", 5), 0.8 * fit.coef.item()
    cuts = norm.ppf(np.linspace(0, 1, 6))
    risks = np.diff(norm.cdf(cuts - tilt))
    assert_allclose(table.up_to, 0.8 * cuts[1:], atol=0.005)
    assert_allclose(table.hazard_ratio, risks / risks[0], rtol=0.005)
    slopes = -0.8 * np.diff(norm.pdf(cuts - tilt)) / risks
    assert_allclose(table.se, (slopes - slopes[0]) * fit.se.item(), rtol=0.01)
    assert_allclose(fit.naive.quantile_groups("w", 5).up_to, cuts[1:], atol=0.005)


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("q + z", ("q",), "two reference readings"),
        ("q * z", ("z",), "differ with the other covariates"),
        ("q + c", ("c",), "categorical"),
        ("q + z", ("z", 1), "from 2 to 100"),
        ("q + z", ("zz",), "Did you mean 'z'"),
    ],
)
def test_quantile_groups_are_refused(formula, arguments, message):
    fit = calibrated(DATA, f"Surv(time, event) ~ {formula}", reference="r1")
    with pytest.raises(js.DataError, match=message):
        fit.quantile_groups(*arguments)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ({"reference": "r1", "sd": 1}, {}, "its error twice"),
        ({"reliability": 70}, {}, "write 0.7"),
        ({"calibration_slope": 0}, {}, "above 0"),
        ({"reliability": [0.5, 0.6]}, {}, "one entry for each"),
        ({"reliability": 0.1}, {}, "at or above its observed variance given the other"),
        ({"sd": 0.5, "adjusted": True}, {}, "only with reliability"),
        ({"reliability": 0.7, "berkson": True}, {}, "leave out berkson"),
        ({"reliability": 0.7, "sampling": "outcome"}, {}, "only for readings in the cohort"),
        ({"reference": "r1", "predictors": "event"}, {}, "must not use the outcome"),
        ({"reference": "r1", "flexible": True}, {}, "two reference readings"),
        ({"reference": "r1"}, {"method": "simex"}, "methods that work are 'calibration'"),
        ({"reference": "r1"}, {"formula": "Surv(time, event) ~ abs(q - 3)"}, "linear or quadratic"),
        ({"reference": ["r1", "other"]}, {}, "No row has two reference readings"),
        ({"reference": "flat"}, {}, "constant, collinear or unrelated"),
        ({"reference": "r1", "validation": OUTSIDE[:4]}, {}, "too few"),
        ({"reference": "r1", "validation": OUTSIDE.assign(z="a")}, {}, "In the validation data"),
    ],
)
def test_bad_input(arguments, options, message):
    data = DATA.assign(other=pd.Series(WHOLE.r2.mask(CHOSEN)), flat=0 * DATA.r1)
    with pytest.raises(js.DataError, match=message):
        js.fit(**{"formula": FORMULA} | options, data=data, error=js.Mismeasured("q", **arguments))


@pytest.mark.slow
def test_true_levels_taken_by_outcome_only_inform_the_induced_risks_rates():
    data, error = misread_mostly_cases(np.random.default_rng(11), 4000)
    formula = "Surv(time, event) ~ exposed + z"
    fit = js.fit(formula, data, error=error, method="induced")
    stated = js.Misclassified("exposed", matrix=pd.crosstab(data.true, data.exposed, normalize=0))
    assert_allclose(fit.coef, js.fit(formula, data, error=stated, method="induced").coef)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
def test_the_top_quartiles_interval_covers():
    risks = np.diff(norm.cdf(norm.ppf(np.linspace(0, 1, 5)) - 0.5 * np.sqrt(1.05)))
    true, found = np.log(risks[-1] / risks[0]), []
    for seed in range(600):
        data, error = DESIGNS["reference, two readings"].simulate(np.random.default_rng(seed), 4000)
        table = js.fit(FORMULA, data, error=error, method="calibration").quantile_groups("q")
        found.append(table.loc[4, ["estimate", "se"]])
    estimate, se = np.transpose(found)
    bias, coverage = estimate.mean() / true - 1, np.mean(abs(estimate - true) < 1.96 * se)
    print(f"\nbias {bias:.3f}, coverage {coverage:.3f}")
    assert abs(bias) < 0.03
    assert 0.93 < coverage < 0.97
