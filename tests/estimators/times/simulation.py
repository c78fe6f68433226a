"""The thesis's two-group experiment, with censoring and other baselines added."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import optimize, stats

import jaxsurv as js

EFFECT = np.log(2)
MEDIAN = 3.0
FORMULA = "Surv(time, event) ~ x"


def _scores(cumulative, event, x):
    """Of true times with this cumulative baseline hazard."""
    level = event - np.exp(EFFECT * x) * cumulative
    return np.array([level, event + np.log(cumulative) * level])


def _between(values):
    return (values[..., 1:] + values[..., :-1]) / 2


@dataclass(frozen=True)
class Scenario:
    """Two equal groups with relative risk 2 and a pooled median of 3.

    `shape` is a Weibull shape, or "lognormal" or "bathtub". Follow-up ends at a time that is
    "uniform" from zero, "exponential" or "fixed", on the true or the recorded `clock`.
    """

    shape: float | str = 1.0
    sd: float = 2.0
    censored: float = 0.0
    error: str = "uniform"
    ends: str = "uniform"
    clock: str = "true"

    def description(self, **options):
        if self.error == "uniform":
            return js.TimeWindow(earlier=self.sd * np.sqrt(12), **options)
        return js.TimeNoise(sd=self.sd, **options)

    def draw(self, rows, seed):
        random = np.random.default_rng(seed)
        x, true, error, end = self._parts(rows, random)
        end = end * self._follow_up - (error if self.clock == "recorded" else 0)
        exit_time = np.minimum(true, end)
        return pd.DataFrame(
            {"time": exit_time + error, "event": true <= end, "x": x, "true": exit_time}
        )

    def controls(self, data):
        """(2, 2) each group's scores for the hazard's level and shape. Their means are zero.

        An estimate follows them most closely if they are the scores of the recorded times.
        """
        x, event = data.x.to_numpy(), data.event.to_numpy(int)
        if self.clock == "recorded":
            grid = np.geomspace(1e-12, 40, 20_000)
            scores = _scores(np.interp(data.true, self._inverse_hazard(grid), grid), event, x)
        else:
            cuts, table = self._expected_scores
            scores = table[:, x, event, np.searchsorted(cuts, data.time)]
        return scores @ np.eye(2)[x]

    @cached_property
    def _expected_scores(self):
        """Cuts in the recorded time, and the mean `_scores` by group, status and piece."""
        cumulative = np.append(0, np.geomspace(1e-7, 25, 20_000))
        middles, x = _between(cumulative), np.arange(2)[:, None]
        scaled = self._inverse_hazard(cumulative) / self._follow_up
        followed = {"uniform": 1 - scaled.clip(max=1), "exponential": np.exp(-scaled)}.get(
            self.ends, 1.0 * (scaled < 1)
        )
        alive = np.exp(-np.exp(EFFECT * x) * cumulative)
        chances = -np.stack(
            [np.diff(followed) * _between(alive), np.diff(alive) * _between(followed)], axis=1
        )
        cuts = np.quantile(self.draw(100_000, 0).time, np.linspace(0.001, 0.999, 300))
        is_uniform = self.error == "uniform"
        error = stats.uniform(0, self.sd * np.sqrt(12)) if is_uniform else stats.norm(0, self.sd)
        below = error.cdf(cuts - self._inverse_hazard(middles)[:, None])
        pieces = np.diff(below, prepend=0, append=1)
        scores = _scores(middles, np.arange(2)[:, None], x[:, None])
        return cuts, (chances * scores) @ pieces / np.maximum(chances @ pieces, 1e-300)

    def _parts(self, rows, random):
        x = np.arange(rows) % 2
        true = self._inverse_hazard(random.exponential(size=rows) / np.exp(EFFECT * x))
        if self.error == "uniform":
            error = random.uniform(0, self.sd * np.sqrt(12), rows)
        else:
            error = random.normal(0, self.sd, rows)
        level = random.uniform(size=rows)
        end = {"uniform": level, "exponential": -np.log(level), "fixed": np.ones(rows)}[self.ends]
        return x, true, error, end

    def _inverse_hazard(self, cumulative):
        # Half of the pooled groups survive this cumulative hazard: section 5.3.1 of the thesis.
        at_median = -np.log((np.sqrt(5) - 1) / 2)
        if self.shape == "lognormal":
            scores = stats.norm.isf(np.exp(-np.append(cumulative, at_median)))
            return MEDIAN * np.exp(scores[:-1] - scores[-1])
        if self.shape == "bathtub":
            grid = np.geomspace(1e-12, 20, 4000)
            return MEDIAN * np.interp(cumulative / at_median, 0.8 * grid**0.5 + 0.2 * grid**3, grid)
        return MEDIAN * (cumulative / at_median) ** (1 / self.shape)

    @cached_property
    def _follow_up(self):
        if self.censored == 0:
            return np.inf
        _, true, error, end = self._parts(100_000, np.random.default_rng(0))
        seen = true + error if self.clock == "recorded" else true
        return optimize.brentq(lambda scale: (seen > scale * end).mean() - self.censored, 1e-3, 1e4)
