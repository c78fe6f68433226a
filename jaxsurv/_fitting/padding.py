"""Round array lengths up to a few sizes, so that a new data set rarely recompiles."""

import numpy as np

from jaxsurv.core._objective import ROW_BLOCK


def bucket(length: int, smallest: int = 512) -> int:
    """A length of at least `length`: a power of two when small, within 13% when large."""
    if length <= 8 * ROW_BLOCK:
        return max(smallest, 1 << (length - 1).bit_length())
    step = 1 << (length.bit_length() - 4)
    return -(-length // step) * step


def pad_with_first(array: np.ndarray, length: int) -> np.ndarray:
    """Repeat the first row up to `length`: whatever is computed from it stays finite."""
    return np.concatenate(
        [array, np.broadcast_to(array[:1], (length - len(array), *array.shape[1:]))]
    )


def pad_with_zeros(array: np.ndarray, length: int) -> np.ndarray:
    """Add rows of zeros up to `length`."""
    return np.concatenate([array, np.zeros((length - len(array), *array.shape[1:]), array.dtype)])


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """Floats that start on a 64-byte boundary, which JAX on a CPU takes without a copy."""
    size = int(np.prod(shape))
    spare = np.empty(size + 8)
    skip = -spare.ctypes.data % 64 // 8
    return spare[skip : skip + size].reshape(shape)
