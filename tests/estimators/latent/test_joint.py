"""Several errors at once: against a dense transcription, and with one switched off."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv._engine.full_likelihood import parts
from tests.estimators.latent import cohorts, dense
from tests.estimators.latent.cohorts import LEVELS, NOISE, TEST, VALUES, WINDOW
from tests.estimators.latent.dense import GRID, STEP, normal

DATA = cohorts.subjects(4, 200)
TESTED = cohorts.at_visits(DATA, 4)
FORMULA = "Surv(time, event) ~ c + x + z"
VISITS = "Visits(id, visit, result) ~ c + x + z"
TRUE_LEVEL = np.array([0, 1])[:, None]
slow = pytest.mark.slow


def joint(data, outcome, index=lambda b, g, h, z: b * TRUE_LEVEL + g * GRID + h * z):
    """`outcome(index, *baseline)` is the chance of the outcome, and of entering."""
    c, x, z = dense.columns(data, "c", "x", "z")
    read = dense.reading(c, 0.8, 0.9) * normal(x, GRID, 0.6)

    def loglik(b, g, h, intercept, slope, mean, on_z, on_level, log_sd, *baseline):
        shift, baseline = dense.by_entry(data, baseline)
        odds, baseline = dense.by_entry(data, baseline)
        prior = normal(GRID, mean + shift + on_z * z + on_level * TRUE_LEVEL, np.exp(log_sd)) * STEP
        prior = prior * dense.prevalence(intercept + odds, slope, z)
        seen, entering = outcome(index(b, g, h, z), *baseline)
        return dense.total(prior * read * seen / np.maximum(entering, 1e-300))

    return loglik


def test_both_covariates_and_a_window():
    data = cohorts.in_windows(DATA.assign(time=DATA["failure"], event=1))
    (time,) = dense.columns(data, "time")

    def outcome(index, level, log_shape):
        ends = np.maximum(time - 0.6, 0), time + 0.6
        before, after = (np.exp(-np.exp(level + index) * end ** np.exp(log_shape)) for end in ends)
        return (before - after) / 1.2, 1.0

    fit = js.fit(FORMULA, data, error=[LEVELS, VALUES, WINDOW], baseline="weibull")
    assert fit.loglik == pytest.approx(
        dense.assert_same(fit, joint(data, outcome), [0] * 8)[2], 1e-7
    )
    assert {"error_rates", "measurement_error"} <= set(fit.details)


@slow
def test_both_covariates_and_an_imperfect_test():
    results = TESTED["result"].to_numpy().reshape(len(DATA), 1, -1)
    positive = np.where(np.arange(5) >= np.arange(6)[:, None], 0.75, 0.03)
    evidence = np.where(results, positive, 1 - positive).prod(axis=-1)[:, None, None]

    def outcome(index, *log_steps):
        totals = np.append(0, np.cumsum(np.exp(log_steps)))
        onset = -np.diff(np.exp(-np.exp(index)[..., None] * totals), append=0)
        return (onset * evidence).sum(axis=-1), 1.0

    fit = js.fit(VISITS, TESTED, error=[TEST, VALUES, LEVELS])
    dense.assert_same(fit, joint(DATA, outcome), [0] * 6 + [-2] * 5)
    assert fit.posterior()["probability"].between(0, 1).all()


@slow
@pytest.mark.parametrize(
    ("term", "function"), [("x", lambda x: x), ("np.tanh(x)", np.tanh)], ids=["line", "curve"]
)
def test_an_interaction_of_both_covariates_with_delayed_entry(term, function):
    data = cohorts.entering_late(cohorts.subjects(5, 260))

    def index(b, h, g, z):
        return b * TRUE_LEVEL + h * z + g * TRUE_LEVEL * function(GRID)

    formula = f"Surv(entry, time, event) ~ c + z + c:{term}"
    fit = js.fit(formula, data, error=[LEVELS, VALUES], baseline="weibull")
    loglik = joint(data, lambda index, *own: dense.weibull(data, *own, index), index)
    dense.assert_same(fit, loglik, [0] * 10, 1e-4)


@slow
def test_berkson_error_in_the_time_averages_the_log_of_the_mixture():
    data = DATA.assign(time=DATA["time"] + 3)
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    spread = data.loc[data.index.repeat(9)].assign(weight=np.tile(weights, len(data)))
    spread["time"] += 0.2 * np.tile(nodes, len(data))
    options = {"baseline": "weibull"}
    error = [LEVELS, js.TimeNoise(0.2, berkson=True)]
    fit = js.fit(FORMULA, data, error=error, **options)
    exact = js.fit(FORMULA, spread, error=LEVELS, method="likelihood", weights="weight", **options)
    assert_allclose(fit.coef, exact.coef, atol=1e-5)
    assert fit.test_proportional_hazards()["p_value"].between(0, 1).all()


PERFECT = js.Misclassified("c", sensitivity=1, specificity=1)
EXACT = js.Mismeasured("x", sd=0)


@slow
@pytest.mark.parametrize(
    ("formula", "data", "off", "single"),
    [
        (FORMULA, DATA, PERFECT, VALUES),
        (FORMULA, DATA, EXACT, LEVELS),
        (FORMULA, DATA, js.TimeWindow(0, 0), VALUES),
        (FORMULA, DATA, js.TimeNoise(0), LEVELS),
        (FORMULA, cohorts.in_windows(DATA), PERFECT, WINDOW),
        (FORMULA, cohorts.with_noise(DATA), js.Mismeasured("x", sd=1e-8), NOISE),
        (VISITS, TESTED, PERFECT, TEST),
        (VISITS, TESTED, js.Mismeasured("x", sd=1e-8), TEST),
        (VISITS, TESTED.eval("result = failure < visit / 4"), js.ImperfectTest(1, 1), VALUES),
    ],
)
def test_with_one_error_switched_off_it_is_the_single_correction(formula, data, off, single):
    # A spline's knots follow a rough guess at the true times, which differs for exact ones.
    options = {"baseline": "weibull"} if isinstance(off, js.TimeWindow | js.TimeNoise) else {}
    both = js.fit(formula, data, error=[off, single], **options)
    alone = js.fit(formula, data, error=single, method="likelihood", **options)
    assert_allclose(both.coef, alone.coef, atol=1e-7)
    assert_allclose(both.cov, alone.cov, atol=1e-7)


@slow
def test_predictive_values_hold_as_the_noise_vanishes():
    levels = js.Misclassified("c", predictive=[[0.85, 0.15], [0.2, 0.8]])
    exact, nearly = (
        js.fit(FORMULA, DATA, error=[levels, js.Mismeasured("x", sd=sd)]) for sd in (0, 1e-6)
    )
    assert_allclose(nearly.coef, exact.coef, atol=1e-7)


@slow
def test_the_scale_of_sampling_weights_does_not_swamp_an_outside_study():
    outside = cohorts.subjects(5, 100)
    errors = [
        js.Misclassified("c", truth="true_c", validation=outside),
        js.Mismeasured("x", truth="true_x", validation=outside),
    ]
    small, large = (
        js.fit(
            FORMULA, DATA.eval(f"weight = {scale} * (0.5 + chance)"), error=errors, weights="weight"
        )
        for scale in (1, 1000)
    )
    assert_allclose(large.coef, small.coef, rtol=1e-6)
    assert_allclose(large.cov, small.cov, rtol=1e-5)


@slow
def test_intervals_that_are_points_are_exact_times():
    data = DATA.assign(right=DATA["time"].where(DATA["event"]))
    options = {"error": [LEVELS, VALUES], "baseline": "weibull"}
    fit = js.fit("Interval(time, right) ~ c + x + z", data, **options)
    assert_allclose(fit.cov, js.fit(FORMULA, DATA, **options).cov, rtol=1e-6)


@slow
def test_readings_in_one_row_serve_the_whole_subject():
    errors = [js.Mismeasured("x", replicates="x2"), TEST]
    sparse = TESTED.assign(x2=TESTED["x2"].where(TESTED["visit"] == 2))
    assert_allclose(
        js.fit(VISITS, sparse, error=errors).cov, js.fit(VISITS, TESTED, error=errors).cov
    )


@slow
@pytest.mark.parametrize("outcome", [WINDOW, TEST], ids=["window", "test"])
def test_a_pilot_fit_to_a_sample_ends_at_the_same_fit(outcome, monkeypatch):
    cohort = cohorts.subjects(6, 2000)
    formula, data = FORMULA, cohorts.in_windows(cohort)
    if outcome is TEST:
        formula, data = VISITS, cohorts.at_visits(cohort, 6)
    whole = js.fit(formula, data, error=[LEVELS, outcome])
    monkeypatch.setattr(parts, "LARGE", 1000)
    monkeypatch.setattr(parts, "_SAMPLE_ROWS", (512, 512))
    sampled = js.fit(formula, data, error=[LEVELS, outcome])
    assert_allclose(sampled.coef, whole.coef, atol=1e-8)
    assert_allclose(sampled.cov, whole.cov, rtol=1e-5)


@slow
def test_a_joint_fit_has_the_usual_analysis(tmp_path):
    uncertain = js.Misclassified("c", sensitivity=js.Estimate(0.8, 0.05), specificity=0.9)
    fit = js.fit(FORMULA, DATA, error=[uncertain, js.Mismeasured("x", replicates="x2")])
    assert "naive" in str(fit.summary()).lower()
    assert_allclose(fit.test(kind="score")["df"], [1, 1, 1, 3])
    assert fit.test_proportional_hazards()["p_value"].between(0, 1).all()
    assert abs(fit.residuals().sum()) < 1e-5
    fit.save(tmp_path / "fit.json")
    for again in (js.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        expected = fit.predict(DATA.head(2), [0.5]).select_dtypes(float)
        assert_allclose(again.predict(DATA.head(2), [0.5]).select_dtypes(float), expected)


@pytest.mark.parametrize(
    ("formula", "data", "options", "complaint"),
    [
        (FORMULA, DATA, {"error": [LEVELS, VALUES], "method": "simex"}, "work are 'likelihood'"),
        (FORMULA, DATA, {"error": [WINDOW, NOISE]}, "one kind of error"),
        (FORMULA, DATA, {"error": [LEVELS, js.Mismeasured("c", sd=0.1)]}, "described by"),
        (FORMULA, DATA, {"error": [VALUES, js.TimeNoise("x")]}, "described by Mismeasured"),
        (FORMULA, DATA, {"error": [LEVELS, js.Mismeasured("end", sd=0)]}, "not in the formula"),
        (VISITS, TESTED.eval("x = x + visit"), {"error": [VALUES, TEST]}, "within a subject"),
        (VISITS, TESTED.eval("z = z * visit"), {"error": [VALUES, TEST]}, "visit to visit"),
        (VISITS, TESTED, {"error": LEVELS, "method": "induced"}, "work are 'likelihood'"),
    ],
)
def test_refusals(formula, data, options, complaint):
    with pytest.raises(js.DataError, match=complaint):
        js.fit(formula, data, **options)
