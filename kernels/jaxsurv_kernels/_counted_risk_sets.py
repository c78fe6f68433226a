"""Risk sets of subjects who fall into a few covariate patterns, as counts by pattern.

The rows of a partial likelihood are then the K patterns, so a Newton step takes K relative risks
and one small product in place of a pass over the subjects.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ops import segment_sum

_BLOCK = 16


class OrderedSubjects(NamedTuple):
    """Subjects in order of time, events first among ties. Each stands for `weight` of them."""

    time: Array
    event: Array
    pattern: Array
    weight: Array


def order_subjects(
    time: Array, event: Array, pattern: Array, patterns: int, room: int
) -> OrderedSubjects:
    """The first `room` subjects, then one entry for the rest of each of the `patterns`.

    The rest must all be censored at one time, no time negative and each pattern in range; if not,
    the weights are NaN. The float64 times lose their last few bits to the event and the pattern,
    because a sort of bare integers is five times as fast as one that carries other columns along.
    """
    bits = (patterns - 1).bit_length()
    keys = lax.bitcast_convert_type(time, jnp.int64) >> (bits + 1) << (bits + 1)
    keys = lax.sort(keys | (~event).astype(jnp.int64) << bits | pattern, is_stable=False)
    first, rest = keys[:room], keys[room:]
    codes, last = jnp.arange(patterns), keys[-1] >> bits | 1
    left = jnp.sum(rest[:, None] == last << bits | codes, axis=0)
    keys = jnp.concatenate([first, last << bits | codes])
    count = jnp.concatenate([jnp.ones(len(first)), left])
    is_valid = (left.sum() == len(rest)) & (
        (time >= 0) & (pattern >= 0) & (pattern < patterns)
    ).all()
    return OrderedSubjects(
        lax.bitcast_convert_type(keys >> (bits + 1) << (bits + 1), jnp.float64),
        (keys >> bits & 1) == 0,
        keys & (1 << bits) - 1,
        jnp.where(is_valid, count, jnp.nan),
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CountedRiskSets:
    """A stand-in for `RiskSets` with Efron's ties, a term for each subject and a row per pattern.

    The subjects' counts are part of it, so the case weights that go with it are ones.

    Attributes:
        event_counts: (terms,) the count of each term's own subject.
        at_risk: (K, terms) the counts just before each term's time.
        failing: (K, terms) the counts that fail at that time.
        first: (terms,) the first term at that time.
    """

    event_row: Array
    is_event: Array
    event_counts: Array
    at_risk: Array
    failing: Array
    first: Array
    _tied: Array

    def scaled_sums(self, log_scale: Array) -> tuple[Callable[[Array], Array], Array]:
        """As `RiskSets.scaled_sums`, with one scale for all risk sets."""
        log_scale = lax.stop_gradient(log_scale)
        factors = jnp.exp(log_scale - log_scale.max())
        fraction = self.is_event * (jnp.arange(len(self.first)) - self.first) / self._tied
        members = self.at_risk - fraction * self.failing

        def apply(values: Array) -> Array:
            # Written out, the K products fuse with the code around them.
            parts = zip(members, factors, values, strict=True)
            return sum(jnp.tensordot(row, factor * value, 0) for row, factor, value in parts)  # type: ignore[return-value]

        return apply, jnp.where(self.is_event, log_scale.max(), 0.0)

    def tied_total(self, values: Array) -> Array:
        """As `RiskSets.tied_total`."""
        return segment_sum(values * self.is_event, self.first, len(self.first))[self.first]

    def term_weights(self, weights: Array) -> Array:
        """The mean count of the events tied with each term."""
        return self.is_event * self.failing.sum(axis=0) / self._tied


def counted_risk_sets(subjects: OrderedSubjects, patterns: int) -> CountedRiskSets:
    """Tally the subjects. The result is differentiable by their counts."""
    time, event, pattern, count = subjects
    place = jnp.arange(len(time))
    first = lax.cummax(jnp.where(jnp.append(True, time[1:] != time[:-1]), place, 0))

    def tied(values: Array) -> Array:
        return segment_sum(values * event, first, len(first))[first]

    by_pattern = [jnp.where(pattern == code, count, 0.0) for code in range(patterns)]
    return CountedRiskSets(
        pattern,
        event,
        count,
        jnp.stack([_suffix_sums(counts)[first] for counts in by_pattern]),
        jnp.stack([tied(counts) for counts in by_pattern]),
        first,
        jnp.maximum(tied(jnp.ones(len(time))), 1.0),
    )


def _suffix_sums(values: Array) -> Array:
    """By triangular products, which a CPU does several times faster than XLA's own scan."""
    if len(values) <= _BLOCK:
        return values @ jnp.tri(len(values))
    within = jnp.pad(values, (0, -len(values) % _BLOCK)).reshape(-1, _BLOCK) @ jnp.tri(_BLOCK)
    later = jnp.append(_suffix_sums(within[1:, 0]), 0.0)
    return (within + later[:, None]).ravel()[: len(values)]
