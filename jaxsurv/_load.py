"""Open a saved fit or a sweep's folder."""

import os
from typing import Any

from jaxsurv._exceptions import DataError
from jaxsurv._results.from_estimation import fit_type
from jaxsurv._results.saving.fits import load_fit


def load(path: str | os.PathLike[str], *, relative_risk: Any = None) -> Any:
    """The `Fit` that `Fit.save` wrote to a file, or the `Sweep` in a folder.

    Neither this nor predicting from the result runs code that the file supplies.

    Args:
        relative_risk: the function that the fit was made with, if it had one of your own.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"load needs the path of a file, not {type(path).__name__}.")
    if os.path.isdir(path):
        # Sweeps are slow to import, and a saved fit does not need them.
        from jaxsurv._simulation.sweeps.running import load_sweep

        return load_sweep(path)
    return load_fit(path, relative_risk, fit_type)
