"""Find stated numbers among the inputs of an error model.

Every kind of error makes an input of an `Estimate`, in its own unit, and then is differentiable by
it. A probe is an `Estimate` whose standard error is far too small to matter, and is its label.
"""

import numpy as np

from jaxsurv._engine.descriptions import Estimate

_UNIT = 2.0**-120
_MOST = 2.0**30


def probe(value: float, index: int | None) -> Estimate:
    """The probe numbered `index`; with None, one that is never looked for."""
    return Estimate(value, se=_UNIT * (1 if index is None else index + 2))


def is_probe(variances: np.ndarray) -> np.ndarray:
    """(s,) which inputs are probes, or are known."""
    return variances < (_UNIT * _MOST) ** 2


def directions(variances: np.ndarray, count: int) -> np.ndarray:
    """(count, s) how the inputs with these variances move when each probe rises by one."""
    return (np.abs(np.sqrt(variances) / _UNIT - 2 - np.arange(count)[:, None]) < 0.5) * 1.0
