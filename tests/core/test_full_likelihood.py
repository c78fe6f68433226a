"""The public full likelihood, against likelihoods written with SciPy's Weibull distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import weibull_min

from jaxsurv import core

ROWS = 150
maximize = jax.jit(core.maximize, static_argnums=0)


def weibull(params, x):
    coefficient, log_level, log_shape = params[:3]
    shape = np.exp(log_shape)
    return weibull_min(shape, scale=np.exp(-(log_level + coefficient * x) / shape))


def assert_maximises(solution, loglik):
    best = minimize(lambda params: -loglik(params), np.zeros(len(solution.params)), jac="3-point")
    assert solution.status == core.Status.CONVERGED
    assert solution.value == pytest.approx(-best.fun, abs=1e-7)
    np.testing.assert_allclose(solution.params, best.x, atol=1e-5)


def test_exact_times_with_delayed_entry_and_weights():
    random = np.random.default_rng(0)
    x, weights = random.normal(size=ROWS), random.uniform(0.5, 2, ROWS)
    time = weibull([0.5, 0.0, 0.4], x).rvs(random_state=random)
    stop, event = np.minimum(time, 1.5), time < 1.5
    start = stop * random.uniform(0, 0.5, ROWS)
    subjects = core.Subjects(core.Rows(x[:, None]), core.ExactTimes(start, stop, event))
    likelihood = core.FullLikelihood(core.Weibull())

    def loglik(params):
        law = weibull(params, x)
        return weights @ (np.where(event, law.logpdf(stop), law.logsf(stop)) - law.logsf(start))

    solution = maximize(likelihood, np.zeros(3), weights, None, core.Sample(subjects, 1.0))
    assert_maximises(solution, loglik)


def current_status(curve, log_risk, error, observed):
    visit, is_ill = observed
    cumulative = jnp.exp(log_risk) * curve.cumulative(visit)
    return jnp.where(is_ill, jnp.log(-jnp.expm1(-cumulative)), -cumulative), 0.0


class Misread:
    size, nodes = 1, 2

    def __call__(self, params, error, subject, shared):
        prior = jax.nn.softmax(jnp.append(0.0, params))
        reading = jnp.where(jnp.arange(2) == subject.features, error, 1 - error)
        return core.Candidates(subject.covariates, prior * reading), None

    def outside(self, params, error, shared):
        return 0.0


def test_an_outcome_model_and_a_covariate_model_from_a_user():
    random = np.random.default_rng(0)
    x, visit = random.random(ROWS) < 0.4, random.uniform(0.2, 1.5, ROWS)
    recorded = (x ^ (random.random(ROWS) < 0.1)) * 1
    is_ill = weibull([0.7, -0.3, 0.2], x).rvs(random_state=random) < visit
    rows = core.Rows(np.zeros((ROWS, 0)), candidates=np.tile([[0.0], [1.0]], (ROWS, 1, 1)))
    sample = core.Sample(core.Subjects(rows, (visit, is_ill), features=recorded), 1.0)
    likelihood = core.FullLikelihood(core.Weibull(), current_status, Misread())

    def loglik(params):
        total = 0.0
        for level in (0, 1):
            prior = np.exp(level * params[3]) / (1 + np.exp(params[3]))
            law = weibull(params, level)
            outcome = np.where(is_ill, law.cdf(visit), law.sf(visit))
            total += prior * np.where(recorded == level, 0.9, 0.1) * outcome
        return np.log(total).sum()

    error = core.ErrorParameters(covariate=0.9)
    assert_maximises(maximize(likelihood, np.zeros(4), np.ones(ROWS), error, sample), loglik)
