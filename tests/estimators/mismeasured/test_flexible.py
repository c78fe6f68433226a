"""The flexible distribution of the true values, errors of changing size, and exact zeros."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxsurv as js
from tests.studies import designs_mismeasured as designs
from tests.studies.designs_mismeasured import LINEAR
from tests.studies.quasi_random import QuasiRandom

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
slow = pytest.mark.slow


def simulate(size, **options):
    return designs.cohort(np.random.default_rng(0), size, **options)


def with_true_values(size, **options):
    """The same cohort's fit without error. Its readings are drawn last."""
    data, _ = simulate(size, **options | {"read": lambda random, x, z, event: x})
    return js.fit(LINEAR, data)


def dense_joint_density(fit, data, grid):
    """(n, M, grid) of a component, the true value and its readings, by the documented model."""
    solved = fit._estimation.solved
    means, variances, scores, _ = map(np.asarray, solved.data.shared.values)
    rows = solved.data.subjects.features.values
    z, of_error = (np.asarray(part)[: len(data)] for part in (rows.predictors[:, 0], rows.of_error))
    own = np.asarray(solved.params)[-solved.problem.objective.covariate.size :]
    logits, (location, spread), slopes, rest = np.split(own, [len(means) - 1, len(means) + 1, -5])
    by_score, by_square, odds, ratio, log_sd = rest
    logits = np.insert(logits, len(means) // 2, 0) + z * location * scores
    weights = special.softmax(logits + (z * spread - 1) * scores**2 / 2, axis=1)[..., None]
    prior = weights * stats.norm.pdf(
        grid - data.w.mean(), *np.array([means, variances**0.5])[..., None]
    )
    sd = np.exp(log_sd + of_error @ slopes[:, None] + by_score * scores + by_square * scores**2 / 4)
    outlying, ratio = special.expit(odds - 3), np.exp(1 + ratio / 2)
    some = 1 - (1 - outlying) ** data[["w", "w2"]].count(axis=1).to_numpy()[:, None, None]
    density = 0
    for chance, factor in ((1 - some, 1), (some, (1 + outlying / some * (ratio**2 - 1)) ** 0.5)):
        first, second = (
            stats.norm.pdf(data[name].to_numpy()[:, None, None], grid, factor * sd[..., None])
            for name in ("w", "w2")
        )
        density += chance * prior * first * np.nan_to_num(second, nan=1.0)
    return density


def test_the_likelihood_is_that_of_a_dense_integral():
    data, error = simulate(300, truth=designs.log_normal, read=designs.growing, events=0.5)
    error = dataclasses.replace(error, heteroscedastic=True)
    fit = js.fit(LINEAR, data, error=error, method="likelihood", baseline="exponential")
    # Some components are very narrow, so each has its own grid.
    means, variances, *_ = map(np.asarray, fit._estimation.solved.data.shared.values)
    grid = data.w.mean() + means[:, None] + np.sqrt(variances)[:, None] * np.linspace(-7, 7, 57)
    density = dense_joint_density(fit, data, grid) * np.gradient(grid, axis=1)
    density, grid = density.reshape(len(data), -1), grid.ravel()
    t, e, z = data[["t", "e", "z"]].to_numpy(float).T[..., None]

    def loss(params):
        log_hazard = params[0] * grid + params[1] * z + params[2]
        return -np.log(
            (density * np.exp(e * log_hazard - t * np.exp(log_hazard))).sum(axis=1)
        ).sum()

    assert_allclose(fit.coef, optimize.minimize(loss, np.zeros(3)).x[:2], atol=1e-3)


@pytest.mark.parametrize(
    "method", ["calibration", "induced", pytest.param("likelihood", marks=slow)]
)
def test_with_a_tiny_error_it_is_the_plain_fit(method):
    data, _ = simulate(500, truth=designs.log_normal, events=0.5)
    error = js.Mismeasured("w", sd=1e-4, flexible=True)
    fit = js.fit(LINEAR, data, error=error, method=method)
    plain = js.fit(LINEAR, data, method="likelihood" if method == "likelihood" else None)
    assert_allclose(fit.coef, plain.coef, atol=1e-4)


@slow
@pytest.mark.parametrize("method", ["calibration", "induced", "likelihood"])
@pytest.mark.parametrize(
    ("truth", "read", "argument"),
    [
        (designs.normal, designs.additive, "flexible"),
        (designs.log_normal, designs.additive, "flexible"),
        (designs.two_humps, designs.additive, "flexible"),
        (designs.many_zeros, designs.additive, "flexible"),
        (designs.normal, designs.by_covariate, "heteroscedastic"),
    ],
)
def test_it_recovers_the_fit_to_the_true_values(truth, read, argument, method):
    options = {"truth": truth, "read": read, "events": 0.05, "slope": 0.3}
    data, error = simulate(40_000, **options)
    fit = js.fit(LINEAR, data, error=dataclasses.replace(error, **{argument: True}), method=method)
    exact = with_true_values(40_000, **options)
    # The estimate from the true values is efficient, so this is the sd of the difference.
    assert abs(fit.coef["w"] - exact.coef["w"]) < 3 * np.sqrt(fit.se["w"] ** 2 - exact.se["w"] ** 2)


@slow
@pytest.mark.parametrize("name", designs.HETEROSCEDASTIC)
def test_the_default_is_right_for_an_error_whose_size_varies(name):
    design, size = designs.DESIGNS[name], 5 * 4096  # so that the fifth read again is even too
    data, error = design.simulate(QuasiRandom(size), size)
    fit = js.fit(LINEAR, data, error=error)
    bias = fit.coef["w"] / design.truth - 1
    print(f"{name}: {bias:+.1%} by {fit.method}, with {len(fit.warnings)} warnings")
    assert abs(bias) < 0.03
    assert not fit.warnings


@slow
@pytest.mark.parametrize("method", ["calibration", "likelihood"])
def test_counts_are_repeated_rows(method):
    data, error = simulate(300, truth=designs.log_normal, events=0.5)
    error, options = (
        dataclasses.replace(error, flexible=True),
        {"method": method, "ties": "breslow"},
    )
    counted = js.fit(LINEAR, data.assign(count=2), error=error, weights="count", **options)
    repeated = js.fit(LINEAR, data.loc[data.index.repeat(2)], error=error, **options)
    # The outermost components lie at quantiles that depend on the number of rows.
    assert_allclose(counted.coef, repeated.coef, atol=0.1 * repeated.se.min())
    assert_allclose(counted.se, repeated.se, rtol=0.05)


def test_zeros_are_exact_under_relative_error():
    data, _ = simulate(1000, truth=designs.many_zeros, read=designs.proportional)
    error = js.Mismeasured("w", sd=0.5, relative=True)
    fit = js.fit(LINEAR, data, error=error, method="calibration")

    noise, is_positive = np.log1p(0.5**2), data.w > 0
    logs, z = np.log(data.w[is_positive]) + noise / 2, data.z[is_positive]
    fitted = np.polyval(np.polyfit(z, logs, 1), z)
    share = 1 - noise / np.var(logs - fitted, ddof=2)
    expected = np.exp(fitted + share * (logs - fitted) + share * noise / 2)
    by_hand = js.fit(LINEAR, data.assign(w=expected.reindex(data.index, fill_value=0)))
    assert_allclose(fit.coef, by_hand.coef, rtol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"sd": 1, "flexible": "yes"}, "True or False"),
        ({"sd": 1, "flexible": True, "berkson": True}, "classical error only"),
        ({"sd": 1, "heteroscedastic": True}, "needs replicates or truth in the cohort"),
        ({"truth": "x", "validation": "a.csv", "differential": True}, "in the cohort"),
    ],
)
def test_arguments_that_do_not_go_together_are_refused(arguments, complaint):
    with pytest.raises(js.DataError, match=complaint):
        js.Mismeasured("w", **arguments)


@pytest.mark.parametrize("method", ["calibration", "induced"])
def test_a_flexible_model_of_error_by_outcome_needs_the_likelihood(method):
    data, error = simulate(300, source="truth", differential=True, heteroscedastic=True)
    with pytest.raises(js.DataError, match=r"depends on the outcome.*likelihood"):
        js.fit(LINEAR, data, error=error, method=method)


@slow
def test_the_flexible_likelihood_removes_a_shift_by_outcome():
    options = {"truth": designs.gamma, "read": designs.recalled, "source": "truth", "events": 0.3}
    data, error = simulate(6000, **options, differential=True, flexible=True)
    fit = js.fit(LINEAR, data, error=error)
    assert fit.method == "likelihood"
    assert abs(fit.coef["w"] - with_true_values(6000, **options).coef["w"]) < 2 * fit.se["w"]


def test_models_that_a_method_lacks_are_refused():
    data, error = simulate(300)
    with pytest.raises(js.DataError, match="flexible distribution"):
        js.fit(LINEAR, data, error=dataclasses.replace(error, flexible=True), method="simex")
    with pytest.raises(js.DataError, match="one mismeasured column"):
        js.fit(LINEAR, data, error=js.Mismeasured(["w", "z"], sd=0.3, flexible=True))
    with pytest.raises(js.DataError, match="does not depend on the outcome"):
        js.score_test(LINEAR, data, error=dataclasses.replace(error, differential=True))
