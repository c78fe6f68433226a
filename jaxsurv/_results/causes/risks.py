"""Each cause's absolute risk, from the hazards of all of them."""

import numpy as np
from scipy.special import exprel

from jaxsurv._engine.partial_likelihood.joint_hazards import JointHazards

_CELLS = 2**21  # that are held at once


def absolute_risks(
    joint: JointHazards, risks: np.ndarray, slopes: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """(3, rows, times, K): the risk, the part that negative weights cancelled, and the variance.

    Of those who reach a step, `1 - exp(-total hazard)` fail there, and the causes share them in
    proportion to their hazards, as in R.

    Args:
        risks, slopes: (rows, K) relative risks, and (rows, K, p) the slopes of their logarithms.
    """
    places = np.searchsorted(joint.times, times, side="right") - 1
    size = max(_CELLS // (len(joint.steps) * max(len(joint.times), len(joint.knots) ** 2)), 1)
    parts = [
        _of_rows(joint, risks[first : first + size], slopes[first : first + size], places.clip(0))
        for first in range(0, len(risks), size)
    ]
    return np.concatenate(parts, axis=1) * (places >= 0)[:, None]


def _of_rows(
    joint: JointHazards, risks: np.ndarray, slopes: np.ndarray, places: np.ndarray
) -> np.ndarray:
    hazards = risks[..., None] * joint.steps
    total = hazards.sum(axis=1)
    reached, share = np.exp(total - np.cumsum(total, axis=1)), exprel(-total)
    is_small = np.abs(total) < 1e-6
    by_total = np.where(is_small, -0.5, (np.exp(-total) - share) / np.where(is_small, 1.0, total))
    by_own = (reached * share)[:, None]
    risk = np.cumsum(by_own * hazards, axis=2)
    cancelled = np.cumsum(by_own * risks[..., None] * (joint.gross - joint.steps), axis=2)

    # The slope of a risk at t by a cause's hazard at an earlier s is `moves(s) - risk(t)`.
    causes, variances = np.arange(len(joint.steps)), []
    for cause in causes.tolist():
        moves = (reached * by_total * hazards[:, cause] + risk[:, cause])[:, None]
        moves = moves + by_own * (causes == cause)[:, None]
        after, passed = joint.between_knots(cause, places)
        knots = np.unique(np.append(after, after - 1).clip(0))
        at_knots = np.zeros((len(risks), len(joint.knots) + 1))
        at_knots[:, knots + 1] = _variances(joint, risks, slopes, moves, risk[:, cause], knots)
        variances.append((1 - passed) * at_knots[:, after] + passed * at_knots[:, after + 1])
    found = risk[..., places], cancelled[..., places], np.stack(variances, axis=1)
    return np.swapaxes(found, 2, 3)


def _variances(
    joint: JointHazards,
    risks: np.ndarray,
    slopes: np.ndarray,
    moves: np.ndarray,
    risk: np.ndarray,
    knots: np.ndarray,
) -> np.ndarray:
    """(rows, knots) by the delta method. From one knot to the next, `moves` is at its mean."""
    starts, weights = np.append(0, joint.knots[:-1] + 1), joint.gross + 1e-300

    def by_block(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts, axis=-1)

    means = by_block(moves * weights) / by_block(weights)
    by_rise = risks[:, None, :, None] * (means[:, None] - risk[:, joint.knots[knots], None, None])
    by_rise *= (np.arange(len(starts)) <= knots[:, None])[:, None]
    by_coef = np.sum(by_rise * by_block(joint.steps), axis=-1, keepdims=True) * slopes[:, None]
    gradient = np.concatenate([by_coef, -np.diff(by_rise, append=0.0)], axis=-1)
    return np.sum(np.tensordot(gradient, joint.covariance) * gradient, axis=(2, 3))
