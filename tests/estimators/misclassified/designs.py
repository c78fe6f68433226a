"""Simulated studies. Each design returns the arguments of `fit`; the effect of x is `EFFECT`."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsurv as js

EFFECT = 0.8
SENSITIVITY, SPECIFICITY = 0.8, 0.9
FORMULA = "Surv(time, event) ~ x + z"


def misread(rng, true, sensitivity=SENSITIVITY, specificity=SPECIFICITY):
    return (rng.random(len(true)) < np.where(true, sensitivity, 1 - specificity)).astype(int)


def cohort(rng, n=2000, *, discrete=False, level=0.25, second_effect=0.0):
    """About 37% have an event. z confounds x, and x goes with a second binary covariate."""
    z = rng.binomial(1, 0.5, n) if discrete else rng.normal(0.5, 0.7, n)
    true = rng.binomial(1, 1 / (1 + np.exp(1 - 0.8 * z)))
    second = rng.binomial(1, 0.3 + 0.3 * true)
    risk = level * np.exp(EFFECT * true + 0.4 * z + second_effect * second)
    failure, censoring = (
        rng.exponential(1 / risk) ** (1 / 1.5),
        np.minimum(rng.exponential(10, n), 1),
    )
    return pd.DataFrame(
        {
            "time": np.minimum(failure, censoring),
            "event": (failure <= censoring).astype(int),
            "x": misread(rng, true),
            "z": z,
            "true": true,
            "second": second,
        }
    )


def study(data, formula=FORMULA, options=None, column="x", **error):
    return {
        "formula": formula,
        "data": data,
        "error": js.Misclassified(column, **error),
        **(options or {}),
    }


def with_replicates(rng, data, share):
    """Of those read again, a third have one further reading and the others two."""
    draw = rng.random(len(data)) / share
    again = {
        name: np.where(draw < limit, misread(rng, data.true), np.nan)
        for name, limit in (("x2", 1), ("x3", 2 / 3))
    }
    return data.assign(**again)


def validated(rng, data, chance=0.25):
    return data.assign(true=data.true.where(rng.random(len(data)) < chance))


def known_rates(rng):
    return study(cohort(rng), sensitivity=SENSITIVITY, specificity=SPECIFICITY)


def external_validation(rng):
    return study(cohort(rng), truth="true", validation=cohort(rng, 500))


def small_external_validation(rng):
    return study(cohort(rng, 16000), truth="true", validation=cohort(rng, 200))


def internal_validation(rng):
    return study(validated(rng, cohort(rng)), truth="true")


def validation_by_recorded_level(rng):
    data = cohort(rng)
    return study(validated(rng, data, np.where(data.x, 0.6, 0.12)), truth="true")


def all_positives_and_more_cases_validated(rng):
    data = cohort(rng)
    return study(validated(rng, data, np.where(data.x, 1, 0.15 + 0.3 * data.event)), truth="true")


def internal_replicates(rng):
    return study(with_replicates(rng, cohort(rng), 0.4), replicates=["x2", "x3"])


def external_replicates(rng):
    outside = with_replicates(rng, cohort(rng, 1000), 1)
    return study(cohort(rng), replicates=["x2", "x3"], validation=outside)


def two_independent_columns(rng):
    data = cohort(rng, second_effect=-0.5)
    data["second"] = misread(rng, data.second, 0.9, 0.85)
    rates = {"sensitivity": [SENSITIVITY, 0.9], "specificity": [SPECIFICITY, 0.85]}
    return study(data, f"{FORMULA} + second", column=["x", "second"], **rates)


def joint_matrix(rng):
    def draw(n):
        data = cohort(rng, n, second_effect=-0.5)
        # A slip in x makes one in the second column more likely.
        slip = rng.random(n) < np.where(data.x == data.true, 0.05, 0.3)
        return data.assign(true_second=data.second, second=data.second ^ slip)

    truth = ["true", "true_second"]
    return study(
        draw(2000),
        f"{FORMULA} + second",
        column=["x", "second"],
        truth=truth,
        validation=draw(1000),
    )


def rates_by_group(rng):
    data = cohort(rng, discrete=True)
    data["x"] = misread(rng, data.true, 0.7 + 0.2 * data.z, 0.95 - 0.1 * data.z)
    return study(validated(rng, data, 0.3), truth="true", by="z")


def rates_by_outcome(rng):
    data = cohort(rng)
    data["x"] = misread(rng, data.true, 0.7 + 0.2 * data.event, 0.95 - 0.1 * data.event)
    return study(validated(rng, data, 0.3), truth="true", by="event")


def symmetric(parameters):
    return jnp.array([[1 - parameters[0], parameters[0]], [parameters[0], 1 - parameters[0]]])


def matrix_function(rng):
    data = cohort(rng)
    data["x"], again = (misread(rng, data.true, 0.87, 0.87) for _ in range(2))
    data["x2"] = np.where(rng.random(len(data)) < 0.3, again, np.nan)
    return study(data, matrix=symmetric, parameters=[0.1], replicates="x2")


def time_dependent(rng):
    """Exposure is read at 0 and 1, better the second time. Each reading serves two rows."""
    n, rows = 1000, []
    true, alive = rng.binomial(1, 0.35, n), np.ones(n, bool)
    z = rng.normal(0.5 * true)
    for period in range(2):
        true = np.where(rng.random(n) < 0.3 * period, 1 - true, true)
        x = misread(rng, true, 0.8 + 0.1 * period, 0.9)
        for start in (period, period + 0.5):
            wait = rng.exponential(1 / (0.2 * np.exp(EFFECT * true + 0.4 * z)))
            piece = {"id": range(n), "start": start, "stop": start + np.clip(wait, 1e-4, 0.5)}
            rows.append(
                pd.DataFrame(piece | {"event": wait < 0.5, "x": x, "z": z, "period": period})[alive]
            )
            alive = alive & (wait >= 0.5)
    rates = {"sensitivity": {0: 0.8, 1: 0.9}, "specificity": 0.9, "by": "period"}
    return study(pd.concat(rows), "Surv(start, stop, event) ~ x + z", {"cluster": "id"}, **rates)


def predictive_values(rng):
    data = cohort(rng, discrete=True)
    rows = {}
    for z in (0, 1):
        exposed = 1 / (1 + np.exp(1 - 0.8 * z))
        joint = np.array([[SPECIFICITY, 1 - SENSITIVITY], [1 - SPECIFICITY, SENSITIVITY]]) * [
            1 - exposed,
            exposed,
        ]
        rows[z] = joint / joint.sum(axis=1, keepdims=True)
    return study(data, predictive=rows, by="z")


def followed_to_the_last_death(rng, method="corrected-score"):
    data = cohort(rng, discrete=True, level=20)
    return study(data, options={"method": method}, sensitivity=SENSITIVITY, specificity=SPECIFICITY)


def sums_near_zero(rng):
    """The exposed die out, so the late corrected sums are mostly noise."""
    data = cohort(rng, level=20)
    return study(
        data.assign(x=misread(rng, data.true, 0.75, 0.7)), sensitivity=0.75, specificity=0.7
    )


def weighted_km_to_the_last_death(rng):
    return followed_to_the_last_death(rng, "weighted-km")


def weighted_km_external(rng):
    options = {"method": "weighted-km"}
    return study(
        cohort(rng, 4000, discrete=True), options=options, truth="true", validation=cohort(rng, 800)
    )


def weighted_km_linear_internal(rng):
    data = validated(rng, cohort(rng, 4000, discrete=True))
    return study(data, options={"method": "weighted-km-linear"}, truth="true")


def weighted_km_delayed_entry(rng):
    data = cohort(rng, 4000, discrete=True, level=0.5)
    data["entry"] = np.maximum(rng.uniform(-0.3, 0.8, len(data)), 0)
    rates = {"sensitivity": SENSITIVITY, "specificity": SPECIFICITY}
    return study(
        data[data.time > data.entry + 1e-6],
        "Surv(entry, time, event) ~ x + z",
        {"method": "weighted-km"},
        **rates,
    )


def hybrid(rng):
    return study(validated(rng, cohort(rng)), options={"method": "hybrid"}, truth="true")


def hybrid_weighted_km(rng):
    data = validated(rng, cohort(rng, 4000, discrete=True))
    return study(data, options={"method": js.Hybrid("weighted-km")}, truth="true")


def induced_with_rare_events(rng):
    data = cohort(rng, 8000, level=0.025)
    return study(data, options={"method": "induced"}, truth="true", validation=cohort(rng, 500))


def weibull_likelihood(rng):
    options = {"method": "likelihood", "baseline": "weibull"}
    return study(validated(rng, cohort(rng)), options=options, truth="true")
