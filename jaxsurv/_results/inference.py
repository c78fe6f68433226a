"""The critical value of a Wald interval."""

from statistics import NormalDist

import numpy as np

from jaxsurv._exceptions import DataError


def normal_quantile(level: float) -> float:
    """How many standard errors a two-sided interval of this level reaches."""
    if not isinstance(level, int | float | np.floating) or not 0 < level < 1:
        raise DataError(f"level is {level!r}, but it must lie between 0 and 1, as 0.95 does.")
    return NormalDist().inv_cdf((1 + level) / 2)
