"""Open a saved fit or a sweep's folder."""

import os
from typing import Any

from jaxsurv._exceptions import DataError
from jaxsurv._results.causes.fits import CauseFits
from jaxsurv._results.from_estimation import fit_type
from jaxsurv._results.saving.fits import load_fit


def load(path: str | os.PathLike[str], *, relative_risk: Any = None) -> Any:
    """Open a saved fit or a sweep.

    Neither this nor predicting from the result runs code that the file supplies.

    Args:
        path: a file that `Fit.save` wrote, or the folder of a sweep.
        relative_risk: the function that the fit was made with, if it had one of your own.

    Returns:
        The `Fit`, the `CauseFits`, or the `Sweep`.

    Example:
        >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": [1, 1, 1, 0], "x": [1, 0, 1, 0]})
        >>> fit = js.fit("Surv(t, died) ~ x", data)
        >>> fit.save("fit.json")
        >>> js.load("fit.json")
        <Fit naive: 1 coefficients, n=4, events=3>
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"load needs the path of a file, not {type(path).__name__}.")
    if os.path.isdir(path):
        # Sweeps are slow to import, and a saved fit does not need them.
        from jaxsurv._simulation.sweeps.running import load_sweep

        return load_sweep(path)
    return load_fit(path, relative_risk, fit_type, CauseFits._restore)
