"""A neural relative risk, trained with optax under a loss corrected for misclassification."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxsurv import core

generator = np.random.default_rng(0)
age, exposed = generator.uniform(-2, 2, 6000), generator.random(6000) < 0.4
time = generator.exponential(np.exp(-np.sin(1.5 * age) - exposed))
matrix = np.array([[0.85, 0.15], [0.25, 0.75]])  # P(recorded | true)
recorded = (generator.random(6000) < matrix[exposed * 1, 1]) * 1
cohort = core.Cohort((age, recorded), core.risk_sets(np.minimum(time, 0.5), time < 0.5))


def log_risks(network, age):
    """At both true levels."""
    hidden = jnp.tanh(age * network["slopes"] + network["shifts"])
    return hidden @ network["outputs"] + jnp.arange(2) * (hidden @ network["gap"] + network["mean"])


def risk(network, mixing, row):
    logs, shares = log_risks(network, row[0]), mixing[row[1]]
    return core.RowTerms(shares @ logs, shares @ jnp.exp(logs), jnp.zeros(()))


@jax.jit
def train(mixing):
    """The mean log hazard ratio of the exposure, and the log risk of the unexposed by age."""
    optimizer, zeros = optax.adam(0.03), jnp.zeros(6)
    start = {
        "slopes": zeros + 1,
        "shifts": jnp.linspace(-2, 2, 6),
        "outputs": zeros,
        "gap": zeros,
        "mean": 0.0,
    }

    def loss(network):
        return -core.PartialLikelihood(risk)(network, jnp.ones(6000), mixing, cohort) / 6000

    def step(_, carry):
        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    network = jax.lax.fori_loop(0, 300, step, (start, optimizer.init(start)))[0]
    unexposed, if_exposed = jax.vmap(log_risks, (None, 0))(network, age).T
    return jnp.mean(if_exposed - unexposed), unexposed


with jax.enable_x64(True):
    corrected, by_age = jax.device_get(train(np.linalg.inv(matrix)))
    naive = float(train(np.eye(2))[0])
print(f"log hazard ratio: true 1, corrected {corrected:.2f}, naive {naive:.2f}")
