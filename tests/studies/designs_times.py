"""Designs with error in the survival time. The coefficient of x is 0.5, unless it is zero."""

from collections.abc import Callable

import numpy as np
import pandas as pd

import jaxsurv as js
from tests.studies.design import Design

#: The true time at which follow-up ends, from `(random, x, z)`.
Ends = Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray]


def cohort(random, n, ends: Ends, *, effect=0.5, shape=1.5, sd=None):
    """x is binary and z uniform with sd 1. Times are up to 3 too long, or have normal error."""
    x, z = random.integers(0, 2, n), random.uniform(-np.sqrt(3), np.sqrt(3), n)
    death = 5 * (random.exponential(size=n) / np.exp(effect * x + 0.3 * z)) ** (1 / shape)
    end = ends(random, x, z)
    true = np.minimum(death, end)
    noise = random.uniform(0, 3, n) if sd is None else random.normal(0, sd, n)
    table = pd.DataFrame(
        {"time": true + noise, "event": death <= end, "x": x, "z": z, "true": true}
    )
    return table, js.TimeWindow(earlier=3) if sd is None else js.TimeNoise(sd)


def alike(random, x, z):
    return random.uniform(1, 10, len(x))


def shorter_if_exposed(random, x, z):
    return random.uniform(1, np.where(x == 1, 4, 10))


def staggered_entry(random, x, z):
    """z is the date of diagnosis, and a few drop out."""
    return np.minimum(4.5 - 2 * z, random.exponential(30, len(x)))


def dropout_with_age(random, x, z):
    return np.minimum(8, random.exponential(7 * np.exp(-0.8 * z)))


def two_waves(random, x, z):
    """The exposed were mostly recruited late, and dropout rises with z."""
    is_late = random.random(len(x)) < np.where(x == 1, 0.8, 0.2)
    end = np.where(is_late, 3, 8) + random.random(len(x))
    return np.minimum(end, random.exponential(20 * np.exp(-0.5 * z)))


def _design(kind, ends, term="x", **options):
    truth = options.get("effect", 0.5) if term == "x" else 0.3

    def simulate(random, n):
        return cohort(random, n, ends, **options)

    return Design(kind, "Surv(time, event) ~ x + z", term, truth, simulate, None if truth else 0.5)


DESIGNS: dict[str, Design] = {
    "time windows": _design("sound", alike),
    "normal error in the time": _design("sound", alike, sd=1.0, shape=1.0),
    "time windows, exposed followed less long": _design("faulty", shorter_if_exposed, effect=0),
    "time windows, staggered entry": _design("faulty", staggered_entry, "z"),
    "normal error in the time, dropout with age": _design("faulty", dropout_with_age, "z", sd=1.5),
    "time windows, two waves and dropout": _design("faulty", two_waves, shape=1.2),
}
