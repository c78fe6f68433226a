"""Outcome models for the full likelihood in which the true time is integrated out."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxsurv.core._baselines import BaselineForm, Curve
from jaxsurv.core._full_likelihood import ExactTimes, exact_times, log_survival_to
from jaxsurv.core._objective import PyTree
from jaxsurv.core._outcome_models import OutcomeModel
from jaxsurv_kernels._double_sums import log_sum_of_decays

#: How many standard deviations of normal error are integrated over, on each side.
NORMAL_REACH = 6.0

# Across a range this narrow, relative to its end, differences of the cumulative hazard are mostly
# rounding noise. The density at its middle is then right to ten digits.
_NARROW = 1e-5


class Intervals(NamedTuple):
    """An event in `(left, right]`, or at `left` if they are equal; `right` may be infinite.

    A delayed `entry` is no later than `left`.
    """

    left: Array
    right: Array
    entry: Array | None = None


def interval_censored(
    curve: Curve, log_risk: Array, error: PyTree, observed: Intervals
) -> tuple[Array, Array]:
    """The `OutcomeModel` for `Intervals`."""
    left, is_open = observed.left, jnp.isinf(observed.right)
    right = jnp.where(is_open, left, observed.right)
    width = right - left
    narrow = width <= _NARROW * right
    middle = (left + right) / 2
    before, log_hazard = curve.cumulative_and_log_hazard(jnp.where(narrow, middle, left))
    before, after = jnp.exp(log_risk) * before, jnp.exp(log_risk) * curve.cumulative(right)
    log_within = jnp.log(-jnp.expm1(jnp.where(narrow, -1.0, before - after)))
    log_rate = log_hazard + log_risk + jnp.log(jnp.where(width > 0, width, 1.0))
    log_fails = jnp.where(is_open, 0.0, jnp.where(narrow, log_rate, log_within))
    return log_fails - before, log_survival_to(observed.entry, curve, log_risk)


class RecordedTimes(NamedTuple):
    """Follow-up whose recorded length is in error.

    Attributes:
        size: (2,) the error's `(earlier, later)` if it is uniform, and `(mean, sd)` if normal.
        source: (2,) integers: the entries of the error parameters that are added to `size`.
        entry: the exact time of a delayed entry. The true time is later; the recorded need not be.
        censoring_entry: what the clock of censoring reads then; zero if it starts at entry.
    """

    time: Array
    event: Array
    size: Array
    source: Array
    entry: Array | None = None
    censoring_entry: Array | None = None

    def since_entry(self, times: Array) -> Array:
        return times if self.entry is None else times - self.entry

    def after_entry(self, durations: Array) -> Array:
        return durations if self.entry is None else durations + self.entry


class Window(NamedTuple):
    """A recorded time that is the true one plus uniform error on `(-later, earlier)`."""

    time: Array
    earlier: Array
    later: Array

    def bounds(self) -> tuple[Array, Array]:
        return jnp.maximum(self.time - self.earlier, 0.0), self.time + self.later

    def density(self, true: Array) -> Array:
        """Of the recorded time, given true times within the bounds."""
        return jnp.ones_like(true) / (self.earlier + self.later)

    def below_zero(self) -> Array:
        """The chance of an error larger than the recorded time."""
        return jnp.maximum(self.earlier - self.time, 0.0) / (self.earlier + self.later)


class Noise(NamedTuple):
    """A recorded time that is the true one plus normal error. Its methods are `Window`'s."""

    time: Array
    mean: Array
    sd: Array

    def bounds(self) -> tuple[Array, Array]:
        centre, reach = self.time - self.mean, NORMAL_REACH * self.sd
        # For a centre below zero, go on until the density has fallen as far from its value at zero.
        square = jnp.where(centre < 0, centre**2 + reach**2, 1.0)
        upper = centre + jnp.where(centre < 0, jnp.sqrt(square), reach)
        return jnp.maximum(centre - reach, 0.0), upper

    def density(self, true: Array) -> Array:
        standard = (true + self.mean - self.time) / self.sd
        return jnp.exp(-(standard**2) / 2) / (np.sqrt(2 * np.pi) * self.sd)

    def below_zero(self) -> Array:
        return ndtr((self.mean - self.time) / self.sd)


class Exits(NamedTuple):
    """The hazards of the two ways to leave follow-up, against true time.

    Attributes:
        recorded_clock: whether censoring goes by recorded time instead. `censoring` is then idle,
            unless there is an `origin`: the recorded time at which it starts.
    """

    event: Curve
    censoring: Curve
    recorded_clock: Array
    origin: Array | None = None


@dataclass(frozen=True)
class WithCensoring:
    """A `BaselineForm` for `Exits`. Its knots are those of the two forms, then the clock."""

    event: BaselineForm
    censoring: BaselineForm

    @property
    def size(self) -> int:
        return self.event.size + self.censoring.size

    def curve(self, params: Array, knots: tuple[PyTree, PyTree, Array]) -> Exits:
        return Exits(
            self.event.curve(params[: self.event.size], knots[0]),
            self.censoring.curve(params[self.event.size :], knots[1]),
            knots[2],
        )


@dataclass(frozen=True)
class ClassicalError:
    """The `OutcomeModel` for `RecordedTimes` whose error is independent of the true time.

    With `k` the error's density, `f` and `S` the event's density and survival, and `g` and `G`
    those of censoring, an event recorded at `s` gives `∫ f(t) G(t) k(s - t) dt` and a censored
    row `∫ S(t) g(t) k(s - t) dt`. Unlike with exact times, censoring does not factor out, so the
    curve must be `Exits` if any censored row has error. On the recorded clock it does factor out:
    `G` and `g` are one, and so is `S` below zero.

    With delayed entry the integrals start there, `G` and `g` are conditional on it, and on the
    recorded clock `S` is constant before it.

    The integrals take `nodes` points. For uniform error, none are needed without `Exits`; and
    with two, the windows are taken to be so narrow that `G` can be averaged apart from `f`.
    """

    distribution: Literal["uniform", "normal"]
    nodes: int

    def finer(self) -> "ClassicalError | None":
        """A more accurate rule, against which to check this one; None if it is exact."""
        if self.nodes == 0:
            return None
        return ClassicalError(self.distribution, max(2 * self.nodes, 8))

    def __call__(
        self, curve: Curve | Exits, log_risk: Array, error: Array | None, observed: RecordedTimes
    ) -> tuple[Array, Array]:
        size, event = _size(observed, error), observed.event
        hazard = curve.event if isinstance(curve, Exits) else curve
        kind = Window if self.distribution == "uniform" else Noise
        time = observed.since_entry(observed.time)
        lower, upper = map(observed.after_entry, kind(time, *size).bounds())
        log_enters = log_survival_to(observed.entry, hazard, log_risk)
        if self.nodes == 0:
            window = Intervals(lower, jnp.where(event, upper, jnp.inf))
            log_width = jnp.log(jnp.where(upper > lower, size.sum(), 1.0))
            return interval_censored(hazard, log_risk, None, window)[0] - log_width, log_enters

        durations, weights, below_zero, exact = _quadrature(kind, time, size, self.nodes)
        times = observed.after_entry(durations)
        if self.nodes == 2 and kind is Window:
            # An event takes the hazard at the window's two ends in place of its two nodes.
            apart = event & (upper - lower > _NARROW * upper)
            ends = jnp.where(apart, jnp.stack([lower, upper]), times)
            log_values = _exact_loglik(hazard, log_risk, ends, event & ~apart)
            within = -jnp.expm1(jnp.where(apart, log_values[1] - log_values[0], -1.0))
            length = jnp.where(apart, weights.sum() * size.sum(), 1.0)
            log_values = jnp.where(apart, log_values[0] + jnp.log(within / length), log_values)
        else:
            log_values = _exact_loglik(hazard, log_risk, times, event)
        of_censoring, log_certain = _censoring(curve, durations, observed, below_zero, exact)
        if observed.entry is not None:
            log_certain += log_enters
        # The product changes nothing, but stops XLA from working out the derivatives of these
        # values again for each use. That halves the time of a Hessian.
        log_values = (log_values + of_censoring + jnp.log(weights)) @ jnp.eye(self.nodes)
        shift = lax.stop_gradient(jnp.maximum(log_values.max(), log_certain))
        total = jnp.exp(log_values - shift).sum() + jnp.exp(log_certain - shift)
        return jnp.log(total) + shift, log_enters

    def log_mixture(
        self,
        curve: Curve | Exits,
        shares: Array,
        log_risks: Array,
        error: Array | None,
        observed: RecordedTimes,
    ) -> Array | None:
        """The log of the probability given entry, summed over (K,) risks, if this is quicker."""
        if self.nodes <= 2:
            return None
        kind, event = Window if self.distribution == "uniform" else Noise, observed.event
        size, time = _size(observed, error), observed.since_entry(observed.time)
        durations, weights, below_zero, exact = _quadrature(kind, time, size, self.nodes)
        hazard = curve.event if isinstance(curve, Exits) else curve
        cumulative, log_hazard = hazard.cumulative_and_log_hazard(observed.after_entry(durations))
        if observed.entry is not None:
            cumulative -= hazard.cumulative(observed.entry)
        of_censoring, log_certain = _censoring(curve, durations, observed, below_zero, exact)
        log_heights = jnp.where(event, log_hazard, 0.0) + of_censoring + jnp.log(weights)
        by_risk = shares, jnp.where(event, log_risks, 0.0), jnp.exp(log_risks)
        total = log_sum_of_decays(*by_risk, log_heights, cumulative)
        shift = lax.stop_gradient(jnp.maximum(total, log_certain))
        return jnp.log(jnp.exp(total - shift) + shares.sum() * jnp.exp(log_certain - shift)) + shift


@dataclass(frozen=True)
class BerksonError:
    """For `RecordedTimes` whose true time is normal around the recorded one, and after entry.

    That distribution is known outright, so this is the mean over it of the log-likelihood of an
    exact time. Its gradient is an unbiased estimating equation, but it is not a likelihood.
    """

    nodes: int

    def finer(self) -> "BerksonError":
        """A more accurate rule, against which to check this one."""
        return BerksonError(2 * self.nodes)

    def imputations(
        self, error: Array | None, observed: RecordedTimes
    ) -> tuple[OutcomeModel, Array, ExactTimes]:
        """As an `ImputedOutcome`: exact times at the nodes."""
        size, time = _size(observed, error), observed.since_entry(observed.time)
        durations, weights, _, _ = _quadrature(Noise, time, size, self.nodes)
        possible = ExactTimes(observed.entry, observed.after_entry(durations), observed.event)
        possible = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, weights.shape), possible)
        return exact_times, weights / jnp.sum(weights), possible


def _censoring(
    curve: Curve | Exits, times: Array, observed: RecordedTimes, below_zero: Array, exact: Array
) -> tuple[Array | float, Array]:
    """In logs: its factor at true `times` since entry, and the chance of censoring before entry."""
    if not isinstance(curve, Exits):
        return 0.0, jnp.array(-jnp.inf)
    event, start = observed.event, observed.censoring_entry
    if curve.origin is not None:
        recorded = observed.since_entry(observed.time) - curve.origin
        times = jnp.where(curve.recorded_clock, recorded, times)
    if start is None:
        factors = _exact_loglik(curve.censoring, jnp.zeros(()), times, ~event)
    else:
        factors = _exact_loglik(curve.censoring, jnp.zeros(()), start + times, ~event)
        factors += curve.censoring.cumulative(start)
    certain = jnp.where(curve.recorded_clock & ~event, below_zero, 0.0)
    log_certain = jnp.where(certain > 0, jnp.log(jnp.where(certain > 0, certain, 1)), -jnp.inf)
    if curve.origin is not None:
        return jnp.where(exact, 0.0, factors), log_certain + factors[0]
    return jnp.where(curve.recorded_clock | exact, 0.0, factors), log_certain


def _size(observed: RecordedTimes, error: Array | None) -> Array:
    return observed.size if error is None else observed.size + error[observed.source]


def _exact_loglik(curve: Curve, log_risk: Array, times: Array, event: Array) -> Array:
    return exact_times(curve, log_risk, None, ExactTimes(None, times, event))[0]


def _quadrature(
    kind: type[Window] | type[Noise], time: Array, size: Array, nodes: int
) -> tuple[Array, Array, Array, Array]:
    """True times and weights that integrate against a row's error density.

    The rule is Gauss's in the cube root of time, which tames a hazard that is infinite at zero.

    Returns:
        Those two, the density's mass on true times below zero, and whether the time is exact.
    """
    known, upper = kind(time, *size).bounds()
    exact = upper <= known
    # An exact row gets a stand-in, so that the branch it does not take has finite derivatives.
    kernel = kind(jnp.where(exact, 1.0, time), *jnp.where(exact, 1.0, size))
    lower, upper = kernel.bounds()
    points, weights = np.polynomial.legendre.leggauss(nodes)
    fractions = (points + 1) / 2
    # Written as shares of the range, the nodes lose no digits when it is narrow.
    start = jnp.cbrt(lax.stop_gradient(lower / upper))
    root, scale = start + (1 - start) * fractions, (upper - lower) / (1 + start + start**2)
    times = lower + scale * fractions * (root**2 + root * start + start**2)
    weighted = 1.5 * weights * scale * root**2 * kernel.density(times)
    return (
        jnp.where(exact, known, times),
        jnp.where(exact, 1 / nodes, weighted),
        jnp.where(exact, 0.0, kernel.below_zero()),
        exact,
    )
