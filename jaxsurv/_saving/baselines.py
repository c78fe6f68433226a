"""Baseline hazards in a saved fit."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from jaxsurv._results.hazards import Baseline, Hazard, SmoothHazard, Spread, StepHazard
from jaxsurv._visits.hazards import VisitHazard
from jaxsurv.core._baselines import Piecewise, Spline, SplineKnots, Weibull

_STEPS = ("strata", "times", "log_values")
_VISITS = (*_STEPS, "shown", "blind", "roots", "covariance", "slack", "days", "dates")


def describe_baseline(baseline: Baseline, strata: int, has_spread: bool) -> dict[str, Any]:
    hazard = baseline.hazard
    stored = {"centre": np.asarray(baseline.centre), "offset_centre": baseline.offset_centre}
    if isinstance(hazard, VisitHazard):
        return stored | {"form": "visits"} | {name: getattr(hazard, name) for name in _VISITS}
    if isinstance(hazard, SmoothHazard):
        form, knots = hazard.form, hazard.knots
        name = type(form).__name__.lower()
        return stored | {
            "form": "exponential" if getattr(form, "exponential", False) else name,
            "knots": list(knots) if isinstance(form, Spline) else knots,
            **{name: getattr(hazard, name) for name in ("params", "times", "covariance")},
        }
    assert isinstance(hazard, StepHazard)
    steps, width = len(hazard.times), len(baseline.centre)
    spread = Spread(np.full((steps, width), np.nan), np.full(steps, np.nan))
    if has_spread:
        spread = Spread(
            *map(np.concatenate, zip(*map(baseline.spreads, range(strata)), strict=True))
        )
    return stored | {
        "form": "steps",
        **{own: getattr(hazard, own) for own in _STEPS},
        **spread._asdict(),
    }


def restore_baseline(stored: Mapping[str, Any], strata: int, width: int) -> Baseline:
    form, spreads = stored["form"], None
    hazard: Hazard
    if form == "visits":
        hazard = visits = VisitHazard(**{name: stored[name] for name in _VISITS}, posterior=None)
        size, spreads = visits.roots.shape[1], visits.spreads
        require_shapes(stored, (strata, size), "shown", "blind", "roots", "slack")
        require_shapes(stored, (int(visits.shown.sum()),), *_STEPS)
    elif form == "steps":
        hazard = StepHazard(*(stored[name] for name in _STEPS))
        require_shapes(stored, (len(hazard.times),), *_STEPS, "variance")
        require_shapes(stored, (len(hazard.times), width), "slopes")
        spreads = partial(partial, _part, hazard, Spread(stored["slopes"], stored["variance"]))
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
    if form != "steps":
        require_shapes(stored, (strata, width + size, width + size), "covariance")
    require_shapes(stored, (width,), "centre")
    return SavedBaseline(
        partial(_same, hazard), stored["centre"], float(stored["offset_centre"]), spreads
    )


class SavedBaseline(Baseline):
    """It holds only NumPy arrays, so a pickle can keep all of it."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: own for name, own in vars(self).items() if name != "spreads"}


def require_shapes(stored: Mapping[str, Any], shape: tuple[int, ...], *names: str) -> None:
    for name in names:
        if not isinstance(stored[name], np.ndarray) or stored[name].shape != shape:
            raise ValueError(f"{name!r} is not an array of shape {shape}")


def _same(hazard: Hazard) -> Hazard:
    return hazard


def _part(hazard: StepHazard, spread: Spread, stratum: int) -> Spread:
    return Spread(*(own[hazard.rows_of(stratum)] for own in spread))
