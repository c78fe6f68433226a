"""The corrected score under each design, against a dense transcription."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit

import jaxsurv as js
from tests import dense
from tests.estimators.misclassified import designs

MATRIX = np.array([[0.9, 0.1], [0.2, 0.8]])
RATES = {"sensitivity": 0.8, "specificity": 0.9}
N = 300


@pytest.fixture
def rng():
    return np.random.default_rng(10)


@pytest.fixture
def data(rng):
    return designs.cohort(rng, N, level=0.4)


def fit(data, formula=designs.FORMULA, options=None, column="x", **error):
    return js.fit(
        **designs.study(data, formula, {"ties": "breslow"} | (options or {}), column, **error)
    )


def transcribed(data, mixing, weights=None, candidates=None):
    if candidates is None:
        candidates = np.stack([np.column_stack([0 * data.z + x, data.z]) for x in (0, 1)], axis=1)
    times = data.time.to_numpy(), data.event.to_numpy()
    return dense.solve_corrected_score(candidates, mixing, *times, weights=weights)


def inverse_of_counts(data, weights):
    known = data.true.notna().to_numpy()
    table = np.zeros((2, 2))
    np.add.at(table, (data.true[known].astype(int), data.x[known]), weights[known])
    return np.linalg.inv(table / table.sum(axis=1, keepdims=True))


def test_no_error_is_cox_with_robust_standard_errors(data):
    data = data.assign(time=np.ceil(data.time * 20), site=data.index % 3, weight=1.5 - data.second)
    formula = "Surv(time, event) ~ z * x + strata(site) + offset(second / 4)"
    options = {"ties": "efron", "weights": "weight"}
    found = fit(data, formula, options, sensitivity=1, specificity=1)
    assert_allclose(found.coef, found.naive.coef, rtol=1e-9)
    assert_allclose(found.cov, found.naive.cov, rtol=1e-7)
    assert_allclose(
        found.predict_survival(data[:3], [5, 15]), found.naive.predict_survival(data[:3], [5, 15])
    )


def test_three_labelled_levels_in_an_interaction(rng, data):
    names = np.array(["high", "low", "mid"])
    matrix = np.array([[0.85, 0.03, 0.12], [0.02, 0.9, 0.08], [0.1, 0.05, 0.85]])
    recorded = rng.integers(0, 3, N)
    labelled = pd.DataFrame(matrix, names, names).iloc[[1, 2, 0], [2, 1, 0]]
    found = fit(data.assign(x=names[recorded]), "Surv(time, event) ~ x * z", matrix=labelled)
    dummies = [np.tile(np.eye(3)[level, 1:], (N, 1)) for level in range(3)]
    candidates = np.stack(
        [np.column_stack([own, data.z, own * data[["z"]].to_numpy()]) for own in dummies], 1
    )
    assert list(found.coef.index) == ["x[T.low]", "x[T.mid]", "z", "x[T.low]:z", "x[T.mid]:z"]
    assert_allclose(
        found.coef, transcribed(data, np.linalg.inv(matrix)[recorded], None, candidates)
    )


@pytest.mark.slow
def test_equal_rates_written_in_different_ways(data):
    uncertain = {"sensitivity": js.Estimate(0.8, se=0.04), "specificity": js.Estimate(0.9, se=0.02)}
    expected = fit(data, **uncertain)

    def from_rates(rates):
        return jnp.array([[rates[1], 1 - rates[1]], [1 - rates[0], rates[0]]])

    ways = [
        {
            "sensitivity": uncertain["specificity"],
            "specificity": uncertain["sensitivity"],
            "positive": 0,
        },
        {"matrix": [[0.9, js.Estimate(0.1, se=0.02)], [0.2, uncertain["sensitivity"]]]},
        {"matrix": js.Estimate(MATRIX, se=[[0.02, 0.02], [0.04, 0.04]])},
        {"matrix": from_rates, "parameters": list(uncertain.values())},
        {
            "matrix": from_rates,
            "parameters": js.Estimate([0.8, 0.9], cov=np.diag([0.04, 0.02]) ** 2),
        },
        uncertain | {"by": "second"},
    ]
    for way in ways:
        found = fit(data, **way)
        assert_allclose(found.coef, expected.coef)
        assert_allclose(found.cov, expected.cov)


def test_external_validation_is_binomial_uncertainty_in_the_rates(rng, data):
    outside = designs.cohort(rng, 200)
    rates = {}
    for name, level in (("sensitivity", 1), ("specificity", 0)):
        right = outside.x[outside.true == level] == level
        rates[name] = js.Estimate(right.mean(), se=right.std(ddof=0) / np.sqrt(len(right)))
    found, expected = fit(data, truth="true", validation=outside), fit(data, **rates)
    assert_allclose(found.coef, expected.coef)
    assert_allclose(found.cov, expected.cov)


def test_internal_validation_stacks_both_estimating_equations(rng, data):
    data = designs.validated(rng, data[:120], 0.6)
    data["family"] = data.index // 4

    def estimate(log_family_weights):
        weights = np.exp(log_family_weights)[data.family]
        known = np.eye(2)[data.true.fillna(0).astype(int)]
        mixing = np.where(data[["true"]].notna(), known, inverse_of_counts(data, weights)[data.x])
        return transcribed(data, mixing, weights)

    found = fit(data, options={"cluster": "family"}, truth="true", sampling="random")
    influence = dense.slopes(estimate, np.zeros(30))
    assert_allclose(found.coef, estimate(np.zeros(30)))
    assert_allclose(found.cov, influence @ influence.T, rtol=1e-5)


def test_sampling_by_recorded_level_is_noticed(rng):
    data = designs.cohort(rng, 500)
    with pytest.warns(js.FitWarning, match="confirm that with sampling='observed'"):
        found = fit(designs.validated(rng, data, np.where(data.x, 1, 0.3)), truth="true")
    assert "sampled by recorded level" in found.summary()
    data = designs.validated(rng, data, np.where(data.x, 0.8, 0.3))
    joint = pd.crosstab(data.true, data.x, normalize="columns") * data.x.value_counts()
    rates = fit(data, truth="true", sampling="observed").details["error_rates"].probability
    assert_allclose(rates, joint.div(joint.sum(axis=1), axis=0).to_numpy().ravel())


@pytest.mark.slow
def test_sampling_by_a_covariate_is_not_mistaken_for_it(rng):
    data = designs.cohort(rng, 2000, discrete=True)
    data["z"] = rng.binomial(1, 0.15 + 0.5 * data.true)
    by_site = designs.validated(rng, data, 0.1 + 0.6 * data.z)
    assert_allclose(
        fit(by_site, truth="true").coef, fit(by_site, truth="true", sampling="random").coef
    )
    by_both = designs.validated(rng, data, 0.1 + 0.4 * data.z + 0.4 * data.x)
    with pytest.raises(js.DataError, match="recorded level and on the covariates"):
        fit(by_both, truth="true")
    assert fit(by_both, truth="true", sampling="observed", by="z").converged
    errors = [
        js.Misclassified("x", truth="true", sampling="observed"),
        js.Misclassified("z", truth="second"),
    ]
    with pytest.raises(js.DataError, match="one joint matrix"):
        js.fit(designs.FORMULA, by_both, error=errors)


def test_small_strata_get_a_warning(rng):
    data = designs.cohort(rng, 2000, level=1)
    data["x"], rates = designs.misread(rng, data.true, 0.97, 0.97), dict.fromkeys(RATES, 0.97)
    with pytest.warns(js.FitWarning, match=r"too small for the corrected score: 'x'.* \+0\."):
        fit(
            data.assign(group=data.index // 5),
            "Surv(time, event) ~ x + z + strata(group)",
            **rates,
        )
    assert not fit(data, "Surv(time, event) ~ x + z + strata(second)", **rates).warnings


def test_a_negative_name_for_the_positive_level_gets_a_warning(data):
    with pytest.warns(js.FitWarning, match="positive='exposed'"):
        fit(data.assign(x=np.where(data.x, "exposed", "unexposed")), **RATES)


def test_replicates_give_the_latent_class_maximum_and_the_mean_inverse_row(rng, data):
    data = designs.with_replicates(rng, data, 0.9)
    readings = data[["x", "x2", "x3"]]
    ones, zeros = (readings == 1).sum(axis=1), (readings == 0).sum(axis=1)

    def loss(logits):
        exposed, sensitivity, specificity = expit(logits)
        given_exposed = sensitivity**ones * (1 - sensitivity) ** zeros
        given_not = specificity**zeros * (1 - specificity) ** ones
        return -np.log(exposed * given_exposed + (1 - exposed) * given_not).sum()

    best = minimize(loss, [0, 1, 1], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12})
    found = fit(data, replicates=["x2", "x3"], sampling="random")
    rates = found.details["error_rates"]
    assert_allclose(rates.probability[[3, 0]], expit(best.x[1:]), rtol=1e-6)
    inverse = np.linalg.inv(rates.probability.to_numpy().reshape(2, 2))
    mixing = np.column_stack([zeros, ones]) @ inverse / (ones + zeros).to_numpy()[:, None]
    assert_allclose(found.coef, transcribed(data, mixing))
    known = fit(data, replicates=["x2", "x3"], matrix=np.linalg.inv(inverse), sampling="random")
    assert_allclose(known.coef, found.coef)
    assert known.se["x"] != pytest.approx(found.se["x"], rel=1e-3)


@pytest.mark.slow
def test_independent_columns_equal_their_joint_matrix(data):
    other, formula = np.array([[0.85, 0.15], [0.1, 0.9]]), "Surv(time, event) ~ second + x"
    mixing = np.linalg.inv(np.kron(MATRIX, other))[2 * data.x + data.second]
    candidates = np.broadcast_to([[0.0, 0], [1, 0], [0, 1], [1, 1]], (N, 4, 2))
    errors = [
        js.Misclassified(["x", "second"], matrix=np.kron(MATRIX, other)),
        js.Misclassified(["x", "second"], sensitivity=[0.8, 0.9], specificity=[0.9, 0.85]),
        [js.Misclassified("x", **RATES), js.Misclassified("second", matrix=other)],
    ]
    for error in errors:
        found = js.fit(formula, data, error=error, ties="breslow")
        assert_allclose(found.coef, transcribed(data, mixing, None, candidates))


def test_rates_by_outcome(data):
    inverses = np.linalg.inv([MATRIX, [[0.9, 0.1], [0.05, 0.95]]])
    found = fit(data, sensitivity={0: 0.8, 1: 0.95}, specificity=0.9, by="event")
    assert_allclose(found.coef, transcribed(data, inverses[data.event, data.x]))


@pytest.mark.slow
def test_predictive_values_are_converted_within_each_configuration(rng):
    data = designs.cohort(rng, N, discrete=True)
    predictive, mixing = np.array([[0.88, 0.12], [0.17, 0.83]]), np.empty((N, 2))
    for _, own in data.groupby("z"):
        joint = (np.bincount(own.x)[:, None] * predictive).T
        mixing[own.index] = np.linalg.inv(joint / joint.sum(axis=1, keepdims=True))[own.x]
    assert_allclose(fit(data, predictive=predictive).coef, transcribed(data, mixing))


def test_counts_equal_repeated_rows(rng, data):
    data = designs.validated(rng, data[:200], 0.5).assign(count=rng.integers(1, 4, 200))
    error = {"truth": "true", "sampling": "random"}
    counted = fit(data, options={"weights": "count"}, **error)
    repeated = fit(data.loc[data.index.repeat(data["count"])], **error)
    assert_allclose(counted.cov, repeated.cov)
    assert_allclose(counted.details["error_rates"].se, repeated.details["error_rates"].se)


@pytest.mark.slow
def test_splitting_follow_up_changes_nothing_and_asks_for_clusters(data):
    first = data.assign(start=0.0, time=data.time / 2, event=0)
    pieces = pd.concat([first, data.assign(start=data.time / 2)]).reset_index(names="id")
    formula, expected = "Surv(start, time, event) ~ x + z", fit(data, **RATES)
    found = fit(pieces, formula, {"cluster": "id"}, **RATES)
    assert_allclose(found.coef, expected.coef)
    assert_allclose(found.cov, expected.cov)
    with pytest.warns(js.FitWarning, match="name the subject's column in cluster"):
        fit(pieces, formula, **RATES)
    with pytest.raises(js.DataError, match="one row for each subject"):
        fit(pieces, formula, {"method": "weighted-km"}, **RATES)


def test_the_baseline_uses_corrected_sums(data):
    found = fit(data, **RATES)
    beta_x, beta_z = found.coef
    risk = np.linalg.inv(MATRIX)[data.x] @ np.exp([0, beta_x]) * np.exp(beta_z * data.z)
    times = np.sort(data.time[data.event == 1])
    expected = np.cumsum([1 / risk[data.time >= time].sum() for time in times])
    assert_allclose(found.baseline_cumulative_hazard().cumulative_hazard, expected)


def test_a_risk_set_whose_sum_is_negative_is_left_out_and_reported(rng):
    data = designs.cohort(rng, 2000, second_effect=2, level=0.1)
    data["x"] = designs.misread(rng, data.second, 0.9, 0.75)
    # Alone at the end and read as unexposed, this row's risk is 0.9 - 0.25 exp(b), to scale.
    data.loc[0, ["time", "event", "x"]] = 2, 1, 0
    rates = {"sensitivity": 0.9, "specificity": 0.75}
    with pytest.warns(js.FitWarning, match="Left out 1 event .* from time 2"):
        found = fit(data, **rates)
    data.loc[0, "event"] = 0
    assert found.converged
    assert found.details["events_left_out"] == 1
    assert_allclose(found.coef, fit(data, **rates).coef)


def test_no_root_is_never_an_ordinary_result(data):
    # Fewer of the dead are read as exposed than false positives alone would give.
    data["x"] = np.where(data.event == 1, data.index % 25 == 0, data.x)
    with pytest.warns(js.FitWarning, match="coefficient of 'x'.* no finite estimate"):
        found = fit(data, **RATES)
    assert not found.converged
    assert found.se.isna().all()


@pytest.mark.slow
def test_the_bootstrap_re_estimates_the_rates(rng):
    data = designs.validated(rng, designs.cohort(rng, 500, level=0.5), 0.5)
    error = {"truth": "true", "sampling": "random"}
    found = fit(data, options={"variance": js.Bootstrap(400)}, **error)
    assert_allclose(found.se, fit(data, **error).se, rtol=0.15)
