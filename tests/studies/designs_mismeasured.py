"""Designs with a continuous covariate in error."""

from functools import partial

import numpy as np
import pandas as pd

import jaxsurv as js
from tests.studies.design import Design

LINEAR, QUADRATIC = "Surv(t, e) ~ w + z", "Surv(t, e) ~ w + I(w**2) + z"
ON_AGE = "Surv(a, t, e) ~ w + z"
SLOPE = np.log(1.4)


def normal(random, z):
    return 0.3 * z + random.standard_normal(len(z))


def log_normal(random, z):
    return np.exp(0.7 * random.standard_normal(len(z)))


def log_normal_by_covariate(random, z):
    return np.exp(0.35 * z + 0.5 * random.standard_normal(len(z)))


def gamma(random, z):
    return random.gamma(3, 1, len(z)) / 3**0.5


def two_humps(random, z):
    return 2.5 * (random.random(len(z)) < 0.15) + 0.2 * z + 0.5 * random.standard_normal(len(z))


def heavy_tails(random, z):
    return 0.2 * z + random.laplace(0, 0.7, len(z))


def bounded(random, z):
    """A score that piles up at its ceiling."""
    return 4.5 * random.beta(3 * np.exp(0.2 * z), 0.9)


def many_zeros(random, z):
    return (random.random(len(z)) > 0.4) * random.gamma(1.5, 1, len(z)) / 1.2


def additive(random, x, z, event, sd=0.8):
    return x + sd * random.standard_normal(len(x))


def proportional(random, x, z, event):
    return x * np.exp(0.5 * random.standard_normal(len(x)) - 0.125)


def growing(random, x, z, event):
    return x + (0.3 + 0.35 * x) * random.standard_normal(len(x))


def by_covariate(random, x, z, event):
    return x + np.where(z > 0, 1.1, 0.4) * random.standard_normal(len(x))


def with_outliers(random, x, z, event):
    return x + np.where(random.random(len(x)) < 0.08, 1.8, 0.6) * random.standard_normal(len(x))


def long_tailed(random, x, z, event):
    return x + (0.4 + 0.15 * np.abs(x)) * random.standard_t(5, len(x))


def worse_in_a_few(random, x, z, event):
    return x + random.laplace(0, np.where(z > 0.8, 0.9, 0.35))


def with_blunders(random, x, z, event):
    """Scores near their ceiling are read best."""
    sd = np.where(random.random(len(x)) < 0.02, 3.0, 1.1 - 0.15 * x)
    return x + sd * random.standard_normal(len(x))


def recalled(random, x, z, event):
    return 1 + 0.8 * x + 0.3 * event + 0.6 * random.standard_normal(len(x))


def cohort(
    random,
    size,
    *,
    truth=normal,
    read=additive,
    slope=SLOPE,
    curvature=0.0,
    events=0.1,
    source="replicates",
    **options,
):
    """A fifth of the rows have a replicate or the true value."""
    z = random.standard_normal(size)
    x = truth(random, z)
    risk = np.exp(slope * x + curvature * x**2 + 0.3 * z)
    time = (random.exponential(size=size) / risk) ** (1 / 1.3)
    end = np.quantile(time, events)
    table = pd.DataFrame({"t": np.minimum(time, end), "e": time <= end, "z": z})
    return measured(random, table, x, read, source, options)


def aged(random, size, *, truth=normal, years=2):
    """The survivors of a birth cohort enter between the ages of 60 and 90."""
    z = random.standard_normal(4 * size)
    x, entry = truth(random, z), random.uniform(60, 90, 4 * size)
    risk = 4e-5 * np.exp(np.log(2) * x + 0.3 * z)
    death = np.log1p(random.exponential(size=4 * size) * 0.09 / risk) / 0.09
    alive = np.flatnonzero(death > entry)[:size]
    x, z, entry, death = x[alive], z[alive], entry[alive], death[alive]
    table = pd.DataFrame({"a": entry, "t": np.minimum(death, entry + years), "z": z})
    return measured(random, table.assign(e=death < entry + years), x, additive, "replicates", {})


def measured(random, table, x, read, source, options):
    reading = partial(read, random, x, table["z"].to_numpy(), table["e"].to_numpy())
    table["w"] = reading()
    if source == "stated":
        return table, js.Mismeasured("w", sd=0.8)
    further = reading() if source == "replicates" else x
    table["w2"] = np.where(np.arange(len(x)) < len(x) // 5, further, np.nan)
    return table, js.Mismeasured("w", **{source: "w2"}, **options)


def with_outside_study(random, size, *, sd):
    table, _ = cohort(random, size)
    x = normal(random, random.standard_normal(size // 4))
    outside = pd.DataFrame({name: additive(random, x, None, None, sd) for name in ("w", "w2")})
    return table, js.Mismeasured("w", replicates="w2", validation=outside)


def assigned_dose(random, size):
    z, dose = random.standard_normal((2, size))
    time = random.exponential(size=size) / np.exp(0.7 * additive(random, dose, z, None) + 0.3 * z)
    end = np.quantile(time, 0.6)
    table = pd.DataFrame({"t": np.minimum(time, end), "e": time <= end, "z": z, "w": dose})
    return table, js.Mismeasured("w", sd=0.8, berkson=True)


def linear(kind, slope=SLOPE, **settings):
    return Design(kind, LINEAR, "w", slope, partial(cohort, slope=slope, **settings))


DESIGNS = {
    "normal truth, replicates": linear("sound"),
    "normal truth, validated": linear("sound", source="truth"),
    "normal truth, stated error": linear("sound", source="stated"),
    "normal truth, outside study": Design(
        "sound", LINEAR, "w", SLOPE, partial(with_outside_study, sd=0.8)
    ),
    "common events": linear("faulty", 0.7, events=0.8),
    "common events, assigned dose": Design("faulty", LINEAR, "w", 0.7, assigned_dose),
    "log-normal truth": linear("faulty", truth=log_normal),
    "skewed truth, no curvature": Design(
        "faulty", QUADRATIC, "I(w ** 2)", 0.0, partial(cohort, truth=gamma, slope=0.4), 0.4
    ),
    "zeros, proportional error": linear("faulty", truth=many_zeros, read=proportional),
    "normal truth, quadratic term": Design(
        "faulty", QUADRATIC, "w", 0.3, partial(cohort, slope=0.3, curvature=0.15, events=0.05)
    ),
    "age as the time scale": Design("faulty", ON_AGE, "w", np.log(2), aged),
    "two humps, common events": linear("faulty", 0.5, truth=two_humps, events=0.5),
    "zeros, additive error, validated": linear("faulty", truth=many_zeros, source="truth"),
    "skewed by a covariate, growing error": linear(
        "faulty", truth=log_normal_by_covariate, read=growing, events=0.3
    ),
    "error's size by a covariate": linear("faulty", 0.5, read=by_covariate, events=0.2),
    "cases overstate, validated": linear("faulty", read=recalled, source="truth", events=0.2),
    "skewed truth on the age scale": Design(
        "faulty", ON_AGE, "w", np.log(2), partial(aged, truth=gamma, years=3)
    ),
    "heavy tails, error's size by a covariate": linear(
        "faulty", 0.5, truth=heavy_tails, read=by_covariate, events=0.4
    ),
    "a ceiling, common events, validated": linear(
        "faulty", 0.6, truth=bounded, source="truth", events=0.6
    ),
    "log-normal truth, cases overstate": linear(
        "faulty", truth=log_normal, read=recalled, source="truth", events=0.3
    ),
    "skewed truth, outlying readings": linear(
        "faulty", 0.5, truth=gamma, read=with_outliers, events=0.25
    ),
    # No model was tuned on the next three.
    "two humps, long-tailed error that grows": linear(
        "faulty", 0.5, truth=two_humps, read=long_tailed, events=0.3
    ),
    "skewed by a covariate, a few read badly, validated": linear(
        "faulty",
        0.5,
        truth=log_normal_by_covariate,
        read=worse_in_a_few,
        source="truth",
        events=0.4,
    ),
    "a ceiling, shrinking error with blunders": linear(
        "faulty", 0.6, truth=bounded, read=with_blunders, events=0.5
    ),
    "outside study with less error": Design(
        "unidentified", LINEAR, "w", SLOPE, partial(with_outside_study, sd=0.4)
    ),
}
#: Those in which the error's size varies. The default's fit takes seconds.
HETEROSCEDASTIC = (
    "skewed by a covariate, growing error",
    "error's size by a covariate",
    "heavy tails, error's size by a covariate",
    "skewed truth, outlying readings",
    "two humps, long-tailed error that grows",
    "skewed by a covariate, a few read badly, validated",
    "a ceiling, shrinking error with blunders",
)
