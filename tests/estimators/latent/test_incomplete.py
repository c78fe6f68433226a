"""Missing covariates, against the likelihood written out in NumPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv._errors.latent import mismeasured
from tests.estimators.latent import cohorts, dense

slow = pytest.mark.slow
FORMULA = "Surv(time, event) ~ c + x + z"
WHOLE = cohorts.subjects(9, 250)
HOLES = np.random.default_rng(9).random((2, len(WHOLE))) < 0.3
EXACT = WHOLE.assign(c=WHOLE.true_c, x=WHOLE.true_x)
LEVEL = np.array([0.0, 1.0])[:, None]


def with_holes(data):
    return data.assign(c=data.c.mask(HOLES[0]), x=data.x.mask(HOLES[1]))


def test_a_missing_category_and_a_missing_number_are_summed_over():
    data = with_holes(EXACT)
    c, x, z = dense.columns(data, "c", "x", "z")
    # A number that was seen is every point of its row's grid.
    values, step = np.where(np.isnan(x), dense.GRID, x), np.where(np.isnan(x), dense.STEP, 1 / 141)

    def loglik(of_c, of_x, of_z, level, shape, a, b, mean, by_c, by_z, sd):
        outcome = dense.weibull(data, level, shape, of_c * LEVEL + of_x * values + of_z * z)[0]
        prior = dense.prevalence(a, b, z) * dense.normal(values, mean + by_c * LEVEL + by_z * z, sd)
        return dense.total(outcome * prior * step * dense.reading(c, 1, 1))

    fit = js.fit(FORMULA, data, error=js.Incomplete(["c", "x"]), baseline="weibull")
    value = dense.assert_same(fit, loglik, [-0.5, 0.2, -0.4, 0.5, 0, 0.5, 0.3, 1])[2]
    assert fit.loglik == pytest.approx(value, abs=1e-4)
    assert (fit.n, fit.n_missing, fit.warnings) == (250, 0, ())
    assert fit.details["missing_values"].missing.tolist() == HOLES.sum(axis=1).tolist()
    assert fit.naive.coef.equals(js.fit(FORMULA, data.dropna(subset=["c", "x"])).coef)


@slow
def test_rows_that_lack_an_error_prone_reading_are_kept():
    """With delayed entry, replicates in place of a first reading, and true levels without one."""
    data = cohorts.entering_late(with_holes(WHOLE))
    data = data.assign(x2=data.x2.where(data.c.notna()))
    c, x, again, true, z, entry = dense.columns(data, "c", "x", "x2", "c_checked", "z", "entry")

    def loglik(of_c, of_x, of_z, level, shape, a, b, mean, by_c, by_z, sd, noise, *late):
        index = of_c * LEVEL + of_x * dense.GRID + of_z * z
        outcome, entering = dense.weibull(data, level, shape, index)
        prior = dense.prevalence(a + late[0] * entry, b, z) * dense.normal(
            dense.GRID, mean + by_c * LEVEL + by_z * z + late[1] * entry, sd
        )
        read = dense.reading(c, 0.8, 0.9) * dense.reading(true, 1, 1)
        for values in (x, again):
            read = read * np.where(np.isnan(values), 1, dense.normal(values, dense.GRID, noise))
        return dense.total(outcome * prior * read / entering)

    errors = [
        js.Misclassified("c", sensitivity=0.8, specificity=0.9, truth="c_checked"),
        js.Mismeasured("x", replicates="x2"),
        js.Incomplete("x"),
    ]
    formula = "Surv(entry, time, event) ~ c + x + z"
    fit = js.fit(formula, data, error=errors, baseline="weibull", method="likelihood")
    dense.assert_same(fit, loglik, [-0.5, 0.2, -0.4, 0.5, 0, 0.5, 0.3, 1, 0.6, 0, 0])


@slow
def test_it_goes_with_an_assigned_dose(monkeypatch):
    # The usual 10 nodes for each of two columns are good to 1e-4, which is short of this check.
    monkeypatch.setitem(mismeasured._POINTS, 2, (24, 4))
    data = EXACT.assign(x=EXACT.x.mask(HOLES[1]))
    x, z = dense.columns(data, "x", "z")
    values, step = np.where(np.isnan(x), dense.GRID, x), np.where(np.isnan(x), dense.STEP, 1 / 141)
    nodes, weights = (part[:, None] for part in np.polynomial.hermite_e.hermegauss(12))

    def loglik(of_x, of_z, level, shape, mean, by_z, sd):
        outcome = dense.weibull(data, level, shape, of_x * values + of_z * (z + 0.4 * nodes))[0]
        return dense.total(outcome * weights * dense.normal(values, mean + by_z * z, sd) * step)

    errors = [js.Mismeasured("z", sd=0.4, berkson=True), js.Incomplete("x")]
    fit = js.fit("Surv(time, event) ~ x + z", data, error=errors, baseline="weibull")
    dense.assert_same(fit, loglik, [-0.5, 0.2, 0, 0.3, 1])


@slow
@pytest.mark.parametrize(
    ("left", "make", "error"),
    [
        ("Surv(time, event)", cohorts.in_windows, [cohorts.WINDOW]),
        ("Visits(id, visit, result)", lambda data: cohorts.at_visits(data, 9), [cohorts.TEST]),
        ("Interval(time, time + 0.3)", lambda data: data, []),
    ],
)
def test_with_other_outcomes_a_few_gaps_change_little(left, make, error):
    formula, few = f"{left} ~ c + x + z", EXACT.index < 3
    whole = js.fit(formula, make(EXACT), error=error, method="likelihood")
    data = make(EXACT.assign(c=EXACT.c.mask(few), x=EXACT.x.mask(few)))
    fit = js.fit(formula, data, error=[*error, js.Incomplete(["c", "x"])], method="likelihood")
    assert fit.n == whole.n
    assert_allclose(fit.coef, whole.coef, atol=0.4 * whole.se.max())
    assert_allclose(fit.se, whole.se, rtol=0.05)


@slow
@pytest.mark.parametrize("column", ["c", "z"])
@pytest.mark.parametrize("source", [{"truth": "x_checked"}, {"reference": ["x2", "x3"]}])
def test_a_readings_bias_may_depend_on_an_incomplete_covariate(column, source):
    whole = cohorts.subjects(9, 1000)
    noise = 0.6 * np.random.default_rng(1).normal(size=1000)
    whole = whole.assign(
        c=whole.true_c, x=whole.x + whole.true_c + whole.z, x3=whole.x_checked + noise
    )
    error, options = js.Mismeasured("x", **source), {"method": "likelihood", "baseline": "weibull"}
    expected = js.fit(FORMULA, whole, error=error, **options)
    data = whole.assign(**{column: whole[column].mask(whole.index == 0)})
    fit = js.fit(FORMULA, data, error=[error, js.Incomplete(column)], **options)
    assert_allclose(fit.coef, expected.coef, atol=0.2 * expected.se.min())


def test_without_gaps_it_is_the_plain_likelihood():
    fit = js.fit(FORMULA, EXACT, error=js.Incomplete("x"), baseline="weibull")
    plain = js.fit(FORMULA, EXACT, method="likelihood", baseline="weibull")
    assert_allclose([fit.coef, fit.se], [plain.coef, plain.se])


@slow
def test_a_logarithm_of_a_missing_number_is_taken_as_normal():
    data = EXACT.assign(x=EXACT.x.mask(HOLES[1]))
    plain = js.fit(FORMULA, data, error=js.Incomplete("x"))
    logged = js.fit(
        FORMULA.replace("x", "log(x)"), data.assign(x=np.exp(data.x)), error=js.Incomplete("x")
    )
    assert_allclose([logged.coef, logged.se], [plain.coef, plain.se], rtol=1e-5)


@slow
def test_all_of_nhanes(outside_data):
    errors = [js.Mismeasured("sbp1", replicates="sbp2"), js.Incomplete("sbp1")]
    formula = "Surv(round(12 * t), d) ~ sbp1 + sex + age + smoke + diabetes"
    fit = js.fit(formula, outside_data("nhanes.csv"), error=errors)
    print(fit.summary())
    assert (fit.n, fit.naive.n, fit.warnings) == (3433, 2667, ())
    assert (fit.se.drop("sbp1") < fit.naive.se.drop("sbp1")).all()


def test_many_dropped_rows_point_to_it():
    with pytest.warns(js.FitWarning, match=r"add Incomplete\(\['c', 'x'\]\) to error"):
        js.fit(FORMULA, with_holes(EXACT))
    with pytest.warns(js.FitWarning, match=r"rows 0, 1\.$"):
        js.fit(FORMULA, EXACT.assign(x=EXACT.x.mask(EXACT.index < 2)))


PREDICTIVE = js.Misclassified("c", predictive=[[0.9, 0.1], [0.2, 0.8]])


@pytest.mark.parametrize(
    ("right", "errors", "options", "message"),
    [
        ("c + z", [], {}, "'x' must be a covariate"),
        ("c + offset(x)", [], {}, "'x' must be a covariate"),
        ("x + rare", [], {}, r"Only rows with missing values have the level behind 'rare\[T.c\]'"),
        ("x + z", [], {"method": "calibration"}, "methods that work are 'likelihood'"),
        ("x + z", [js.Mismeasured("x", sd=1, berkson=True)], {}, "The assigned 'x' is missing"),
        ("x + z", [js.Mismeasured(["x", "z"], sd=0.3)], {}, "Only some of 'x', 'z' are missing"),
        ("x + z", [js.Mismeasured("z", sd="x")], {}, "'x' has missing values"),
        ("x + c", [PREDICTIVE], {}, "needs the prevalences"),
    ],
)
def test_bad_input(right, errors, options, message):
    rare = pd.Series(np.where(EXACT.z > 0, "a", "b")).mask(HOLES[1] & (EXACT.z > 1), "c")
    data = with_holes(EXACT).assign(rare=rare)
    with pytest.raises(js.DataError, match=message):
        js.fit(f"Surv(time, event) ~ {right}", data, error=[*errors, js.Incomplete("x")], **options)
