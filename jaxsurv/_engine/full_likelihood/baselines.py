"""Choose a baseline hazard for the full likelihood: its form, knots, penalty and start."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from jaxsurv.core._baselines import BaselineForm, Piecewise, Smoothing, Spline, SplineKnots, Weibull
from jaxsurv.core._objective import PyTree

BASELINES = ("spline", "piecewise", "weibull", "exponential")

_REPRESENTATIVES = 512
# Standard deviations of the normal priors that the penalties amount to. They are for the change
# from the first knot to the last, so they mean the same for any number of knots.
_SHAPE_DRIFT = 1.0
_HAZARD_DRIFT = 3.0
# Maximum likelihood overstates the log shape by about this many times its variance, and the
# coefficients with it. A penalty with this slope cancels that, and fades as the data grow.
OVERSHOOT = 3.0
_FEW_EVENTS = 40  # so few need the log shape held near zero; with more, that only adds bias
_LOW_LOG_SHAPE = -1.0  # below it the hold is firm, or that slope could flatten a survival curve
_SHAPES = 2.0 ** np.arange(-2, 4.5, 0.5)


class RoughTimes(NamedTuple):
    """Weighted times that are spread about as the true ones are. They only place and start.

    Attributes:
        origin: the first entry. The data say nothing of the hazard before it.
    """

    times: np.ndarray
    weights: np.ndarray
    event: np.ndarray
    entries: np.ndarray
    entry_weights: np.ndarray
    origin: float = 0.0

    def entering_at(self, entry: np.ndarray | None, weights: np.ndarray) -> Self:
        """With the cohort's (n,) times of delayed entry."""
        if entry is None:
            return self
        rows, shares = representatives((entry,), weights, entry > entry.min())
        at_first = weights[entry == entry.min()].sum()
        return self._replace(
            entries=np.append(entry.min(), entry[rows]),
            entry_weights=np.append(at_first, shares),
            origin=float(entry.min()),
        )

    def since_origin(self) -> Self:
        times, entries = self.times - self.origin, self.entries - self.origin
        return self._replace(times=times.clip(min=0), entries=entries, origin=0.0)

    def event_quantiles(self, levels: Any) -> np.ndarray:
        """Of the event times after the origin; one more than it if there are none."""
        usable = self.event & (self.times > self.origin)
        if not usable.any():
            return self.origin + np.ones_like(levels)
        times = self.times[usable]
        return times[at_quantiles((times,), self.weights[usable], levels)]

    def weibull(self, unit: float, shapes: np.ndarray) -> tuple[float, float]:
        """The log level and log shape of the best Weibull hazard among `shapes`."""
        failing = self.weights * self.event
        log_times = np.log(np.where(self.times > 0, self.times / unit, 1.0))
        with np.errstate(all="ignore"):
            exposure = self.weights @ (self.times[:, None] / unit) ** shapes
            exposure -= self.entry_weights @ (self.entries[:, None] / unit) ** shapes
            levels = np.log(failing.sum() / np.where(exposure > 0, exposure, failing.sum()))
        fits = failing.sum() * (levels + np.log(shapes)) + shapes * (failing @ log_times)
        best = np.argmax(np.where((exposure > 0) & np.isfinite(fits), fits, -np.inf))
        return float(levels[best]), float(np.log(shapes[best]))


@dataclass(frozen=True)
class ChosenBaseline:
    """A form with everything needed to fit it.

    Attributes:
        start: (size,) starting values for each stratum.
        centre: (size,) and `precision` (size, size) are those of its `smoothing`.
        times: (knots,) where its knots are, for the reader.
        first_entry: from which the hazard runs, if it has knots.
    """

    name: str
    form: BaselineForm
    knots: PyTree
    start: np.ndarray
    centre: np.ndarray
    precision: np.ndarray
    times: np.ndarray
    first_entry: float = 0.0

    @property
    def description(self) -> str:
        parts = {"spline": "knots", "piecewise": "pieces"}.get(self.name)
        form = self.name if parts is None else f"{self.name}, {len(self.times)} {parts}"
        reach = "extrapolated before" if parts is None else "from"
        return form + f", {reach} the first entry at {self.first_entry:g}" * (self.first_entry > 0)

    @property
    def mean_log_shape(self) -> np.ndarray:
        """(size,) its product with a spline's parameters is that mean; zeros for other forms."""
        shares = np.zeros(len(self.start))
        if self.name == "spline":
            shares[1 : 1 + len(self.times)] = 1 / len(self.times)
        return shares

    def smoothing(self, one: float) -> Smoothing:
        """The penalty, where a subject has the weight `one`."""
        floor = np.sqrt(one) * self.mean_log_shape, np.sqrt(one) * _LOW_LOG_SHAPE
        return Smoothing(self.centre, one * self.precision, *floor)  # type: ignore[arg-type]


def baseline_name(asked: Any, events_at_zero: bool) -> str:
    """The baseline asked for. The default is a spline, if it can hold the data."""
    if asked is None:
        return "piecewise" if events_at_zero else "spline"
    return asked


def choose_baseline(
    name: str, rough: RoughTimes, events: np.ndarray, overshoot: float
) -> ChosenBaseline:
    """Place the baseline `name`. The more `events` the strata have, the more flexible it is.

    A flexible one starts at the first entry, as Cox's does: only its penalty could say what the
    hazard is before that, and on the scale of age it would be most of the cumulative hazard.
    """
    step = int(np.searchsorted([400, 4_000], events.mean(), side="right"))
    if name == "spline":
        # Censoring lessens the overshoot. The power comes from simulation.
        slope = overshoot * np.average(rough.event, weights=rough.weights) ** (2 / 3)
        hold = np.clip(_FEW_EVENTS / events.min(), 0.05, 1.0)
        return spline_baseline(rough, (4, 6, 8)[step], hold, slope=slope)
    if name == "piecewise":
        return _piecewise_baseline(rough, (8, 12, 20)[step])
    unit = float(rough.event_quantiles(0.5))
    form = Weibull(exponential=name == "exponential")
    start = np.array(rough.weibull(unit, np.ones(1) if form.exponential else _SHAPES))[: form.size]
    precision = np.zeros((form.size,) * 2)
    return ChosenBaseline(name, form, unit, start, start, precision, np.empty(0), rough.origin)


def spline_baseline(
    rough: RoughTimes, count: int, hold: float, *, bluntness: float = 0.0, slope: float = 0.0
) -> ChosenBaseline:
    """A spline with `count` knots at quantiles of the event times, shrunk towards a Weibull.

    A mean log shape of m costs `slope * m + hold * m**2 / 2`.
    """
    origin, rough = rough.origin, rough.since_origin()
    unit = float(rough.event_quantiles(0.5))
    log_times = np.log(rough.event_quantiles(np.linspace(0.02, 0.98, count)) / unit)
    log_times = _pulled_apart(log_times, max(np.ptp(log_times), 0.1) / (4 * count))
    level, log_shape = rough.weibull(unit, _SHAPES[_SHAPES * bluntness <= 1])
    precision = np.zeros((1 + count, 1 + count))
    precision[1:, 1:] = _random_walk(count, _SHAPE_DRIFT) + hold / count**2
    return ChosenBaseline(
        "spline",
        Spline(count),
        SplineKnots(unit, log_times, bluntness, origin or None),  # type: ignore[arg-type]
        np.array([level, *[log_shape] * count]),
        np.array([level, *[-slope / hold] * count]),
        precision,
        origin + unit * np.exp(log_times),
        origin,
    )


def _piecewise_baseline(rough: RoughTimes, count: int) -> ChosenBaseline:
    """Pieces with equal numbers of events, but finer at first, where a hazard changes fastest."""
    levels = np.append(0.25, np.arange(1, count - 1)) / (count - 1)
    ends = np.unique(rough.event_quantiles(levels))
    # A cut on a heap of tied times would credit the heap's events to the time before it alone.
    later = np.unique(rough.times)
    following = later[np.minimum(np.searchsorted(later, ends, side="right"), len(later) - 1)]
    starts = np.append(rough.origin, ((ends + following) / 2)[following > ends])
    unit = float(rough.event_quantiles(0.5))
    start = np.full(len(starts), rough.weibull(unit, np.ones(1))[0] - np.log(unit))
    precision = _random_walk(len(starts), _HAZARD_DRIFT)
    form = Piecewise(len(starts))
    return ChosenBaseline("piecewise", form, starts, start, start, precision, starts, rough.origin)


def _random_walk(count: int, drift: float) -> np.ndarray:
    """The precision of `count` values whose last differs from the first with sd `drift`."""
    steps = np.diff(np.eye(count), axis=0)
    return steps.T @ steps * (count - 1) / drift**2


def _pulled_apart(values: np.ndarray, gap: float) -> np.ndarray:
    """Ordered values, raised as far as is needed to keep them `gap` apart."""
    ramp = gap * np.arange(len(values))
    return np.maximum.accumulate(values - ramp) + ramp


def at_quantiles(keys: tuple[np.ndarray, ...], weights: np.ndarray, levels: Any) -> np.ndarray:
    """The rows at weighted quantiles, in the order of `np.lexsort(keys)`."""
    order = np.lexsort(keys)
    totals = np.cumsum(weights[order])
    # The nudge keeps a level off the boundary between two rows, where rounding would decide.
    return order[np.searchsorted(totals, np.multiply(levels, totals[-1] * (1 - 1e-9)))]


def representatives(
    keys: tuple[np.ndarray, ...], weights: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A few of the `chosen` rows, spread over `keys`, and the weight that each stands for.

    The result depends neither on the order of the rows nor on whether equal ones are merged.
    """
    rows = np.flatnonzero(chosen)
    if len(rows) == 0:
        return rows, np.empty(0)
    levels = (np.arange(_REPRESENTATIVES) + 0.5) / _REPRESENTATIVES
    picked = at_quantiles(tuple(key[rows] for key in keys), weights[rows], levels)
    return rows[picked], np.full(_REPRESENTATIVES, weights[rows].sum() / _REPRESENTATIVES)


def rough_exact_times(
    start: np.ndarray | None, stop: np.ndarray, event: np.ndarray, weights: np.ndarray
) -> RoughTimes:
    """A summary of times that are known."""
    parts = [representatives((stop,), weights, chosen) for chosen in (event, ~event)]
    rows, shares = map(np.concatenate, zip(*parts, strict=True))
    rough = RoughTimes(stop[rows], shares, event[rows], np.empty(0), np.empty(0))
    return rough.entering_at(start, weights)
