"""Round array lengths up to a few sizes, so that a new data set rarely recompiles."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsurv._runtime.cores import in_blocks
from jaxsurv.core._blocks import ROW_BLOCK

LARGE = 65_536  # rows beyond which running takes longer than compiling a special program
FEW_ROWS = 4 * ROW_BLOCK  # up to which a little spare work is worth a shared program
_ALIGNMENT = 64
_COLUMNS = 8


def padded_length(length: int, smallest: int = 512) -> int:
    """A length of at least `length`: a power of two when small, within 13% when large."""
    if length <= 8 * ROW_BLOCK:
        return max(smallest, 1 << (length - 1).bit_length())
    step = 1 << (length.bit_length() - 4)
    return -(-length // step) * step


def padded_width(width: int, rows: int) -> int:
    """At least `width` columns. With many rows, spare ones would cost more than they save."""
    return width if rows > FEW_ROWS else max(-(-width // _COLUMNS), 1) * _COLUMNS


def pad_with_first(array: np.ndarray, length: int) -> np.ndarray:
    """Repeat the first row up to `length`: whatever is computed from it stays finite."""
    return _padded(array, length, array[:1])


def pad_with_zeros(array: np.ndarray, length: int) -> np.ndarray:
    """Add rows of zeros up to `length`."""
    return _padded(array, length, 0)


def _padded(array: np.ndarray, length: int, fill: Any) -> np.ndarray:
    result = aligned_empty((length, *array.shape[1:]), array.dtype)
    result[: len(array)], result[len(array) :] = array, fill
    return result


def from_columns(columns: Sequence[np.ndarray], rows: int) -> np.ndarray:
    """The columns of `rows` floats as one padded matrix, whose further rows repeat the first."""
    whole = aligned_empty((padded_length(rows), len(columns)))

    def copy(block: slice) -> None:
        for place, column in enumerate(columns):
            whole[block, place] = column[block]

    # A change from columns to rows is slow unless it stays in cache.
    in_blocks(copy, rows, rows_in_cache(len(columns)))
    whole[rows:] = whole[0]
    return whole


def rows_in_cache(width: int) -> int:
    """How many rows of `width` floats take about a megabyte."""
    return max(256, 2**17 // max(width, 1))


def aligned_empty(shape: tuple[int, ...], dtype: Any = float) -> np.ndarray:
    """An array that starts on a 64-byte boundary, which JAX on a CPU takes without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    spare = np.empty(size + _ALIGNMENT, np.uint8)
    skip = -spare.ctypes.data % _ALIGNMENT
    return spare[skip : skip + size].view(dtype).reshape(shape)
