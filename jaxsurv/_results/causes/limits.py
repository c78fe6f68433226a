"""Bounds and intervals for the probability of failing from one cause."""

import numpy as np

_BELOW_ONE = 1 - 1e-15


def within_bounds(risks: np.ndarray) -> np.ndarray:
    """Of (..., K) risks, one may stray below zero. The others then give way, so the sum holds."""
    raised, total = np.maximum(risks, 0.0), risks.sum(axis=-1, keepdims=True).clip(0, 1)
    return raised * total / np.maximum(raised.sum(axis=-1, keepdims=True), 1e-300)


def with_limits(
    name: str, risk: np.ndarray, cancelled: np.ndarray, variance: np.ndarray, z: float
) -> dict[str, np.ndarray]:
    """Columns for a `risk` in [0, 1], with limits that are symmetric in log(-log(1 - risk)).

    In a corrected risk, negative weights have `cancelled` a part of the rest, whose noise remains.
    That part is added back for the transformation, or a risk near zero would have no bounded limit.
    """
    se, scale = np.sqrt(np.maximum(variance, 0.0)), 1 + cancelled
    gross = np.minimum((risk + cancelled) / scale, _BELOW_ONE)
    hazard = -np.log1p(-gross)
    with np.errstate(all="ignore"):
        factor = np.exp(z * se / (scale * (1 - gross) * hazard))
        lower, upper = (
            -np.expm1(-at) * scale - cancelled for at in (hazard / factor, hazard * factor)
        )
    is_fixed = (gross == 0) | (gross == _BELOW_ONE) | (se == 0)
    lower, upper = (np.where(is_fixed, risk, limit.clip(0, 1)) for limit in (lower, upper))
    return {name: risk, f"{name}_se": se, f"{name}_lower": lower, f"{name}_upper": upper}
