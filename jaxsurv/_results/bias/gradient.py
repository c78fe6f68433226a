"""Each coefficient's derivative by each stated error parameter."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._engine.parameters import Parameter
from jaxsurv._engine.solving import influences_of
from jaxsurv._results.bias.refits import Refits, read_parameters
from jaxsurv._results.model import FittedModel

_RATE_STEP = 0.01
_RELATIVE_STEP = 0.05


def error_gradient(fit: FittedModel) -> pd.DataFrame:
    parameters = read_parameters(fit)
    refits = Refits(fit, parameters)
    if refits.is_differentiable:
        solved: Any = refits.with_inputs._estimation.solved
        with fit._on_device():
            by_input = influences_of(solved).by_input[:, : len(fit.coef)]
        slopes = solved.problem.error_model.inputs.directions(refits.names) @ by_input
    else:
        slopes = np.array([_secant(fit, parameter, parameters) for parameter in parameters])
    return pd.DataFrame(slopes.T, fit.coef.index, refits.names)


def _secant(fit: FittedModel, parameter: Parameter, parameters: list[Parameter]) -> np.ndarray:
    """These estimates jump as the error changes, so a wide step shows more than a derivative."""
    size = abs(parameter.value) or max(abs(other.value) for other in parameters) or 1.0
    step = _RATE_STEP if parameter.is_rate else _RELATIVE_STEP * size
    ends = parameter.value + np.array([-step, step])
    estimates = Refits(fit, [parameter]).one_by_one(ends[:, None])
    # At a limit, the fit itself stands in for the end that lies beyond it.
    coef = np.where(estimates.feasible[:, None], estimates.coef, fit.coef.to_numpy())
    with np.errstate(invalid="ignore"):
        return (coef[1] - coef[0]) / (step * estimates.feasible.sum())
