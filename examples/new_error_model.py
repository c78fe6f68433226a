"""A new error model: the covariate is a concentration, read as a Poisson count in a small volume.

`(1 + b / volume) ** count` has the mean `exp(b * concentration)`, which corrects the score.
"""

import jax
import jax.numpy as jnp

import jaxsurv as js
from jaxsurv import core


def counted_risk(params, volume, row):
    count, effect = row.design[0], params[0]
    terms = core.RowTerms.from_log_risk(count * jnp.log1p(effect / volume))
    return terms._replace(event_term=effect * count / volume)


def corrected(data, scenario):
    objective, weights = core.PartialLikelihood(counted_risk), jnp.ones(len(data["time"]))
    cohort = core.Cohort(
        core.Rows(data["count"][:, None]), core.risk_sets(data["time"], data["died"])
    )
    solution = core.maximize(objective, jnp.zeros(1), weights, scenario.volume, cohort)
    moves = core.influence(objective, solution, weights, scenario.volume, cohort)
    return (
        solution.params,
        jnp.sqrt(jnp.diag(core.sandwich(moves.weights, weights))),
        solution.status,
    )


def naive(data, scenario):
    design = data["count"][:, None] / scenario.volume
    return core.fit_cox(design, core.risk_sets(data["time"], data["died"]))


def counts(key, n=1000, effect=0.5, volume=2.0):
    keys = jax.random.split(key, 3)
    true = jax.random.uniform(keys[0], (n,), maxval=3)
    time = jax.random.exponential(keys[1], (n,)) / jnp.exp(effect * true)
    count = jax.random.poisson(keys[2], volume * true).astype(float)
    return {"time": jnp.minimum(time, 0.3), "died": time < 0.3, "count": count}, {"x": effect}


summary = js.sweep(counts, {"volume": [2.0, 5.0]}, [naive, corrected], replicates=400).summary()
print(summary[["volume", "estimator", "bias", "coverage"]])
