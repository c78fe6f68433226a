"""Events that count for more or less than their rows do in the risk sets."""

from typing import Any, NamedTuple

from jax import Array
from jax.ops import segment_sum

from jaxsurv_kernels._scans import along_rows


class EventWeights(NamedTuple):
    """A factor on each row's event, of either sign. A slot's terms share the total of its rows.

    A row need not have a term of its own, so the terms alone decide how Efron's rule thins a slot.

    Attributes:
        slot: (rows,) where the row's event is; out of range for none.
        pattern: (rows,) its entry in a table of factors; out of range likewise.
        factor: (rows,) those entries, once they have been looked up.
    """

    slot: Array
    pattern: Array
    factor: Any = None

    def totals(self, weights: Array, slots: int) -> Array:
        """(slots,) of the (rows,) case weights times the factors."""
        return segment_sum(weights * self.factor, self.slot, slots)

    def read(self, values: Array) -> Array:
        """The transpose of `totals`, for (slots, ...) values."""
        at_slot = values.at[self.slot].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        return along_rows(self.factor, values) * at_slot
