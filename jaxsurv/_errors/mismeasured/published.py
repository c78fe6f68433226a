"""An error that is known through a published reliability or calibration slope."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._data.messages import listing
from jaxsurv._engine.error_model import in_natural_units
from jaxsurv._errors.mismeasured.description import Mismeasured
from jaxsurv._errors.mismeasured.evidence import read_numbers
from jaxsurv._errors.mismeasured.reading import Reading, Rows
from jaxsurv._errors.mismeasured.sources import Linear
from jaxsurv._runtime.padding import pad_with_first, pad_with_zeros, padded_length
from jaxsurv.core._objective import PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PublishedShare:
    """The true values' share of the variance is `figures + slopes @ inputs`.

    No noise can raise a calibration slope above one, so such a slope is a change of units.

    Attributes:
        shares: (n,) one for each row that is a measurement of its own.
        squares: (n, k) of the deviations whose variance that is.
        centre: (k,) the recorded values' mean.
    """

    figures: PyTree
    slopes: PyTree
    shares: PyTree
    squares: PyTree
    centre: PyTree

    def __call__(self, weights: Array, inputs: Array) -> tuple[Array, Array]:
        figures, weights = self.figures + self.slopes @ inputs, weights * self.shares
        stretch, variances = jnp.maximum(figures, 1.0), weights @ self.squares / weights.sum()
        slopes = jnp.vstack([self.centre * (1 - stretch), jnp.diag(stretch)])
        return slopes, jnp.diag((1 - jnp.minimum(figures, 1.0)) * variances)


def read_published(error: Mismeasured, rows: Rows, others: np.ndarray) -> Reading:
    """An adjusted figure is given the strata and the (n, r) `others`."""
    recorded = read_numbers(error, rows.study.table, error._names, "")
    assert error._published is not None
    name, (figures, slopes, varied) = error._published
    strata, others = (rows.strata, others) if error.adjusted else (0 * rows.strata, others[:, :0])
    squares = deviations(recorded, others, strata, rows.weights) ** 2 / rows.freedom(strata)
    slopes, inputs = in_natural_units(slopes, varied)
    length, centre = padded_length(len(recorded)), np.average(recorded, 0, rows.weights)
    shares = pad_with_zeros(1.0 * (rows.subjects > 0), length)
    share = PublishedShare(figures, slopes, shares, pad_with_first(squares, length), centre)
    kind = "given the other covariates" if error.adjusted else "marginal"
    origin = f"stated {name} of {', '.join(f'{figure:g}' for figure in figures)}, {kind}"
    names, notes = listing(error._names), []
    if not error.adjusted and len(rows.study.formula.right_columns) > len(error._names):
        notes.append(
            f"The stated {name} of {names} is taken as marginal, and converted to the table's "
            "reliability. If it is already given the other covariates, give adjusted=True."
        )
    rests = "all but its own coefficient" if error.adjusted else "the correction"
    one_for_one = f"The recorded {names} is taken to rise one for one with the truth"
    if error.calibration_slope is not None:
        notes.append(f"{one_for_one}, in the same units. On that rests {rests}.")
    warning = (
        f"Noise cannot give a calibration slope of {figures.max():g}, so it is taken as a change "
        f"of units with no noise. On that rests {rests}. Put {names} in the truth's units, and "
        "give the slope for those."
    )
    said: PyTree = {"notes": tuple(notes), "warnings": (warning,) * bool(figures.max() > 1)}
    return Reading(
        Linear.of(recorded, share), inputs, True, recorded, np.isnan(recorded), origin, **said
    )


def deviations(
    recorded: np.ndarray, features: np.ndarray, strata: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """(n, k) from a weighted regression on `features`, with an intercept for each stratum."""
    totals = np.maximum(np.bincount(strata, weights), 1e-300)

    def centred(columns: np.ndarray) -> np.ndarray:
        means = [np.bincount(strata, weights * column) / totals for column in columns.T]
        return columns - np.reshape(means, (-1, len(totals))).T[strata]

    recorded, features = centred(recorded), centred(features)
    weighted = weights[:, None] * features
    return (
        recorded
        - features @ np.linalg.lstsq(weighted.T @ features, weighted.T @ recorded, 1e-10)[0]
    )
