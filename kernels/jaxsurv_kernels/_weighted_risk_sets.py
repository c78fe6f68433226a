"""Risk sets whose members are uncertain: the matrix C of Hirst (1998) as a linear map.

Rows with the same stratum, event and distribution form a *group*, and share a row of C. There is
one risk set, or *term*, for each failure. Terms are ordered by stratum and then by expected time,
which gives each its own failure. A row's weight in a term is the chance that its rank is at least
the term's, so every sum is a suffix sum of what is spread over the ranks.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ops import segment_max, segment_sum
from jax.scipy.special import betainc
from jax.typing import ArrayLike

from jaxsurv_kernels._binomial_band import BinomialBand, binomial_band, most_blocks
from jaxsurv_kernels._scans import along_rows, decayed_suffix_sums
from jaxsurv_kernels._true_times import TrueTimes, order_totals

#: A risk set whose weights add up to less than this is mended (section 5.7 of the thesis).
NEARLY_EMPTY = 0.005


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Ranks:
    """Where each group's value goes: through the band, to one term, or over its own terms."""

    band: BinomialBand
    last_term: Array  # (groups,) of a censored group; out of range for "none"
    term_group: Array  # (terms,)
    tied_share: Array  # (terms,) the chance that a group that overlaps no other has this rank
    linked: Array  # (terms,) whether the next term is in the same stratum

    def sums(self, by_group: Array) -> Array:
        mass = self.band.distribute(by_group) + segment_sum(
            by_group, self.last_term, len(self.linked)
        )
        mass += self.tied_share[:, None] * by_group[self.term_group]
        return decayed_suffix_sums(self.linked, mass)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WeightedRiskSets:
    """A stand-in for `RiskSets` in a partial likelihood. Build one with `weighted_risk_sets`.

    Attributes:
        event_row: (terms,) each term's own failure.
        is_event: (terms,) false for padding.
        mended: (terms,) where a nearly empty risk set gave its own failure weight one.
        overstay: the share of all weight that censored rows have beyond their expected rank.
    """

    event_row: Array
    is_event: Array
    mended: Array
    overstay: Array
    _ranks: _Ranks
    _top_up: Array  # (terms,) what mending adds to the weight of each row in the term's own group
    _copies: Array  # (rows,)
    _row_group: Array  # (rows,)
    _group_stratum: Array  # (groups,)

    def scaled_sums(self, log_scale: Array) -> tuple[Callable[[Array], Array], Array]:
        """As for `RiskSets`, but with one scale for each stratum.

        Args:
            log_scale: (rows,).

        Returns:
            `(apply, shift)`; the true sums are `apply(values) * exp(shift)`.

        Example:
            >>> from jaxsurv_kernels import NormalTimes
            >>> sets = weighted_risk_sets(NormalTimes(np.arange(3.0), np.zeros(3)), np.ones(3) > 0)
            >>> sets.scaled_sums(jnp.ones(3))[1].tolist()
            [1.0, 1.0, 1.0]
        """
        log_scale = lax.stop_gradient(log_scale)
        stratum = self._group_stratum[self._row_group]
        peak = segment_max(log_scale, stratum, len(self._group_stratum))[stratum]
        factors = jnp.exp(log_scale - peak)

        def apply(values: Array) -> Array:
            by_group = self._by_group(along_rows(factors, values) * values)
            flat = by_group.reshape(len(by_group), -1)
            if flat.shape[1] == 0:
                return by_group[self._ranks.term_group]
            sums = self._ranks.sums(flat) + self._top_up[:, None] * flat[self._ranks.term_group]
            return sums.reshape(len(sums), *values.shape[1:])

        return apply, jnp.where(self.is_event, peak[self.event_row], 0.0)

    def sums(self, values: Array) -> Array:
        """As `RiskSets.sums`: `C' values`. A row counts once for each copy.

        Args:
            values: (rows, ...).

        Returns:
            (terms, ...).

        Example:
            >>> from jaxsurv_kernels import NormalTimes
            >>> sets = weighted_risk_sets(NormalTimes(np.arange(3.0), np.zeros(3)), np.ones(3) > 0)
            >>> sets.sums(jnp.ones(3)).round(6).tolist()
            [3.0, 2.0, 1.0]
        """
        apply, _ = self.scaled_sums(jnp.zeros(values.shape[0], values.dtype))
        return apply(values)

    def term_weights(self, weights: Array) -> Array:
        """As `RiskSets.term_weights`, where failures are tied if they are equal in law.

        Args:
            weights: (rows,).

        Returns:
            (terms,), with zero for padding.

        Example:
            >>> from jaxsurv_kernels import NormalTimes
            >>> sets = weighted_risk_sets(NormalTimes(np.arange(3.0), np.zeros(3)), np.ones(3) > 0)
            >>> sets.term_weights(jnp.ones(3)).tolist()
            [1.0, 1.0, 1.0]
        """
        mean = self._by_group(weights) / jnp.maximum(self._by_group(jnp.ones_like(weights)), 1)
        return jnp.where(self.is_event, mean[self._ranks.term_group], 0.0)

    @property
    def blocks_needed(self) -> Array:
        """The size of the band of C, in the blocks that `Grouping` makes room for."""
        return self._ranks.band.needed

    def _by_group(self, values: Array) -> Array:
        copied = along_rows(self._copies, values) * values
        return segment_sum(copied, self._row_group, len(self._group_stratum))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grouping:
    """The part of the work that a resample leaves as it is. Failing groups come first.

    Attributes:
        order: (rows,) the rows, sorted by group.
        failing: room for the groups that fail; `terms` for the failures, `blocks` for the band.
    """

    times: TrueTimes
    event: Array
    stratum: Array
    row_group: Array
    order: Array
    efron: bool = field(metadata={"static": True})
    failing: int = field(metadata={"static": True})
    terms: int = field(metadata={"static": True})
    blocks: int = field(metadata={"static": True})

    def risk_sets(self, copies: Array, overstays: ArrayLike = True) -> WeightedRiskSets:
        """Build P and C for whole numbers of `copies` of each row. Sums are NaN if out of room.

        Unless it `overstays`, a censored window too leaves at its expected rank.
        """
        groups = len(self.event)
        copies = lax.stop_gradient(jnp.asarray(copies, float))
        members = segment_sum(copies, self.row_group, groups)
        failures = members * self.event
        times = lax.stop_gradient(self.times)
        before, unsure, chance, outlasted = order_totals(times, self.stratum, failures)

        # A failure is not compared with itself. Among its equals alone, every rank is as likely.
        trials = jnp.maximum(unsure - 1, 0)
        mean_chance = jnp.clip((chance - 0.5) / jnp.maximum(trials, 1), 0.0, 1.0)
        alone = unsure == failures
        laws = [a[: self.failing] for a in (before, trials, mean_chance, (failures > 0) & ~alone)]
        band = binomial_band(*laws, ranks=self.terms, blocks=self.blocks)

        term = jnp.arange(self.terms)
        is_event = term < failures.sum()
        passed = jnp.cumsum((copies * self.event[self.row_group])[self.order]).astype(int)
        place = jnp.cumsum(segment_sum(jnp.ones_like(passed), passed, self.terms))
        event_row = self.order[jnp.where(is_event, place, 0)]
        group = self.row_group[event_row]
        stratum = jnp.where(is_event, self.stratum[group], -1)
        share = 1 / jnp.maximum(failures[group], 1)
        tied_share = share if self.efron else term == (before + unsure)[group] - 1

        last = jnp.where(overstays, outlasted, jnp.round(before + chance)).astype(int) - 1
        at_risk = ~self.event & (last >= 0) & (stratum[last] == self.stratum)
        ranks = _Ranks(
            band,
            jnp.where(at_risk, last, self.terms),
            group,
            jnp.where(is_event & alone[group], tied_share, 0.0),
            jnp.append(jnp.diff(stratum) == 0, False).astype(float),
        )

        sizes = ranks.sums(members[:, None])[:, 0]
        overstay = (members - failures) @ (outlasted - before - chance) / sizes.sum()
        mended = is_event & (sizes < NEARLY_EMPTY)
        unmended = binomial_tail(
            jnp.where(mended, term - before[group], 0), trials[group], mean_chance[group]
        )
        fits = (failures.sum() <= self.terms) & (band.needed <= self.blocks)
        top_up = jnp.where(fits, jnp.where(mended, share - unmended, 0.0), jnp.nan)
        return WeightedRiskSets(
            event_row,
            is_event,
            mended,
            overstay,
            ranks,
            top_up,
            copies,
            self.row_group,
            self.stratum,
        )


def binomial_tail(successes: Array, trials: Array, chance: Array) -> Array:
    """The chance of at least `successes`."""
    inside = (successes > 0) & (successes <= trials)
    arguments = (successes, trials - successes + 1, chance)
    tail = betainc(*(jnp.where(inside, argument, 1.0) for argument in arguments))
    return jnp.where(inside, tail, successes <= 0)


def group_rows(
    times: TrueTimes,
    event: ArrayLike,
    strata: ArrayLike | None,
    ties: str,
    terms: int,
    pad: Callable[[int], int] = int,
) -> Grouping:
    """Sort and group the rows: in NumPy if they are concrete, as `risk_sets` does."""
    check_arguments(ties)
    traced = any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves((times, event, strata)))
    xp: Any = jnp if traced else np
    times = jax.tree.map(lambda leaf: xp.asarray(leaf, float), times)
    failed = xp.asarray(event).astype(bool)
    rows = len(failed)
    stratum = xp.zeros(rows, int)
    if strata is not None:
        stratum = xp.searchsorted(xp.sort(xp.asarray(strata)), xp.asarray(strata))
    with jax.ensure_compile_time_eval():
        keys = sort_keys(times, failed, stratum)
    order = xp.lexsort(keys)
    is_new = xp.append(True, xp.stack([xp.diff(key[order]) != 0 for key in keys]).any(axis=0))
    row_group: Any
    if traced:
        row_group = jnp.zeros(rows, int).at[order].set(jnp.cumsum(is_new) - 1)
        leaders, failing = order[jnp.nonzero(is_new, size=rows)[0]], rows
    else:
        row_group = np.empty(rows, np.int32)
        row_group[order] = np.cumsum(is_new) - 1
        leaders = order[is_new]
        failing = pad(max(int(failed[leaders].sum()), 1))
        leaders = np.pad(leaders, (0, pad(len(leaders)) - len(leaders)), mode="edge")
        stratum = np.unique(stratum, return_inverse=True)[1] if strata is not None else stratum
    arrays = jax.tree.map(lambda leaf: leaf[leaders], (times, failed, stratum))
    arrays = jax.tree.map(jnp.asarray, (*arrays, row_group, order))
    return Grouping(*arrays, ties == "efron", failing, terms, most_blocks(failing, terms))  # type: ignore[call-arg]


def sort_keys(times: TrueTimes, failed: Any, stratum: Any) -> tuple[Any, ...]:
    """For `lexsort`: the failures first, in the order of the terms."""
    return (*jax.tree.leaves(times)[::-1], times.expected(), stratum, ~failed)


def check_arguments(ties: str) -> None:
    """Refuse an unknown rule for ties, and single precision."""
    if ties not in ("efron", "breslow"):
        raise ValueError(f"ties must be 'efron' or 'breslow', not {ties!r}")
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise RuntimeError("weighted risk sets need 64-bit mode: use jax.enable_x64")


def weighted_risk_sets(
    times: TrueTimes,
    event: ArrayLike,
    *,
    strata: ArrayLike | None = None,
    ties: Literal["efron", "breslow"] = "efron",
) -> WeightedRiskSets:
    """The risk sets of sections 5.4.4 to 5.4.7 of Hirst (1998), without storing P or C.

    A failure's rank is the number of failures that surely come earlier, plus a binomial count of
    those that might. A censored window is at risk for every failure that it might outlast, and
    any other censored time for as many as it is expected to. The weights are constants to
    autodiff. It works under `jit`, with one term for each row.

    Args:
        times: `UniformTimes`, which take O(n log n) to compare; or `NormalTimes` or any other
            `TrueTimes`, which take O(n^2) in tiles.
        event: (rows,) whether the row fails.
        strata: (rows,) integer labels.
        ties: the exact weights for equal failures that overlap no other.

    Returns:
        The `WeightedRiskSets`, a pytree.

    Example:
        >>> from jaxsurv_kernels import NormalTimes
        >>> times = NormalTimes(np.array([25.0, 50.0, 75.0]), np.full(3, 14.0))
        >>> with jax.enable_x64(True):
        ...     sets = weighted_risk_sets(times, np.ones(3, bool))
        ...     print(np.round(np.asarray(sets.sums(jnp.array([1.0, 0.0, 0.0]))), 3))
        [1.    0.106 0.003]
    """
    rows = jnp.shape(event)[0]
    return _build(group_rows(times, event, strata, ties, rows), jnp.ones(rows))


_build = jax.jit(Grouping.risk_sets)
