"""Baseline hazards in a saved fit."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsurv._data.study import Study
from jaxsurv._engine.hazards import Baseline, Hazard, HazardVariance, SmoothHazard, StepHazard
from jaxsurv._outcomes.visits.hazards import Death, SmoothVisitHazard, VisitHazard
from jaxsurv._runtime.memory import require_memory
from jaxsurv.core._baselines import Piecewise, Spline, SplineKnots, Weibull

_POOLED_EVENTS = 10
_BYTES_TO_WRITE = 130  # for each number, in lists and then in copies of the text
_STEPS = ("strata", "times", "log_values")
_VISITS = (*_STEPS, "shown", "blind", "roots", "covariance", "slack", "days", "dates")


def describe_baseline(
    baseline: Baseline, strata: int, has_variance: bool, study: Study | None
) -> dict[str, Any]:
    """Given the `study`, the slopes of a step function are pooled over its events."""
    hazard = baseline.hazard
    stored = {"centre": np.asarray(baseline.centre), "offset_centre": baseline.offset_centre}
    if isinstance(hazard, VisitHazard):
        return stored | {"form": "visits"} | {name: getattr(hazard, name) for name in _VISITS}
    if isinstance(hazard, SmoothVisitHazard):
        stored["death"] = None
        if death := hazard.death:
            alone = Baseline(partial(_same, death.hazard), baseline.centre)
            stored["death"] = [describe_baseline(alone, strata, has_variance, None), *death[1:]]
    if isinstance(hazard, SmoothHazard):
        form, knots = hazard.form, hazard.knots
        name = type(form).__name__.lower()
        return stored | {
            "form": "exponential" if form == Weibull(exponential=True) else name,
            "knots": jax.tree.leaves(knots) if isinstance(form, Spline) else knots,
            **{name: getattr(hazard, name) for name in ("params", "times", "covariance")},
        }
    assert isinstance(hazard, StepHazard)
    steps, width = len(hazard.times), len(baseline.centre)
    require_memory(
        _BYTES_TO_WRITE * steps * (width + 4),
        f"Saving a baseline of {steps:,} steps",
        "Round the times, which leaves fewer.",
    )
    at_steps = HazardVariance(np.full((steps, width), np.nan), np.full(steps, np.nan))
    if has_variance:
        at_steps = HazardVariance(
            *map(np.concatenate, zip(*map(baseline.variances, range(strata)), strict=True))
        )
        if study is not None:
            at_steps = at_steps._replace(slopes=_pooled(at_steps.slopes, hazard, study))
    return stored | {
        "form": "steps",
        **{name: getattr(hazard, name) for name in _STEPS},
        **at_steps._asdict(),
    }


def _pooled(slopes: np.ndarray, hazard: StepHazard, study: Study) -> np.ndarray:
    """The slopes that follow if each block of ten events or more shares one risk-set mean.

    Exact slopes give each risk set's mean covariates, and two of those the row that left between.
    """
    event = study.survival.event
    times, strata = study.survival.stop[event], 0 if study.strata is None else study.strata[event]
    result = slopes.copy()
    for stratum, event_times in pd.Series(times).groupby(strata + np.zeros(len(times), int)):
        rows = hazard.rows_of(stratum)
        logs, exact = hazard.log_values[rows], slopes[rows]
        ends = block_ends(np.searchsorted(np.sort(event_times), hazard.times[rows], side="right"))
        block = np.searchsorted(ends, np.arange(len(logs)))
        end, before = ends[block], np.append(-1, ends)[block]
        # A slope is a mean over the cumulative hazard so far, of which this much is older.
        with np.errstate(all="ignore"):
            older = np.exp(np.append(logs, -np.inf)[before] - logs)
            share = np.nan_to_num((older - older[end]) / (1 - older[end]))[:, None]
        result[rows] = exact[end] + share * (exact[before] - exact[end])
    return result


def block_ends(passed: np.ndarray) -> np.ndarray:
    """The last step of each block, from the number of events up to each step."""
    counts = np.append(0, passed)
    end_from, ends = np.searchsorted(passed, counts + _POOLED_EVENTS).tolist(), [-1]
    latest = np.searchsorted(passed, counts[-1] - _POOLED_EVENTS, side="right") - 1
    while (end := end_from[ends[-1] + 1]) <= latest:
        ends.append(end)
    return np.array([*ends[1:], len(passed) - 1])


def restore_baseline(stored: Mapping[str, Any], strata: int, width: int) -> Baseline:
    form, variances = stored["form"], None
    hazard: Hazard
    if form == "visits":
        hazard = visits = VisitHazard(**{name: stored[name] for name in _VISITS}, posterior=None)
        size, variances = visits.roots.shape[1], visits.variances
        require_shapes(stored, (strata, size), "shown", "blind", "roots", "slack")
        require_shapes(stored, (int(visits.shown.sum()),), *_STEPS)
    elif form == "steps":
        hazard = StepHazard(*(stored[name] for name in _STEPS))
        require_shapes(stored, (len(hazard.times),), *_STEPS, "variance")
        require_shapes(stored, (len(hazard.times), width), "slopes")
        at_steps = HazardVariance(stored["slopes"], stored["variance"])
        variances = partial(partial, _part, hazard, at_steps)
    else:
        size, knots = stored["params"].shape[1], stored["knots"]
        forms: dict[str, Any] = {"spline": Spline(size - 1), "piecewise": Piecewise(size)}
        forms |= {"weibull": Weibull(), "exponential": Weibull(exponential=True)}
        knots = SplineKnots(*knots) if form == "spline" else knots
        hazard = SmoothHazard(
            forms[form], stored["params"], knots, stored["times"], stored["covariance"]
        )
        require_shapes(stored, (strata, forms[form].size), "params")
        hazard.log_cumulative(0, hazard.times[:1])  # the knots must suit the form
        if "death" in stored:
            death = stored["death"] and _restore_death(stored["death"], strata, width, size)
            hazard = SmoothVisitHazard(**vars(hazard), death=death, posterior=None)
    if form != "steps":
        require_shapes(stored, (strata, width + size, width + size), "covariance")
    require_shapes(stored, (width,), "centre")
    return SavedBaseline(
        partial(_same, hazard), stored["centre"], float(stored["offset_centre"]), variances
    )


def _restore_death(parts: list[Any], strata: int, width: int, of_illness: int) -> Death:
    stored, coefficients, covariance = parts
    hazard: Any = restore_baseline(stored, strata, width).hazard
    death, size = Death(hazard, coefficients, covariance), 2 * width + of_illness + hazard.form.size
    require_shapes(death._asdict(), (width,), "coefficients")
    require_shapes(death._asdict(), (strata, size, size), "covariance")
    return death


class SavedBaseline(Baseline):
    """It holds only NumPy arrays, so a pickle can keep all of it."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "variances"}


def require_shapes(stored: Mapping[str, Any], shape: tuple[int, ...], *names: str) -> None:
    for name in names:
        if not isinstance(stored[name], np.ndarray) or stored[name].shape != shape:
            raise ValueError(f"{name!r} is not an array of shape {shape}")


def _same(hazard: Hazard) -> Hazard:
    return hazard


def _part(hazard: StepHazard, at_steps: HazardVariance, stratum: int) -> HazardVariance:
    return HazardVariance(*(part[hazard.rows_of(stratum)] for part in at_steps))
