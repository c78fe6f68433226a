"""Draw the true values of mismeasured columns, given their readings."""

from functools import cache

import numpy as np

from jaxsurv._engine.estimation import DrawTruth
from jaxsurv._errors.latent.flexible.fitting import fit_for_partial_likelihood
from jaxsurv._errors.mismeasured.measurements import Measurements
from jaxsurv.core._normal_risks import Normals


def draw_values(measurements: Measurements, given: Normals, *, is_normal: bool) -> DrawTruth | None:
    """From the normal distributions `given`, if the method took them to hold; else a mixture."""
    if any(error._has_one_reference for error in measurements.errors):
        return None
    rows, names = len(measurements.first_row), measurements.names
    is_normal = is_normal or len(names) > 1 or not measurements.has_error
    mixture = cache(lambda: fit_for_partial_likelihood(measurements)[0])

    def draw(random: np.random.Generator) -> dict[str, np.ndarray]:
        noise = random.standard_normal((rows, len(names), 1))
        if is_normal:
            variances, axes = np.linalg.eigh(given.covariance[:rows])
            values = (
                given.mean[:rows] + (axes @ (np.sqrt(variances.clip(0))[..., None] * noise))[..., 0]
            )
        else:
            means, variances = mixture().draw_components(random)
            values = means[:, None] + np.sqrt(variances)[:, None] * noise[..., 0]
        values = values[measurements.first_row, None]
        return dict(
            zip(
                names,
                measurements.design.scale.original(values, np.arange(rows))[:, 0].T,
                strict=True,
            )
        )

    return draw
