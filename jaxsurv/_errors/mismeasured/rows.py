"""The core's rows for a design with mismeasured columns."""

import dataclasses

import jax
import numpy as np

from jaxsurv import core
from jaxsurv._engine.covariates import Covariates, prepare_covariates
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.mismeasured.expansion import TrueDesign
from jaxsurv._runtime.padding import pad_with_first, padded_length


def prepare_rows(
    design: TrueDesign,
    settings: Settings,
    owner: np.ndarray | None = None,
    at_nodes: np.ndarray | None = None,
) -> Covariates:
    """Rows, or episodes of the rows `owner`, that look up their errors by position.

    Their candidates are the columns `at_nodes`, or else the design's polynomial if it has one.
    """
    whole = prepare_covariates(design.study, settings.relative_risk, uncertain=design.uncertain)
    count = len(design.study.table if owner is None else owner)
    length = padded_length(count)
    known, offset = whole.rows[:2]
    # Padding copies the first row, so that whatever is computed from it stays finite.
    if owner is not None:
        index = pad_with_first(owner, length)
        known, offset = (np.asarray(part)[index] for part in (known, offset))
    candidates, centre = None, whole.centre[design.uncertain]
    if at_nodes is not None:
        candidates = pad_with_first(at_nodes, length)
        candidates -= centre
    elif (polynomial := design.polynomial) is not None:
        candidates = pad_with_first(polynomial if owner is None else polynomial[owner], length)
        candidates[:, 0] -= centre
    rows = known, offset, candidates, pad_with_first(np.arange(count, dtype=np.int32), length)
    return dataclasses.replace(whole, rows=core.Rows(*jax.device_put(rows)))
