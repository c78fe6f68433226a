"""A new correction: a covariate whose error has a Laplace distribution, with heavy tails.

Such an error multiplies the mean of exp(b x) by 1 / (1 - (b * scale) ** 2). Dividing that out
corrects the risk-set sums, and so the score.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

import jaxsurv as js
from jaxsurv import core, extend


@dataclass(frozen=True)
class LaplaceRisk:
    place: int  # of the covariate that is in error

    def __call__(self, params, error, row):
        log_risk = row.design @ params + row.offset
        correction = jnp.log1p(-((params[self.place] * error["scale"]) ** 2))
        return core.RowTerms.from_log_risk(log_risk + correction)._replace(event_term=log_risk)


class Laplace(extend.Estimator):
    name = "laplace"
    parameters = ("scale",)

    def problem(self, arrays):
        objective = core.PartialLikelihood(LaplaceRisk(*arrays.error_prone))
        cohort = core.Cohort(core.Rows(arrays.design, arrays.offset), arrays.risk_sets)
        return extend.Problem(objective, jnp.zeros(arrays.design.shape[1]), cohort)


def cohort(key, n=1000, scale=0.4):
    keys = jax.random.split(key, 3)
    true, age = jax.random.normal(keys[0], (2, n))
    time = jax.random.exponential(keys[1], (n,)) / jnp.exp(0.5 * true + 0.3 * age)
    x, again = true + scale * jax.random.laplace(keys[2], (2, n))
    columns = {"time": jnp.minimum(time, 0.5), "died": time < 0.5, "x": x, "again": again}
    return columns | {"age": age}, {"x": 0.5}


def scale_from_repeats(weights, columns):
    return jnp.sqrt(jnp.average((columns["x"] - columns["again"]) ** 2, weights=weights)) / 2


formula, data = "Surv(time, died) ~ x + age", js.simulate(cohort, seed=1)

published = extend.Error("x", scale=js.Estimate(0.4, se=0.03))
fit = js.fit(formula, data, error=published, method=Laplace())
print(fit.summary())
print(fit.predict(data.head(1), times=[0.2, 0.4]))
print(fit.error_gradient)
print(fit.bias_grid(scale=[0.2, 0.3, 0.4]).table)

estimated = extend.Error("x", reads="again", scale=scale_from_repeats)
print(js.fit(formula, data, error=estimated, method=Laplace(), variance="bootstrap").se)

estimators = {"laplace": {"method": Laplace(), "formula": formula, "error": estimated}}
study = js.sweep(cohort, {"scale": [0.2, 0.4]}, estimators, replicates=400)
print(study.summary()[["scale", "bias", "coverage"]])
