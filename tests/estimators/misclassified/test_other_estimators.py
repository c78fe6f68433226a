"""Weighted Kaplan-Meier, the hybrid, the induced risk and the Weibull likelihood."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit

import jaxsurv as js
from tests import dense
from tests.estimators.misclassified import designs

PREDICTIVE = np.array([[0.88, 0.12], [0.17, 0.83]])
MATRIX = np.array([[0.9, 0.1], [0.2, 0.8]])
ONE = "Surv(time, event) ~ x"


@pytest.fixture
def rng():
    return np.random.default_rng(11)


@pytest.fixture
def data(rng):
    data = designs.cohort(rng, 500, discrete=True)
    return data.assign(time=np.ceil(50 * data.time))


def fit(data, formula, method, options=None, **error):
    return js.fit(**designs.study(data, formula, {"method": method} | (options or {}), **error))


def averages(data, predictive=PREDICTIVE, mass=None):
    return dense.weighted_km(*data[["time", "event", "x"]].to_numpy().T, predictive, mass)


def log_ratio(values, covariance):
    slope = np.array([-1, 1]) / values
    return np.log(values[1] / values[0]), np.sqrt(slope @ covariance @ slope)


def test_both_weighted_km_fits_follow_the_paper(data):
    times = data.time.to_numpy(), data.event.to_numpy()
    values, covariance = dense.weighted_km(
        *times, (2 * data.z + data.x).to_numpy(), np.kron(np.eye(2), PREDICTIVE)
    )
    design = np.array([[0, 0, 1], [1, 0, 1], [0, 1, 1], [1, 1, 1.0]])
    weight = np.linalg.inv(covariance / np.outer(values, values))
    cov = np.linalg.inv(design.T @ weight @ design)
    gamma = cov @ design.T @ weight @ np.log(values)
    linear = fit(data, designs.FORMULA, "weighted-km-linear", predictive=PREDICTIVE)
    assert_allclose(linear.coef, gamma[:2])
    assert_allclose(linear.cov, cov[:2, :2])

    for _ in range(50):
        slopes = np.exp(design @ gamma)[:, None] * design
        cov = np.linalg.inv(slopes.T @ np.linalg.solve(covariance, slopes))
        gamma += cov @ slopes.T @ np.linalg.solve(covariance, values - np.exp(design @ gamma))
    iterative = fit(data, designs.FORMULA, "weighted-km", predictive=PREDICTIVE)
    assert_allclose(iterative.coef, gamma[:2])
    assert_allclose(iterative.cov, cov[:2, :2])


def test_weighted_km_with_a_linear_relative_risk(data):
    found = fit(data, ONE, "weighted-km", {"relative_risk": "linear"}, predictive=PREDICTIVE)
    coef, se = log_ratio(*averages(data))
    assert_allclose([found.coef["x"], found.se["x"]], [np.expm1(coef), np.exp(coef) * se])


def test_weighted_km_term_for_estimated_rates(data):
    def at(rates):
        return averages(data, np.array([[rates[0], 1 - rates[0]], [1 - rates[1], rates[1]]]))[0]

    values, covariance = averages(data)
    moves = dense.slopes(at, [0.88, 0.83]) * [0.03, 0.05]
    stated = [[js.Estimate(0.88, se=0.03), 0.12], [0.17, js.Estimate(0.83, se=0.05)]]
    found = fit(data, ONE, "weighted-km", predictive=stated)
    assert_allclose(
        [found.coef["x"], found.se["x"]], log_ratio(values, covariance + moves @ moves.T)
    )


def test_weighted_km_converts_a_matrix_and_pays_for_the_prevalence(data):
    def at(share):
        recorded = np.array([1 - share[0], share[0]])
        return averages(data, (recorded @ np.linalg.inv(MATRIX) * MATRIX.T) / recorded[:, None])

    share = data.x.mean()
    values, covariance = at([share])
    moves = dense.slopes(lambda own: at(own)[0], [share]) * np.sqrt(share * (1 - share) / 500)
    found = fit(data, ONE, "weighted-km", matrix=MATRIX)
    assert_allclose(
        [found.coef["x"], found.se["x"]], log_ratio(values, covariance + moves @ moves.T)
    )
    entering = fit(
        data.assign(entry=0), "Surv(entry, time, event) ~ x", "weighted-km", matrix=MATRIX
    )
    assert_allclose([entering.coef, entering.se], [found.coef, found.se])


def test_weighted_km_weight_functions(data):
    times = np.unique(data.time)
    at_risk = np.array(
        [[(own.time >= time).sum() for time in times] for _, own in data.groupby("x")]
    )
    for weight, left in [
        ("unequal-censoring", 1 / (1 / at_risk).sum(axis=0)),
        (lambda time: time, times[-1] ** 2 - times**2),
    ]:
        mass = pd.Series(-np.diff(left, append=0), times) / data.time.value_counts()
        found = fit(data, ONE, js.WeightedKM(weight), predictive=PREDICTIVE)
        expected = log_ratio(*averages(data, mass=mass[data.time].to_numpy()))
        assert_allclose([found.coef["x"], found.se["x"]], expected)


def test_demixed_curves_with_delayed_entry(rng, data):
    data = data.assign(entry=rng.integers(-20, 30, 500).clip(0)).query("time > entry")
    found = fit(data, "Surv(entry, time, event) ~ x", "weighted-km", predictive=PREDICTIVE)
    curves = found.details["survival_curves"]
    hazards = [
        [
            own.event[own.time == t].sum() / ((own.entry < t) & (own.time >= t)).sum()
            for t in curves.index
        ]
        for _, own in data.groupby("x")
    ]
    assert_allclose(curves.T, np.linalg.inv(PREDICTIVE) @ np.cumprod(1 - np.array(hazards), axis=1))


def test_the_weight_function_ends_before_a_curve_nears_zero(rng):
    found = fit(designs.cohort(rng, 500, level=20), ONE, "weighted-km", predictive=PREDICTIVE)
    assert found.converged
    assert 0.05 <= found.details["survival_curves"].min(axis=None) < 0.07
    assert "falls below 0.05" in " ".join(found.notes)


@pytest.mark.parametrize(("variance", "tolerance"), [("robust", 0.03), (js.Bootstrap(500), 0.15)])
def test_weighted_km_variances_agree(data, variance, tolerance):
    found = fit(data, ONE, "weighted-km", {"variance": variance}, predictive=PREDICTIVE)
    assert found.se["x"] == pytest.approx(log_ratio(*averages(data))[1], rel=tolerance)


def test_weighted_km_points_to_the_corrected_score(rng, data):
    tables = {
        "'z' is continuous": data.assign(z=rng.normal(size=500)),
        "x = 1, z = 1 has 0 events: it is empty": data[(data.x == 0) | (data.z == 0)],
        "x = 0, z = 1 has 2 events.*too thin": data.drop(
            data.query("x == 0 and z == 1 and event == 1").index[2:]
        ),
    }
    for message, table in tables.items():
        with pytest.raises(js.DataError, match=f"{message}.*'corrected-score'"):
            fit(table, designs.FORMULA, "weighted-km", predictive=PREDICTIVE)


@pytest.mark.parametrize("main", ["corrected-score", "weighted-km"])
def test_the_hybrid_pools_its_two_parts(rng, data, main):
    data = designs.validated(rng, data, 0.4)
    inside, others = data[data.true.notna()], data[data.true.isna()]
    stated = [
        [
            js.Estimate(1 - own.true.mean(), se=own.true.std(ddof=0) / np.sqrt(len(own))),
            own.true.mean(),
        ]
        for _, own in inside.groupby("x")
    ]
    parts = [js.fit("Surv(time, event) ~ true", inside), fit(others, ONE, main, predictive=stated)]
    precision = np.array([part.se.iloc[0] ** -2 for part in parts])
    found = fit(data, ONE, js.Hybrid(main), truth="true")
    assert found.coef["x"] == pytest.approx(
        np.average([part.coef.iloc[0] for part in parts], weights=precision)
    )
    assert found.se["x"] == pytest.approx(precision.sum() ** -0.5)
    assert found.baseline_cumulative_hazard([50]).cumulative_hazard[0] == pytest.approx(
        0.3, abs=0.1
    )


@pytest.mark.slow
def test_the_induced_risk_from_a_matrix_uses_each_configurations_prevalence(data):
    by_z = {}
    for z, own in data.groupby("z"):
        recorded = np.bincount(own.x)
        by_z[z] = (recorded @ np.linalg.inv(MATRIX) * MATRIX.T) / recorded[:, None]
    found = fit(data, designs.FORMULA, "induced", matrix=MATRIX)
    assert "events are rare" in found.checks.assumption.tolist()
    posterior = np.array([by_z[z][x] for z, x in zip(data.z, data.x, strict=True)])

    def loglik(beta):
        log_risk = np.log(posterior @ np.exp([0, beta[0]])) + beta[1] * data.z.to_numpy()
        return dense.log_partial_likelihood(
            log_risk, np.ones(500), data.time.to_numpy(), data.event.to_numpy()
        )

    assert found.loglik == pytest.approx(loglik(found.coef.to_numpy()))
    assert_allclose(dense.slopes(loglik, found.coef), 0, atol=1e-6)


@pytest.mark.parametrize("stated", ["predictive", "matrix"])
def test_the_weibull_likelihood_is_a_mixture_conditioned_on_entry(rng, data, stated):
    data = data.assign(time=data.time / 50, entry=rng.uniform(-0.3, 0.5, 500).clip(0)).query(
        "time > entry"
    )
    time, entry, event, z = (data[[name]].to_numpy() for name in ("time", "entry", "event", "z"))

    def loss(params):
        risk, shape = (
            np.exp(params[0] * np.arange(2) + params[1] * z + params[2]),
            np.exp(params[3]),
        )
        density = (risk * shape * time ** (shape - 1)) ** event * np.exp(-risk * time**shape)
        at_entry, prior = np.exp(-risk * entry**shape), PREDICTIVE[data.x]
        if stated == "predictive":  # it holds at time zero
            return -np.log((prior * density).sum(1) / (prior * at_entry).sum(1)).sum()
        of_entrants = expit((params[4] + params[5] * z + params[6] * entry) * np.array([-1, 1]))
        return -np.log((of_entrants * MATRIX.T[data.x] * density / at_entry).sum(1)).sum()

    best = minimize(loss, np.zeros(7 if stated == "matrix" else 4), jac="3-point", tol=1e-8)
    information = dense.slopes(lambda own: dense.slopes(loss, own, 1e-4), best.x, 1e-4)
    error = {stated: MATRIX if stated == "matrix" else PREDICTIVE}
    found = fit(
        data, "Surv(entry, time, event) ~ x + z", "likelihood", {"baseline": "weibull"}, **error
    )
    assert found.loglik == pytest.approx(-best.fun, abs=1e-7)
    assert_allclose(found.coef, best.x[:2], atol=1e-5)
    assert_allclose(found.cov, np.linalg.inv(information)[:2, :2], rtol=1e-3)


def test_without_error_the_likelihoods_are_the_ordinary_ones(data):
    options = {"baseline": "weibull"}
    found = fit(data, designs.FORMULA, "likelihood", options, predictive=np.eye(2))
    assert_allclose(found.cov, js.fit(designs.FORMULA, data, method="likelihood", **options).cov)
    induced = fit(data, designs.FORMULA, "induced", predictive=np.eye(2))
    assert_allclose([induced.coef, induced.se], [induced.naive.coef, induced.naive.se])
