"""Uncertain times, and the row totals of their matrix P of pairwise order probabilities."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ops import segment_sum
from jax.scipy.special import ndtr

_TILE = 256
# Beyond this many standard deviations a normal probability rounds to one in double precision.
_CERTAIN = 8.3


class TrueTimes(Protocol):
    """Independent distributions of true times: a pytree whose leaves have shape (rows,).

    Any `NamedTuple` with these two methods will do. Rows with equal leaves are equal in law.
    """

    def expected(self) -> Array:
        """Each time's mean, by which failures are matched to risk sets.

        Returns:
            (rows,).

        Example:
            >>> UniformTimes(0.0, 2.0).expected()
            1.0
        """
        ...

    def later_than(self, other: Any) -> Array:
        """The chance of exceeding another time. An exact tie counts one half.

        Args:
            other: times of the same kind, broadcast leaf by leaf.

        Returns:
            Probabilities.

        Example:
            >>> float(UniformTimes(1.0, 1.0).later_than(UniformTimes(1.0, 1.0)))
            0.5
        """
        ...


class UniformTimes(NamedTuple):
    """Times that are uniform between `lower` and `upper`, and exact where those are equal.

    Attributes:
        lower, upper: (rows,).
    """

    lower: Array
    upper: Array

    def expected(self) -> Array:
        """Each time's mean.

        Returns:
            (rows,).

        Example:
            >>> UniformTimes(0.0, 2.0).expected()
            1.0
        """
        return (self.lower + self.upper) / 2

    def later_than(self, other: "UniformTimes") -> Array:
        """The chance of exceeding another time, as `TrueTimes` lays down.

        Args:
            other: times of this kind.

        Returns:
            Probabilities.

        Example:
            >>> round(float(UniformTimes(1.0, 3.0).later_than(UniformTimes(0.0, 2.0))), 3)
            0.875
        """

        def other_is_before(time: Array) -> Array:
            width = other.upper - other.lower
            share = jnp.clip((time - other.lower) / jnp.where(width > 0, width, 1.0), 0.0, 1.0)
            return jnp.where(width > 0, share, (1 + jnp.sign(time - other.lower)) / 2)

        # Average that over this window: it is linear in the overlap, and one after it.
        start = jnp.clip(other.lower, self.lower, self.upper)
        end = jnp.clip(other.upper, self.lower, self.upper)
        area = (end - start) * other_is_before((start + end) / 2) + (self.upper - end)
        width = self.upper - self.lower
        mean = jnp.where(end == self.lower, 1.0, area / jnp.where(width > 0, width, 1.0))
        return jnp.where(width > 0, mean, other_is_before(self.lower))


class NormalTimes(NamedTuple):
    """Times that are normal, as under Berkson error, and exact where `sd` is zero.

    Attributes:
        mean, sd: (rows,).
    """

    mean: Array
    sd: Array

    def expected(self) -> Array:
        """Each time's mean.

        Returns:
            (rows,).

        Example:
            >>> NormalTimes(1.0, 0.5).expected()
            1.0
        """
        return self.mean

    def later_than(self, other: "NormalTimes") -> Array:
        """The chance of exceeding another time, as `TrueTimes` lays down.

        Args:
            other: times of this kind.

        Returns:
            Probabilities.

        Example:
            >>> round(float(NormalTimes(2.0, 1.0).later_than(NormalTimes(1.0, 1.0))), 3)
            0.76
        """
        gap, sd = self.mean - other.mean, jnp.sqrt(self.sd**2 + other.sd**2)
        # Both tails end at the same distance, so that P and its transpose add up to one.
        unsure = jnp.abs(gap) < _CERTAIN * sd
        chance = ndtr(gap / jnp.where(unsure, sd, 1.0))
        return jnp.where(unsure, jnp.minimum(chance, 1 - 2.0**-53), (1 + jnp.sign(gap)) / 2)


class OrderTotals(NamedTuple):
    """Each row of P in a few numbers. A failing row is compared with itself too.

    Attributes:
        before: the failures that surely come earlier, with all those of earlier strata.
        unsure: the failures that may come earlier or later.
        chance: the sum of the probabilities that those come earlier.
        outlasted: the failures for which the row is at risk if it is censored.
    """

    before: Array
    unsure: Array
    chance: Array
    outlasted: Array


def outlasting(times: TrueTimes, chance: Array) -> Array:
    """The entries of P for a censored row, given its plain `chance` of being later.

    A window outlasts every failure that it might (section 5.4.5 of Hirst, 1998). An unbounded
    time would then never leave the risk set, so other distributions only win their ties.
    """
    if isinstance(times, UniformTimes):
        return jnp.where(chance > 0, 1.0, 0.0)
    return jnp.where(chance == 0.5, 1.0, chance)


def order_totals(times: TrueTimes, strata: Array, failures: Array) -> OrderTotals:
    """The totals, given how many `failures` each row stands for. P is never stored."""
    if isinstance(times, UniformTimes):
        return _totals_by_sorting(times, strata, failures)
    return _totals_by_tiles(times, strata, failures)


def _totals_by_tiles(times: TrueTimes, strata: Array, failures: Array) -> OrderTotals:
    """For any distribution, in O(n^2) time and O(n) memory."""
    rows = strata.shape[0]

    def tiled(leaf: Array) -> Array:
        return jnp.pad(leaf, (0, -rows % _TILE), mode="edge").reshape(-1, _TILE)

    tiles = jax.tree.map(tiled, (times, strata))
    counts = jnp.pad(failures, (0, -rows % _TILE)).reshape(-1, _TILE)

    def of_tile(tile: Any) -> Array:
        row, row_stratum = jax.tree.map(lambda leaf: leaf[:, None], tile)

        def add(totals: Array, columns: Any) -> tuple[Array, None]:
            (other, stratum), count = columns
            chance = jnp.where(row_stratum == stratum, row.later_than(other), row_stratum > stratum)
            unsure = (chance > 0) & (chance < 1)
            parts = (chance >= 1, unsure, jnp.where(unsure, chance, 0.0), outlasting(row, chance))
            return totals + jnp.stack([part.astype(float) @ count for part in parts]), None

        return lax.scan(add, jnp.zeros((4, _TILE)), (tiles, counts))[0]

    totals = OrderTotals(*lax.map(of_tile, tiles).swapaxes(0, 1).reshape(4, -1)[:, :rows])
    return totals._replace(outlasted=jnp.round(totals.outlasted))


def _totals_by_sorting(times: UniformTimes, strata: Array, failures: Array) -> OrderTotals:
    """For uniform windows, in O(n log n) time.

    The expected number of failures before a time is piecewise linear, with a jump at each exact
    failure. A row of P adds up to its mean over the row's window.
    """
    size = 2 * strata.shape[0]
    stratum, end, place = lax.sort(
        (jnp.tile(strata, 2), jnp.concatenate(times), jnp.arange(size)), num_keys=2
    )
    gaps = jnp.append(jnp.where(jnp.diff(stratum) == 0, jnp.diff(end), 0.0), 0.0)
    is_new = jnp.append(True, (jnp.diff(stratum) != 0) | (jnp.diff(end) != 0))
    # Equal ends share a point of the grid, and only the last of them has a gap after it.
    point = jnp.cumsum(is_new) - 1
    gaps = segment_sum(gaps, point, size)
    lower, upper = jnp.zeros(size, point.dtype).at[place].set(point).reshape(2, -1)
    exact = lower == upper
    width = jnp.where(exact, 1.0, times.upper - times.lower)

    slopes = _split(jnp.where(exact, 0.0, failures / width))
    marks = jnp.concatenate([jnp.stack([failures, failures * exact], axis=1), slopes], axis=1)
    opening, closing = segment_sum(marks, lower, size), segment_sum(marks, upper, size)
    opened, closed = jnp.cumsum(jnp.stack([opening, closing]), axis=1)
    jumps = opening[:, 1]
    rises = (opened - closed)[:, 2:].sum(axis=1) * gaps
    just_after = _sums_before(rises).sum(axis=1) + opened[:, 1]
    areas = _sums_before((just_after + rises / 2) * gaps)

    tied = jnp.where(exact, jumps[lower], 0.0)
    before = closed[lower, 0] - tied
    unsure = (opened - opening)[upper, 0] + tied - before
    over_window = (areas[upper] - areas[lower]).sum(axis=1) / width
    total = jnp.where(exact, just_after[lower] - tied / 2, over_window)
    return OrderTotals(before, unsure, jnp.clip(total - before, 0.0, unsure), before + unsure)


def _split(values: Array) -> Array:
    """(n, 2) a coarse part, whose sums have no rounding error, and the small remainder."""
    grain = jnp.ldexp(1.0, jnp.frexp(jnp.abs(values).sum())[1] - 50)
    coarse = jnp.round(values / grain) * grain
    return jnp.stack([coarse, values - coarse], axis=1)


def _sums_before(values: Array) -> Array:
    """Running totals in two parts, so that the difference of two keeps its precision."""
    parts = _split(values)
    return jnp.cumsum(parts, axis=0) - parts
